"""Gets a job's audio ready to separate: on one clock, checked, and with its reference chosen."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..audio.reading import OpenFiles
from ..audio.signal import Signal
from ..choices import OWN
from ..errors import InputError
from ..pipeline.segments import Chunk
from ..prepare.alignment import common_span, on_one_clock
from ..prepare.channels import ChannelCheck
from ..prepare.clocks import MOST_OFFSET_SECONDS, SHORTEST_SECONDS, Clock, find_clocks
from ..stft import default_n_fft
from ..talkers.diarization import Turn
from .manifest import fingerprint
from .plan import Job
from .request import Settings

# Less than this at either end is not worth a word: a missing channel is simply silent there.
_NEGLIGIBLE_SECONDS = 0.02
# For each channel. At 32 kb/s, Opus, AAC and MP3 all cost about half of the gain.
_LOW_BIT_RATE, _LOW_BITS_PER_SAMPLE = 36_000, 2


@dataclass(frozen=True)
class Prepared:
    """``whole`` has the results' timing. All of its channels ran from ``start`` to ``stop``."""

    job: Job
    fingerprints: list[dict[str, Any]]
    whole: Signal
    start: int
    stop: int
    ref_mic: int | str
    notes: list[str]
    warnings: list[str]

    @property
    def signal(self) -> Signal:
        """What can be separated."""
        return self.whole.between(self.start, self.stop)

    @property
    def turns(self) -> list[Turn] | None:
        """The given turns in the time of `signal`. Those after a recorder stopped are empty."""
        if self.job.turns is None:
            return None
        delay, stop = self.start / self.whole.sample_rate, self.stop / self.whole.sample_rate
        return [
            Turn(
                name,
                (min(start, stop) if start < self.whole.seconds else start) - delay,
                end - delay,
            )
            for name, start, end in self.job.turns
        ]

    def completed(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """The chunks of `signal`, with the unseparated sound before and after them."""
        first = next(chunks)
        n_src = len(first.sources)
        yield from self._unseparated(0, self.start, n_src)
        for chunk in itertools.chain([first], chunks):
            yield Chunk(self.start + chunk.start, chunk.mixture, chunk.sources)
        yield from self._unseparated(self.stop, self.whole.n_samples, n_src)

    def _unseparated(self, start: int, stop: int, n_src: int) -> Iterator[Chunk]:
        for mixture in self.whole.between(start, stop).blocks():
            if self.ref_mic == OWN and n_src == len(mixture):
                sources = mixture
            else:
                # The first channel is the one that is sure to have run.
                heard = mixture[self.job.layout.ref_mic]
                sources = np.tile(
                    (heard if heard.any() else mixture[0]) / max(n_src, 1), (n_src, 1)
                )
            yield Chunk(start, mixture, sources)
            start += mixture.shape[1]


def prepare(job: Job, settings: Settings, files: OpenFiles) -> Prepared:
    recording, layout = job.recording, job.layout
    fingerprints = [*map(fingerprint, recording.paths)]  # First, in case the files then change.
    channels = files.channels(recording.paths, layout)
    clocks: list[Clock | None] = [Clock()] * len(channels)
    if not job.is_from_0_2:
        clocks = find_clocks(channels)
    whole = on_one_clock(channels, clocks, files.store)
    names = [
        f"channel {channel}" + f" ({recording.paths[file].name})" * (len(recording.paths) > 1)
        for channel, file in zip(layout.channels, layout.files, strict=True)
    ]
    start, stop = _span_to_separate(channels, clocks)
    check = ChannelCheck(whole.between(start, stop), layout.channels)

    ref_mic = job.ref_mic
    notes = [
        f"aligned {name} with {names[0]}: offset {clock.offset:+.3f} s, "
        f"drift {1e6 * clock.drift:+.1f} ppm"
        for name, clock in zip(names, clocks, strict=True)
        if clock is not None and clock != Clock()
    ]
    if ref_mic is None and check.has_own_mics:
        ref_mic = OWN
        notes.append(
            "each talker has a microphone of their own, and comes out at it (--ref-mic own); "
            f"--ref-mic {layout.channels[0]} turns that off"
        )
    is_own = ref_mic == OWN

    scale = default_n_fft(layout.sample_rate)
    hop = settings.hop_length or (settings.n_fft or scale) // 4
    warnings = check.warnings(
        lambda kept: _advice(kept, job, settings, check.dead), 4 * hop / scale
    )
    warnings += _file_warnings(job, is_own) + _span_warnings(channels, clocks, names, start, stop)
    lost = [names[row] for row in check.usable if clocks[row] is None and 0 not in check.dead]
    if lost:
        # One file with a talker on each channel, as from a call, needs no offset.
        (notes if is_own and len(recording.paths) == 1 else warnings).append(
            f"found no offset for {', '.join(lost)}, which shares no sound with {names[0]} within "
            f"{MOST_OFFSET_SECONDS} s; its start was left as it is"
        )
    row = OWN if is_own else layout.ref_mic
    return Prepared(job, fingerprints, whole, start, stop, row, notes, warnings)


def _span_to_separate(channels: list[Signal], clocks: list[Clock | None]) -> tuple[int, int]:
    first, (start, stop) = channels[0], common_span(channels, clocks)
    slack = _NEGLIGIBLE_SECONDS * first.sample_rate
    start, stop = (
        start * (start > slack),
        stop if stop < first.n_samples - slack else first.n_samples,
    )
    if stop - start < min(SHORTEST_SECONDS * first.sample_rate, first.n_samples / 2):
        raise InputError(
            f"its channels ran together for only {max(stop - start, 0) / first.sample_rate:.1f} s; "
            "check that the files are of one recording"
        )
    return start, stop


def _span_warnings(
    channels: list[Signal], clocks: list[Clock | None], names: list[str], start: int, stop: int
) -> list[str]:
    first, found = channels[0], []
    if stop - start < first.n_samples:
        found.append(
            f"all channels ran only from {start / first.sample_rate:.2f} to "
            f"{stop / first.sample_rate:.2f} s; the rest is in the results, but not separated"
        )
    for name, channel, clock in zip(names, channels, clocks, strict=True):
        timing = clock or Clock()
        beyond = max(timing.offset, 0) + max(channel.seconds - timing(first.seconds), 0)
        if beyond > _NEGLIGIBLE_SECONDS:
            found.append(
                f"{beyond:.2f} s of {name} lie outside {names[0]}, whose timing the results have; "
                "to keep them, put that channel first with --channels, and add --overwrite"
            )
    return found


def _file_warnings(job: Job, is_own: bool) -> list[str]:
    found = []
    for file in dict.fromkeys(job.layout.files):
        header, lines = job.layout.headers[file], [*job.layout.headers[file].warnings]
        low = min(_LOW_BIT_RATE, _LOW_BITS_PER_SAMPLE * header.sample_rate)
        if (header.bit_rate or math.inf) < low and not is_own:
            lines.append(
                f"it is coded at a bit rate of only {(header.bit_rate or 0) / 1000:.0f} kb/s a "
                "channel, which destroys the differences between the microphones that separation "
                "needs; use the lossless original"
            )
        prefix = f"{job.recording.paths[file].name}: " * (len(job.recording.paths) > 1)
        found += [prefix + line for line in lines]
    return found


def _advice(kept: list[int], job: Job, settings: Settings, dead: list[int]) -> str:
    """Every flag that has to change for a run on the channels ``kept``."""
    flags = []
    is_named = job.ref_mic is not None or job.layout.ref_mic in dead
    if job.layout.channels[job.layout.ref_mic] not in kept and job.ref_mic != OWN and is_named:
        flags.append(f"--ref-mic {kept[0]}")
    is_range = len(kept) > 2 and kept == list(range(kept[0], kept[-1] + 1))
    flags.append(f"--channels {f'{kept[0]}-{kept[-1]}' if is_range else ','.join(map(str, kept))}")
    if isinstance(settings.n_src, int) and len(kept) < settings.n_src <= len(job.layout.channels):
        flags.append(f"--n-src {len(kept)}")
    return f"use {' '.join(flags)} --overwrite"
