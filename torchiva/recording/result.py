"""Collects a recording's tracks, and accounts for the sound that they lack."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..base.choices import OWN
from ..base.runs import bridged
from ..frontend.framing import block_samples
from ..io.reading import AudioLayout
from ..io.rttm import distinct_names
from ..io.scratch import Scratch
from ..io.signal import Signal
from .findings import Finding
from .preparation import Prepared
from .spans import Span
from .talkers.enrolment import recognise
from .talkers.turns import Turn, turns_in
from .talkers.voices import Embedder

if TYPE_CHECKING:
    from .pipeline import Pipeline

# Where tracks follow no turns, theirs are within 15 dB of their own loud moments and of the others.
_AUDIBLE, _LOUD, _PAUSE_BLOCKS = 0.03, 0.98, 8


@dataclass(frozen=True)
class Result:
    """What a :class:`Pipeline` gives back. Large audio is mapped from a temporary file.

    Attributes:
        tracks: ``(talkers, samples)`` in float32: a tensor for a tensor, and otherwise an array.
        speakers: The tracks' names, which are ``source_1`` and so on unless turns name them.
        turns: In order of time. Tracks that follow no turns give those in which they are loud.
        findings: What was noticed, and what was corrected.
        rest: ``(samples,)`` that no track holds, if it was asked for.
        sample_rate: In hertz.
        ref_mic: The channel at which the talkers are given, or ``"own"``.
        microphones: With ``"own"``, the channel of each track.
        time_of_day: The seconds from midnight to the first sample, if a Broadcast Wave states it.
    """

    tracks: Any
    speakers: list[str]
    turns: list[Turn]
    findings: list[Finding]
    rest: Any
    sample_rate: float
    ref_mic: int | str
    microphones: list[int] | None = None
    time_of_day: float | None = None


@dataclass(frozen=True)
class Tracks:
    """What separation yields: consecutive ``blocks`` ``(count, samples)``.

    ``mics`` are the rows of the separated signal at which they are given, if each has its own.
    Only tracks that follow ``turns`` have ``speakers``.
    """

    blocks: Iterator[np.ndarray]
    count: int
    mics: np.ndarray | None
    findings: Sequence[Finding] = ()
    speakers: list[str] | None = None
    turns: Sequence[Turn] = ()


def account_for(
    pipeline: "Pipeline",
    recording: Prepared,
    separated: Tracks,
    scratch: Scratch,
    advance: Callable[[float], None],
) -> Result:
    """A result that holds signals."""
    whole, ref_mic, rate = recording.whole, recording.ref_mic, recording.whole.sample_rate
    speakers, turns, n_tracks = separated.speakers, separated.turns, separated.count

    def counted() -> Iterator[np.ndarray]:
        for block in separated.blocks:
            yield block
            advance(block.shape[1] / rate)

    tracks = scratch.store(counted(), (n_tracks, whole.n_samples), rate)
    rows = None if separated.mics is None else [recording.rows[k] for k in separated.mics]
    if rows and speakers is None and pipeline.n_src is None and n_tracks < whole.n_channels:
        rows += (others := [row for row in range(whole.n_channels) if row not in rows])
        tracks = Signal.stacked([tracks, whole.channels(others)]).channels(
            np.argsort(rows).tolist()
        )
        rows.sort()
    if speakers is None:
        energy = _block_energies(tracks)
        speakers = [f"source_{k + 1}" for k in range(len(energy))]
        order = np.argsort(-energy.sum(1) * (ref_mic != OWN), kind="stable").tolist()
        tracks, energy = tracks.channels(order), energy[order]
        loud = np.maximum(np.quantile(energy, _LOUD, axis=1, keepdims=True), energy.max(0))
        audible = np.array([bridged(row, _PAUSE_BLOCKS) for row in energy > _AUDIBLE * loud])
        turns = turns_in(audible, speakers, tracks)

    found = [*recording.findings, *separated.findings]
    if not n_tracks:  # That there is no talker says it all.
        found = [one for one in found if one.kind != "silent"]
    if pipeline.check is not None:
        found += _missing(pipeline, recording, tracks, turns)
    found = [replace(one, end=whole.seconds) if one.end == math.inf else one for one in found]
    rest = recording.without(tracks) if pipeline.rest else None
    channel = OWN if ref_mic == OWN else recording.layout.channels[int(ref_mic)]
    turns = sorted(turns, key=lambda turn: turn.start)
    mics = None if rows is None else [recording.layout.channels[row] for row in rows]
    time = recording.time_of_day.seconds if recording.time_of_day else None
    return Result(tracks, speakers, turns, found, rest, rate, channel, mics, time)


def named(result: Result, samples: Mapping[str, Any], embedders: Sequence[Embedder]) -> Result:
    """With the tracks that have an enrolled voice named after it, and all in order of name."""
    names, found = recognise(samples, result.tracks, result.speakers, result.turns, embedders)
    return _renamed(result, names, found, sorted(range(len(names)), key=names.__getitem__))


def named_after_inputs(result: Result, layout: AudioLayout) -> Result:
    """With the tracks that have no name yet named after their own microphones."""
    if not (unnamed := [name for name in result.speakers if re.fullmatch(r"source_\d+", name)]):
        return result
    if result.microphones is None or not layout.streams:
        cause = "no talker has a microphone of their own" if layout.streams else "it has no files"
        found = Finding("names", f"the tracks are not named after their inputs: {cause}")
        return replace(result, findings=[*result.findings, found])
    labels = dict(zip(layout.channels, layout.names, strict=True))
    pairs = zip(result.speakers, result.microphones, strict=True)
    names = distinct_names([labels[mic] if name in unnamed else name for name, mic in pairs])
    return _renamed(result, names, [], [*range(len(names))])


def _renamed(result: Result, names: list[str], found: list[Finding], order: list[int]) -> Result:
    renamed, mics = dict(zip(result.speakers, names, strict=True)), result.microphones
    return replace(
        result,
        tracks=result.tracks.channels(order),
        speakers=[names[row] for row in order],
        turns=[turn._replace(speaker=renamed[turn.speaker]) for turn in result.turns],
        findings=result.findings + found,
        microphones=mics and [mics[row] for row in order],
    )


def _missing(
    pipeline: "Pipeline", recording: Prepared, tracks: Signal, turns: Sequence[Turn]
) -> list[Finding]:
    """What the check finds. It is only a note where the denoiser hears no speech in it either."""
    check: Any = pipeline.check
    whole, follows = recording.whole, recording.follows_turns
    denoiser: Any = pipeline._denoiser(follows)

    @torch.no_grad()
    def speech_in_rest(start: int, stop: int) -> np.ndarray:
        heard, held = recording.heard(start, stop)[0], tracks.read(start, stop).sum(0)
        parts = torch.tensor(np.stack([heard - held, held]), device=pipeline.device or "cpu")
        return denoiser(parts, parts.sum(0), whole.sample_rate)[:1].cpu().numpy()

    @functools.cache
    def lost_speech() -> list[Span]:
        return list(check(Signal(speech_in_rest, 1, whole.n_samples, whole.sample_rate), tracks, 0))

    def meets(span: Span, others: Iterable[Span]) -> bool:
        return any(start < span[1] and span[0] < end for start, end in others)

    spoken, found = [(turn.start, turn.end) for turn in turns], []
    advice = "it could be speech, and " + (
        "is in the rest" if pipeline.rest else "`rest=True` keeps it"
    )
    for span in check(whole, tracks, recording.ref_mic):
        is_filtered = denoiser is not None and (not follows or meets(span, spoken))
        if is_filtered and not meets(span, lost_speech()):
            note = Finding("noise", "loud noise was removed", "", None, *span)
            found.append(replace(note, is_warning=False))
            continue
        is_between = follows and not any(a <= span[0] and span[1] <= b for a, b in spoken)
        where = " in nobody's turn, which" if is_between else " that"
        found.append(Finding("lost", f"there is sound{where} no track holds", advice, None, *span))
    return found


def _block_energies(signal: Signal) -> np.ndarray:
    size = block_samples(signal.sample_rate)
    parts = (np.square(part, dtype=float) for part in signal.blocks(128 * size))
    return np.hstack([np.add.reduceat(x, np.arange(0, x.shape[1], size), axis=1) for x in parts])
