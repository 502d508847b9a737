"""Finds each channel's clock, through any chain of channels that share sound.

The offset is the peak of a cross-correlation of whitened signals (GCC-PHAT).
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from torch import Tensor

from ...base.checks import NonNegativeFields
from ...base.names import public
from ...io.signal import Signal
from .clocks import Clock, composed, running_span
from .delays import NEAR_PEAK, SURE_PEAK, gcc_phat, is_clear, likely_lags, onset_strengths
from .drift import REGION_SECONDS, find_drift
from .echoes import echoes_between
from .jumps import with_jumps

SHORTEST_SECONDS = 1.0  # Shorter signals are taken to be in step.

_MOST_REGIONS = 8  # Regions that are searched for a first match.
# Cheap searches come first: the near reach, the first probe's length, and the wider reach.
_NEAR_SECONDS, _PROBE_SECONDS, _USUAL_SECONDS = 0.3, 2.5, 61.0
_SLIP_SECONDS = 1.5  # How far drift may leave a place from the lag that suits the whole.
_MOST_TO_CHAIN = 16  # Among more channels, trying every pair would take minutes.


@public("torchiva.steps")
@dataclass(frozen=True)
class Aligner(NonNegativeFields):
    """Finds the offset and the drift of each channel's clock, and where it lost samples.

    Args:
        most_offset: How many seconds apart the recorders may have started.
        least_offset: A smaller offset is taken for the time that sound needs to cross the room.
        most_drift: How far the clocks' rates may differ, as a fraction.
    """

    most_offset: float = math.inf
    least_offset: float = 0.012
    most_drift: float = 260e-6

    def __call__(self, channels: Sequence[Signal]) -> list[Clock | None]:
        """Each mono channel's clock against the first one's, or None if it cannot be found.

        Channels that share sound only among themselves get clocks against the first of them.
        """
        onsets = functools.cache(lambda row: onset_strengths(channels[row]))

        @functools.cache
        def step(other: int, row: int) -> Clock | None:
            pair = channels[other], channels[row]
            return self._clock_against(*pair, lambda: (onsets(other), onsets(row)))

        clocks: dict[int, Clock | None] = {}
        for first in (row for row in range(len(channels)) if row not in clocks):
            left = [row for row in range(first + 1, len(channels)) if row not in clocks]
            clocks |= _chain(first, left, step, len(channels) <= _MOST_TO_CHAIN)
            clocks[first] = None if first else Clock()
        return [clocks[row] for row in range(len(channels))]

    def _clock_against(
        self, reference: Signal, channel: Signal, onsets: Callable[[], tuple[Tensor, Tensor]]
    ) -> Clock | None:
        if min(reference.seconds, channel.seconds) < SHORTEST_SECONDS:
            return Clock()
        searches = self._searches(reference, channel, onsets)
        anchors = (self._anchor(reference, channel, *search) for search in searches)
        if (anchor := next(filter(None, anchors), None)) is None:
            return None
        middle, lag = anchor
        drift = find_drift(reference, channel, middle, lag, self.most_drift)
        clock = Clock(lag - drift * middle, drift)
        if drift or not self._ends_in_step(reference, channel, middle, lag):
            clock = self._followed(reference, channel, clock, middle)
        if abs(lag) > self.least_offset and not clock.drift:
            # Where each has the other's echo, the lag changes with the talker, as at a jump.
            echoes = [*echoes_between(reference, channel)]
            if len(echoes) > bool(clock.jumps):
                return None
        offset = round(clock.offset * channel.sample_rate) / channel.sample_rate
        return replace(clock, offset=offset if abs(offset) > self.least_offset else 0.0)

    def _ends_in_step(self, reference: Signal, channel: Signal, middle: float, lag: float) -> bool:
        """This clears most arrays of having lost samples."""
        is_alike = abs(lag) <= self.least_offset and reference.seconds == channel.seconds
        if not is_alike or middle > _PROBE_SECONDS:
            return False
        end = reference.seconds - _PROBE_SECONDS, reference.seconds
        return self._anchor(reference, channel, *end, 0, _NEAR_SECONDS, NEAR_PEAK) is not None

    def _followed(self, reference: Signal, channel: Signal, clock: Clock, middle: float) -> Clock:
        """A jump can spoil the drift, or pass for one. So each is found again given the other."""
        for start in dict.fromkeys([clock, Clock(clock(middle) - middle)]):
            if (found := with_jumps(reference, channel, start)).jumps:
                begin, end = running_span(channel, found)
                starts = [max(begin, 0), *(at + max(lost, 0) for at, lost in found.jumps)]
                stops = [*(at for at, _ in found.jumps), min(end, reference.seconds)]
                first, last = max(zip(starts, stops, strict=True), key=lambda x: x[1] - x[0])
                edges = (round(seconds * reference.sample_rate) for seconds in (first, last))
                half, lag = (last - first) / 2, found((first + last) / 2) - (last - first) / 2
                drift = find_drift(reference.between(*edges), channel, half, lag, self.most_drift)
                offset = found.offset + (found.drift - drift) * starts[0]
                again = with_jumps(reference, channel, Clock(offset, drift)) if drift else found
                return again if again.jumps else found
        return clock

    def _anchor(
        self,
        reference: Signal,
        channel: Signal,
        start: float,
        stop: float,
        guess: float,
        reach: float,
        least: float = NEAR_PEAK,
    ) -> tuple[float, float] | None:
        """A second of the reference, and how much later its sound comes in the channel."""
        first = max(start + guess - reach, start - stop)
        last = min(stop + guess + reach, channel.seconds + REGION_SECONDS)
        edges = (round(seconds * reference.sample_rate) for seconds in (start, stop))
        if last - first <= stop - start or not reference.read(*edges).any():
            return None
        lag, power = gcc_phat(reference, (start, stop), channel, (first, last))
        # Near by, a peak away from zero may be a mere reflection of a stronger one further out.
        is_in_step = abs(lag) <= self.least_offset and power.max() > least
        is_found = is_in_step or (reach > _NEAR_SECONDS and is_clear(power))
        if is_found:
            return (start + stop) / 2, lag
        # Where samples were lost within the span, each side has a peak of its own.
        if reach > _NEAR_SECONDS and power.max() > SURE_PEAK and stop - start > 2 * _PROBE_SECONDS:
            halves = pairwise([start, (start + stop) / 2, stop])
            parts = (self._anchor(reference, channel, *half, guess, reach) for half in halves)
            return next(filter(None, parts), None)
        return None

    def _searches(
        self, reference: Signal, channel: Signal, onsets: Callable[[], tuple[Tensor, Tensor]]
    ) -> Iterator[tuple[float, ...]]:
        """Each one's arguments for `_anchor`, cheapest first."""
        yield 0.0, min(_PROBE_SECONDS, reference.seconds), 0, _NEAR_SECONDS, SURE_PEAK
        spans = np.array(reference.spans(REGION_SECONDS)) / reference.sample_rate
        # Ever further apart: the start may be silent, or the other recorder not running yet.
        picks = np.unique(np.geomspace(1, len(spans), _MOST_REGIONS).round()).astype(int) - 1
        for start, stop in spans[picks].tolist():
            yield start, stop, 0, _NEAR_SECONDS
            yield start, stop, 0, min(self.most_offset + 1, _USUAL_SECONDS) + self.most_drift * stop
        if max(reference.seconds, channel.seconds) > _USUAL_SECONDS / 2:
            for middle, lag in likely_lags(*onsets(), REGION_SECONDS):
                if abs(lag) <= self.most_offset:
                    start = max(middle - REGION_SECONDS / 2, 0)
                    yield start, min(start + REGION_SECONDS, reference.seconds), lag, _SLIP_SECONDS


def _chain(
    first: int, left: list[int], step: Callable[[int, int], Clock | None], tries_all: bool
) -> dict[int, Clock]:
    """The clocks of those channels ``left`` that some chain of shared sound ties to ``first``."""
    clocks, count = {first: Clock()}, 0
    while count < (count := len(clocks)):
        for row in (row for row in left if row not in clocks):
            # The channel before comes first, so that one recorder's channels get the same clock.
            near = [max(other for other in clocks if other < row), first]
            if not tries_all and first and near[0] < row - 1:
                break
            for other in dict.fromkeys([*near, *(clocks if tries_all else ())]):
                if (found := step(other, row)) is not None:
                    clocks[row] = composed(clocks[other], found)
                    break
    return clocks
