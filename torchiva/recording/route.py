"""The route from a prepared recording to its tracks, from top to bottom."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import NamedTuple

import numpy as np
import torch

from ..base.choices import talker_range
from ..frontend.framing import in_blocks
from ..io.scratch import Scratch
from ..io.signal import Signal
from .blind import BlindSeparator
from .configuration import Configuration, device_of, diarizer_of, is_told_nothing
from .conversation import TalkerSeparator
from .findings import Finding
from .liveness import stretches
from .losses import lost_sound, with_rest
from .places import by_place, dealt_out
from .preparation import Prepared
from .result import Result, named, named_after_inputs, of_sources, of_talkers
from .segments import UNCUT, Segment, Segmenter, samples_held
from .speakers import count_findings, find_speakers, turns_of
from .stitching import Stitcher
from .talkers.diarization import embedders_of
from .talkers.enrolment import read_samples
from .threads import bytes_in_turns, map_on_threads, threads_for

_DEVICE_BATCH = 4  # Segments at once on a GPU, whose free memory a pipeline does not ask for.
_NO_SPEECH = Finding(
    "blind", "no speech was found, so it was separated as with `blind=True`", is_warning=False
)

Separated = tuple[Segment, np.ndarray]


class Parallelism(NamedTuple):
    """Up to ``batch_size`` segments are separated in a call, and ``n_threads`` calls at once.

    A call holds ``device``, where other recordings take turns with it.
    """

    batch_size: int
    n_threads: int
    device: AbstractContextManager[object] = nullcontext()


def separate_recording(
    config: Configuration,
    recording: Prepared,
    scratch: Scratch,
    parallelism: Parallelism,
    advance: Callable[[float], None] = lambda seconds: None,
    sources: np.ndarray | None = None,
    gives_rest: bool = True,
) -> Result:
    """A result that holds signals. ``sources`` are a blind clip's, if a batch has given them."""
    signal, count, findings = recording.clean, talker_range(config.n_src), [*recording.findings]
    samples = read_samples(config.enroll, signal.sample_rate) if config.enroll else {}

    # Who speaks when?
    speakers = None
    if not recording.is_blind:
        speakers = find_speakers(recording, diarizer_of(config), count, config.follower)
        if not speakers.names and recording.turns is None and is_told_nothing(config):
            speakers = None
            findings.append(_NO_SPEECH)
    blind = speakers is None

    # Cut it into segments, separate each, and join them again.
    segmenter, stitcher = config.segmenter or UNCUT, config.stitcher or Stitcher(0, 0)
    fade = in_blocks(stitcher.fade if blind else stitcher.turn_fade, signal.sample_rate)
    separator: BlindSeparator | TalkerSeparator
    if speakers is None:
        separator = BlindSeparator(config, recording)
    else:
        merged, places = by_place(speakers, signal)
        separator = TalkerSeparator(config, recording, merged)
    segments = chain.from_iterable(
        segmenter(separator.active, signal, not blind, fade, stretch)
        for stretch in stretches(recording.alive)
    )
    results = _separated(separator, segments, parallelism)
    if isinstance(separator, BlindSeparator):
        results = separator.in_order(results)
    blocks = stitcher(results, signal, fade) if sources is None else [sources]
    shape, rate = (separator.n_tracks, signal.n_samples), signal.sample_rate
    tracks = scratch.store(_counted(blocks, rate, advance), shape, rate)

    # Say whose the tracks are, and account for what they lack.
    if speakers is None:
        result = of_sources(tracks, recording, passes_others=count is None)
    else:
        tracks = dealt_out(tracks, places, speakers.active)
        result = of_talkers(
            tracks, recording, speakers.names, turns_of(speakers, tracks), speakers.mics
        )
        findings += count_findings(speakers, recording, count)
    if not result.speakers:  # That there is no talker says it all.
        findings = [one for one in findings if one.kind != "silent"]
    lost = lost_sound(result, recording, config.check) if config.check is not None else []
    result = replace(result, findings=findings + lost)
    if gives_rest:
        result = with_rest(result, recording, config.rest, has_lost=bool(lost))
    findings = [
        replace(one, end=signal.seconds) if one.end == math.inf else one for one in result.findings
    ]
    result = replace(result, findings=findings)
    if samples:
        result = named(result, samples, embedders_of(config.diarizer))
    return named_after_inputs(result, recording.layout) if config.name_tracks else result


def parallelism_for(config: Configuration, signal: Signal) -> Parallelism:
    """For one recording that has the machine to itself."""
    if device_of(config).type != "cpu":
        return Parallelism(_DEVICE_BATCH, 1)
    # Nothing says that a user's step, layer or prior may be called from two threads at once.
    parts = [*vars(config).values(), *(stage.prior for stage in getattr(config.iva, "stages", ()))]
    homes = (type(part).__module__.partition(".")[0] for part in parts if callable(part))
    if any(home != "torchiva" for home in homes):
        return Parallelism(1, 1)
    segmenter, n_channels = config.segmenter or Segmenter(), signal.n_channels
    held = samples_held(segmenter, n_channels, signal.sample_rate, blind=False)
    return Parallelism(1, threads_for(bytes_in_turns(n_channels, held, signal.sample_rate)))


def _separated(
    separator: BlindSeparator | TalkerSeparator,
    segments: Iterable[Segment],
    parallelism: Parallelism,
) -> Iterator[Separated]:
    def batches() -> Iterator[list[Segment]]:
        for _, alike in groupby(segments, separator.kind):
            while batch := list(islice(alike, parallelism.batch_size)):
                yield batch

    def separate(batch: list[Segment]) -> list[Separated]:
        with parallelism.device:
            try:
                return [*zip(batch, separator(batch), strict=True)]
            except (torch.OutOfMemoryError, MemoryError):
                if len(batch) == 1:
                    raise
            return [(segment, separator([segment])[0]) for segment in batch]

    return chain.from_iterable(map_on_threads(separate, batches(), parallelism.n_threads))


def _counted(
    blocks: Iterable[np.ndarray], sample_rate: float, advance: Callable[[float], None]
) -> Iterator[np.ndarray]:
    for block in blocks:
        yield block
        advance(block.shape[1] / sample_rate)
