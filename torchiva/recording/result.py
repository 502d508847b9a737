"""A recording's tracks with their names, their order and their turns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.choices import OWN
from ..base.names import public
from ..base.runs import bridged
from ..frontend.framing import WHOLE_SECONDS, block_samples
from ..io.reading import AudioLayout
from ..io.rttm import distinct_names
from ..io.signal import Signal
from ..iva.close_mics import nearest_microphones
from .findings import Finding
from .preparation import Prepared
from .talkers.enrolment import recognise
from .talkers.turns import Turn, turns_in
from .talkers.voices import Embedder

# A blind source's turns are within 15 dB of its own loud moments, and of the other sources.
_AUDIBLE, _LOUD, _PAUSE_BLOCKS = 0.03, 0.98, 8


@public("torchiva")
@dataclass(frozen=True)
class Result:
    """What a :class:`Pipeline` gives back. Large audio is mapped from a temporary file.

    Attributes:
        tracks: ``(talkers, samples)`` in float32: a tensor for a tensor, and otherwise an array.
        speakers: The tracks' names, which are ``source_1`` and so on unless turns name them.
        turns: In order of time. Blind sources give those in which they are loud.
        findings: What was noticed, and what was corrected.
        rest: ``(samples,)`` that no track holds, if that is more than steady noise or was asked
            for. With the tracks it adds up to the microphone.
        sample_rate: In hertz.
        ref_mic: The channel at which the talkers are given, or ``"own"``.
        microphones: With ``"own"``, the channel of each track.
        time_of_day: The seconds from midnight to the first sample, if a Broadcast Wave states it.
        blind: Whether the tracks are blind sources, and not talkers.
        rest_before: As ``rest``, for what other recorders heard before the tracks begin.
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
    blind: bool = False
    rest_before: Any = None


def of_talkers(
    tracks: Signal,
    recording: Prepared,
    names: list[str],
    turns: list[Turn],
    mics: np.ndarray | None,
) -> Result:
    """``mics`` are the separated rows at which the talkers are given, if each has their own."""
    rows = None if mics is None else [recording.rows[mic] for mic in mics]
    return _result(tracks, recording, names, turns, rows)


def of_sources(tracks: Signal, recording: Prepared, passes_others: bool) -> Result:
    """Loudest first, or in the order of their own microphones.

    With ``passes_others``, a channel that is nobody's own then becomes a track as it is.
    """
    energy, rows = _block_energies(tracks), None
    order = np.argsort(-energy.sum(1), kind="stable").tolist()
    if recording.ref_mic == OWN:
        stop = min(round(WHOLE_SECONDS * tracks.sample_rate), tracks.n_samples)
        mics = nearest_microphones(tracks.read(0, stop), recording.signal.read(0, stop))
        rows, whole = [recording.rows[mic] for mic in mics], recording.whole
        others = [row for row in range(whole.n_channels) if passes_others and row not in rows]
        if others:
            tracks, rows = Signal.stacked([tracks, whole.channels(others)]), rows + others
            energy = _block_energies(tracks)
        order, rows = np.argsort(rows, kind="stable").tolist(), sorted(rows)
    tracks, energy = tracks.channels(order), energy[order]
    names = [f"source_{k + 1}" for k in range(len(energy))]
    loud = np.maximum(np.quantile(energy, _LOUD, axis=1, keepdims=True), energy.max(0))
    audible = np.array([bridged(row, _PAUSE_BLOCKS) for row in energy > _AUDIBLE * loud])
    result = _result(tracks, recording, names, turns_in(audible, names, tracks), rows)
    return replace(result, blind=True)


def _result(
    tracks: Signal, recording: Prepared, names: list[str], turns: list[Turn], rows: list[int] | None
) -> Result:
    channels, ref_mic = recording.layout.channels, recording.ref_mic
    return Result(
        tracks=tracks,
        speakers=names,
        turns=sorted(turns, key=lambda turn: turn.start),
        findings=[],
        rest=None,
        sample_rate=tracks.sample_rate,
        ref_mic=OWN if ref_mic == OWN else channels[int(ref_mic)],
        microphones=None if rows is None else [channels[row] for row in rows],
        time_of_day=recording.time_of_day.seconds if recording.time_of_day else None,
    )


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


def _block_energies(signal: Signal) -> np.ndarray:
    size = block_samples(signal.sample_rate)
    parts = (np.square(part, dtype=float) for part in signal.blocks(128 * size))
    return np.hstack([np.add.reduceat(x, np.arange(0, x.shape[1], size), axis=1) for x in parts])
