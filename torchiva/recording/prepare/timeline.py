"""Lays a recording's channels on one time line, and says how they were moved."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...frontend.framing import block_samples
from ...io.broadcast import TimeOfDay
from ...io.reading import AudioLayout
from ...io.scratch import Scratch
from ...io.signal import Signal
from ..findings import Finding
from ..spans import Span
from .aligner import SHORTEST_SECONDS
from .clocks import Clock, on_one_clock, running_span, without_cuts

# Less than this at either end is not worth a word: a missing channel is simply silent there.
_NEGLIGIBLE_SECONDS = 0.02
_WORD_SECONDS = 0.4
UNSEPARATED = "where one channel is left, its sound is in the results, but not separated"


@dataclass(frozen=True)
class Timeline:
    """The chosen channels on the time of the layout's anchor. The lists have an item for each.

    Attributes:
        spans: When each one's recorder started and stopped.
        unplaced: The rows for which no offset was found.
        earlier: What they recorded before the anchor started, if that could hold a word.
    """

    layout: AudioLayout
    signal: Signal
    clocks: list[Clock]
    spans: list[Span]
    unplaced: list[int]
    earlier: Signal | None

    @staticmethod
    def of(
        every: list[Signal],
        layout: AudioLayout,
        scratch: Scratch,
        aligner: Callable[..., Any] | None,
        offsets: Sequence[float] | None,
    ) -> "Timeline":
        """``every`` channel is mono, at its own rate and length, and may help to align the rest."""
        numbers, anchor = [*dict.fromkeys([*layout.channels, layout.anchor])], every[layout.anchor]
        found = _clocks(every, layout, numbers, aligner, offsets)
        channels, clocks = [every[n] for n in numbers], [clock or Clock() for clock in found]
        if not any(stream.header.picture_start is not None for stream in layout.streams):
            clocks = without_cuts(clocks)
        spans = [*map(running_span, channels, clocks)]
        # One file's channels end together, whatever their offsets.
        owners: Sequence[float] = layout.owners or [channel.seconds for channel in every]
        stops = [
            stop
            for n, (_, stop) in zip(numbers, spans, strict=True)
            if owners[n] != owners[layout.anchor]
        ]
        end = spans[numbers.index(layout.anchor)][1]
        seconds = max([end, *(stop for stop in stops if stop > end + _NEGLIGIBLE_SECONDS)])
        count = len(layout.channels)
        del channels[count:], clocks[count:], spans[count:], found[count:]  # An unchosen anchor.
        like = replace(anchor, n_samples=round(seconds * anchor.sample_rate))
        starts, stops = (sorted(span[k] for span in spans) for k in (0, 1))
        together = max(min(b, seconds) - max(a, 0) for a, b in zip(starts[1:], stops, strict=False))
        if together < min(SHORTEST_SECONDS, anchor.seconds / 2):
            raise InputError(
                f"its channels ran together for only {max(together, 0):.1f} s; check that the "
                "files are of one recording"
            )
        unplaced = [row for row, clock in enumerate(found) if clock is None]
        signal = on_one_clock(channels, clocks, like, scratch)
        earlier = None
        if starts[0] < -_WORD_SECONDS:
            like = replace(like, n_samples=round(-starts[0] * like.sample_rate))
            sooner = [Clock(clock(starts[0]), clock.drift) for clock in clocks]
            earlier = on_one_clock(channels, sooner, like, scratch)
        return Timeline(layout, signal, clocks, spans, unplaced, earlier)

    @property
    def running(self) -> np.ndarray:
        """The blocks throughout which each recorder ran, ``(channels, blocks)``."""
        size, seconds = block_samples(self.signal.sample_rate), self.signal.seconds
        starts = np.arange(0, self.signal.n_samples, size) / self.signal.sample_rate
        stops = np.append(starts[1:], seconds)
        ran = np.ones((len(self.spans), len(starts)), bool)
        for row, (first, last), clock in zip(ran, self.spans, self.clocks, strict=True):
            gaps = [(0, first), (last, seconds), *((at, at + size) for at, size in clock.jumps)]
            for start, stop in gaps:
                row &= (stop - start <= _NEGLIGIBLE_SECONDS) | (stops <= start) | (starts >= stop)
        return ran

    @property
    def time_of_day(self) -> TimeOfDay | None:
        """Of the first sample, by the anchor's file or else by any that is aligned with it."""
        owners = self.layout.of_channels(self.layout.owners)
        for row in sorted(
            range(len(owners)), key=lambda row: self.layout.channels[row] != self.layout.anchor
        ):
            time = self.layout.streams[owners[row]].header.time_of_day
            if time is not None and row not in self.unplaced:
                start = self.layout.span[0] if self.layout.span else 0
                return replace(time, seconds=max(time.seconds + start + self.clocks[row].offset, 0))
        return None

    def findings(
        self, rows: list[int], is_lone: np.ndarray, needs_offsets: bool
    ) -> Iterator[Finding]:
        """For those ``rows`` that are microphones. Blocks that ``is_lone`` have only one."""
        layout, seconds = self.layout, self.signal.seconds
        numbers, anchor = layout.channels, layout.label(layout.anchor)
        running = self.running[rows]
        for row, ran in zip(rows, running, strict=True):
            number, name, clock = numbers[row], layout.label(numbers[row]), self.clocks[row]
            if clock.offset or clock.drift:
                values = f"offset {clock.offset:+.3f} s, drift {1e6 * clock.drift:+.1f} ppm"
                message = f"aligned {name} with {anchor}: {values}"
                yield Finding("aligned", message, channel=number, is_warning=False)
            for place, lost in clock.jumps:
                message = f"{name} lost samples, which are now silence"
                if lost < 0:
                    message = f"{name} was cut where it runs ahead of {anchor}"
                yield Finding("jump", message, "", number, place, place + abs(lost))
            start, stop = self.spans[row]
            if (beyond := max(-start, 0) + max(stop - seconds, 0)) > _NEGLIGIBLE_SECONDS:
                message = f"{beyond:.2f} s of {name} lie outside {anchor}, whose timing is kept"
                order = [*dict.fromkeys([number, *numbers, layout.anchor])]
                advice = f"to separate them, put that channel first with `channels={order}`"
                yield Finding("outside", message, advice, number)
            if not (ran[0] and ran[-1]):
                start, stop = max(start, 0), min(stop, seconds)
                message = f"{name} ran only from {start:.2f} to {stop:.2f} s"
                found = Finding("partial", message, "", number, start, stop, is_warning=False)
                is_alone = (is_lone & ~ran).any()
                yield replace(found, advice=UNSEPARATED, is_warning=True) if is_alone else found
            if row in self.unplaced:
                message = f"found no offset for {name} against {anchor}"
                advice = "no sound ties them, so the start was kept; `offsets` moves it"
                yield Finding("unaligned", message, advice, number, is_warning=needs_offsets)


def _clocks(
    every: list[Signal],
    layout: AudioLayout,
    wanted: list[int],
    aligner: Callable[..., Any] | None,
    offsets: Sequence[float] | None,
) -> list[Clock | None]:
    """Of the channels ``wanted``, against the layout's anchor."""
    owners, anchor = layout.owners or [*range(len(every))], layout.anchor
    if offsets is not None:
        given = _for_every_channel([*offsets], owners, layout.channels)
        return [Clock(given.get(number, 0) - given.get(anchor, 0)) for number in wanted]
    if aligner is None:
        return [Clock()] * len(wanted)
    chosen = sorted(wanted, key=lambda number: number != anchor)
    found = dict(zip(chosen, aligner([every[n] for n in chosen]), strict=True))
    # A call's mix can be all that ties two tracks together, although it is not to be separated.
    known = {owners[number] for number, clock in found.items() if clock is not None}
    is_adrift = any(owners[number] not in known for number in chosen)
    if is_adrift and (others := [n for n in range(len(every)) if n not in chosen]):
        numbers = chosen + others
        found = dict(zip(numbers, aligner([every[n] for n in numbers]), strict=True))
    # A channel that shares no sound with any other still has its own recorder's clock.
    moved = {owners[n]: clock for n, clock in found.items() if clock not in (None, Clock())}
    return [found[number] or moved.get(owners[number]) for number in wanted]


def _for_every_channel(
    offsets: list[float], owners: list[int], chosen: tuple[int, ...]
) -> dict[int, float]:
    if len(offsets) == len(owners):
        return dict(enumerate(offsets))
    if len(offsets) == 1 and offsets[0]:
        raise InputError(
            "`offsets` has one value, but moves channels against each other; give one for each of "
            f"its {len(owners)} channels, or for each of several files"
        )
    if len(offsets) == owners[-1] + 1:
        return {number: offsets[owner] for number, owner in enumerate(owners)}
    if len(offsets) == len(chosen):
        return dict(zip(chosen, offsets, strict=True))
    raise InputError(
        f"`offsets` has {len(offsets)} values; give one for each of its {len(owners)} channels, "
        "or for each file or stream"
    )
