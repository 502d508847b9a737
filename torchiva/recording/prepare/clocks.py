"""A recorder's clock against another's, and its audio moved to the other's time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...base.names import public
from ...io.scratch import Scratch
from ...io.signal import Signal, resample
from ..spans import Span

# Two channels place one jump within so many seconds of each other, and size it within so many.
_SAME_PLACE, _SAME_SIZE = 2.0, 1e-3

Jump = tuple[float, float]


@public("torchiva.steps")
@dataclass(frozen=True)
class Clock:
    """At the reference's second t, a channel is at its own second ``offset + (1 + drift) t``.

    Attributes:
        jumps: For each place where the channel lost samples, the reference's second and the
            seconds lost, by which the channel is behind from there on. These are negative where
            the reference lost them.
    """

    offset: float = 0.0
    drift: float = 0.0
    jumps: tuple[Jump, ...] = ()

    def __call__(self, seconds: Any) -> Any:
        lost = sum(size * (seconds >= place) for place, size in self.jumps)
        return self.offset + (1 + self.drift) * seconds - lost


def when(clock: Clock, own: float) -> float:
    """The reference's second at which the channel reaches its ``own``."""
    seconds = (own - clock.offset) / (1 + clock.drift)
    for place, size in clock.jumps:
        seconds = max(seconds + size / (1 + clock.drift), place) if seconds > place else seconds
    return seconds


def composed(clock: Clock, step: Clock) -> Clock:
    """The clock of a channel that has ``step`` against one with ``clock``."""
    jumps = _added(clock.jumps, ((when(clock, place), size) for place, size in step.jumps))
    drift = clock.drift + step.drift * (1 + clock.drift)
    return Clock(step.offset + (1 + step.drift) * clock.offset, drift, jumps)


def _added(jumps: Iterable[Jump], more: Iterable[Jump]) -> tuple[Jump, ...]:
    sizes = dict(jumps)
    for place, size in more:
        near = (at for at in sizes if abs(at - place) < _SAME_PLACE and sizes[at] * size < 0)
        place = next(near, place)
        sizes[place] = sizes.get(place, 0) + size
    return tuple(sorted(jump for jump in sizes.items() if abs(jump[1]) > _SAME_SIZE))


def without_cuts(clocks: Sequence[Clock]) -> list[Clock]:
    """Against a time in which the reference has a gap wherever it lost samples."""
    clocks = list(clocks)
    while cuts := [jump for clock in clocks for jump in clock.jumps if jump[1] < 0]:
        place, size = min(cuts)
        for row, clock in enumerate(clocks):
            later = ((at - size * (at > place), lost) for at, lost in clock.jumps)
            clocks[row] = replace(clock, jumps=_added(later, [(place, -size)]))
    return clocks


def running_span(channel: Signal, clock: Clock) -> Span:
    """The reference's seconds at which the channel's recorder started and stopped."""
    return when(clock, 0), when(clock, channel.seconds)


def mended(channel: Signal, clock: Clock) -> Signal:
    """With silence for the samples that it lost, and without those that the reference lost."""
    pieces, start, rate = [], 0, channel.sample_rate
    for count, (place, size) in enumerate(clock.jumps):
        stop = max(round(replace(clock, jumps=clock.jumps[:count])(place) * rate), start)
        pieces += [channel.between(start, stop), channel.between(-round(max(size, 0) * rate), 0)]
        start = stop + round(max(-size, 0) * rate)
    return Signal.chained([*pieces, channel.between(start, max(channel.n_samples, start))])


def on_one_clock(
    channels: Sequence[Signal], clocks: Sequence[Clock], like: Signal, scratch: Scratch
) -> Signal:
    """All channels on the reference's time, at the rate and length of ``like``."""
    retimed = []
    for channel, clock in zip(channels, clocks, strict=True):
        channel, start = mended(channel, clock), round(clock.offset * channel.sample_rate)
        if (rate := channel.sample_rate * (1 + clock.drift)) == like.sample_rate:
            retimed.append(channel.between(start, start + like.n_samples))
        else:
            blocks = channel.between(start, start + math.ceil(like.seconds * rate) + 1).blocks()
            blocks = resample(blocks, 1, rate, like.sample_rate)
            retimed.append(scratch.store(blocks, (1, like.n_samples), like.sample_rate))
    return Signal.stacked(retimed)
