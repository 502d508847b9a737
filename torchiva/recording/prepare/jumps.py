"""Follows a channel's lag through a recording, to find where a recorder lost samples.

Another talker has another lag too. But only a jump shifts the room's reflections as they are.
"""

from collections import deque
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...io.signal import Signal
from .clocks import Clock, when
from .delays import LAGS_PER_SECOND, NEAR_PEAK, SURE_PEAK, gcc_phat, is_clear
from .drift import RATE, UPSAMPLING, correlations_of, paired_spectra

# The scan's window, the sound used on each side of a jump, and the windows kept to compare with.
_WINDOW_SECONDS, _SIDE_SECONDS, _REMEMBERED = 3.0, 20.0, 20
_ALIKE = 0.25  # The cosine between two windows' reflections. Chance reaches 0.16.
_LEAST_JUMP, _SLIP = 1.5e-3, 50e-6  # A drift that is left over adds the second to the first.
# Past this, no talker's place explains a lag, and a jump needs no reflections to show it.
_SURE_JUMP = 0.03
# Seconds of lag searched. After so many misses, only one search in so many reaches far.
_REACH, _FAR_REACH, _MISSES = 2.0, 60.0, 4
# Probes for whether a lag still holds, and how many times weaker than the best its peak may be.
_MOST_PROBES, _WEAKER = 8, 10
# A jump is placed with frames of so many samples, within at most so many seconds.
_FINE_FRAME, _LONGEST_DOUBT = 256, 60.0


def with_jumps(reference: Signal, channel: Signal, clock: Clock) -> Clock:
    """``clock`` holds somewhere in the recording, and has no jumps yet."""
    memory: deque[tuple[float, Tensor]] = deque(maxlen=_REMEMBERED)
    start, heard, misses, has_two_paths = max(when(clock, 0), 0), None, 0, False
    # A channel that has lost samples goes on past where it seems to end.
    while start + 1 < min(reference.seconds, when(clock, channel.seconds) + _FAR_REACH):
        stop = min(start + _WINDOW_SECONDS, reference.seconds)
        reflections = _correlation(reference, channel, clock, start, stop)[1]
        if (lost := _slip(reflections, memory, start)) is None:
            reach = _FAR_REACH if misses < _MISSES or misses % _MISSES == 0 else _REACH
            lost = _lag_change(reference, channel, clock, start, stop, reach)
        if lost and heard is None:
            clock = replace(clock, offset=clock.offset - lost)
        elif lost and heard is not None and heard + max(lost, 0) < stop - 1:
            since = max([heard - _WINDOW_SECONDS, 0, *(at + max(x, 0) for at, x in clock.jumps)])
            place, lost, is_sure = _measured(reference, channel, clock, since, stop, lost)
            # A lag that comes back is that of another path, or of a sound that was played again.
            if not is_sure or abs(lost) > _REACH / 2:
                has_two_paths |= _holds(reference, channel, clock, stop, reference.seconds)
                has_two_paths |= _holds(reference, channel, _after(clock, lost), 0, since)
                lost *= not has_two_paths
            if abs(lost) > _LEAST_JUMP:
                clock = replace(clock, jumps=(*clock.jumps, (place, lost)))
                heard = max(start, place + max(lost, 0))
        if lost == 0:
            heard = start
            memory.appendleft((start, reflections))
        start, misses = stop, 0 if lost is not None else misses + 1
    return clock


def _holds(reference: Signal, channel: Signal, clock: Clock, start: float, stop: float) -> bool:
    """Whether the lag after the last jump of ``clock`` shows anywhere between two times."""
    size = min(_SIDE_SECONDS, stop - start)
    count = min(int(np.ceil((stop - start) / _SIDE_SECONDS)), _MOST_PROBES) * (size > 1)
    firsts = np.linspace(start, stop - size, count).tolist()
    return any(_lag_change(reference, channel, clock, x, x + size, _REACH) == 0 for x in firsts)


def _correlation(
    reference: Signal, channel: Signal, clock: Clock, start: float, stop: float
) -> Tensor:
    """The spectra ``(2, freq)`` of the whitened cross-correlation, and of its reflections alone."""
    first, second = paired_spectra(reference, channel, _after(clock), start, stop)[0].sgn()
    whole, reflections, is_anechoic = correlations_of((second * first.conj()).sum(0, keepdim=True))
    return torch.cat([whole, reflections * (not is_anechoic)])


def _after(clock: Clock, lost: float = 0.0) -> Clock:
    """As it runs after all of its jumps, and one more of ``lost`` seconds."""
    return Clock(clock.offset - sum(size for _, size in clock.jumps) - lost, clock.drift)


def _cosines(later: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    """Between two correlations ``(..., freq)`` for each number of seconds lost, and those."""
    size = 2 * (later.shape[-1] - 1) * UPSAMPLING
    lost = torch.fft.fftfreq(size, RATE * UPSAMPLING / size, dtype=torch.float64, device="cpu")
    return torch.fft.irfft(earlier * later.conj(), size) * UPSAMPLING, lost


def _slip(reflections: Tensor, memory: deque[tuple[float, Tensor]], now: float) -> float | None:
    """The seconds lost since the last window with the same reflections, if there is one."""
    for then, earlier in memory:
        cosines, lost = _cosines(reflections, earlier)
        if cosines.max() > _ALIKE:
            found = float(lost[cosines.argmax()])
            return found if abs(found) > _LEAST_JUMP + _SLIP * (now - then) else 0.0
    return None


def _lag_change(
    reference: Signal, channel: Signal, clock: Clock, start: float, stop: float, reach: float
) -> float | None:
    """The seconds lost, by the direct sound alone. None if the channels share none."""
    lag = _after(clock)(start) - start
    found, power = gcc_phat(
        reference, (start, stop), channel, (start + lag - reach, stop + lag + reach)
    )
    middle, near = round(reach * LAGS_PER_SECOND), round(_SURE_JUMP * LAGS_PER_SECOND)
    if power[middle - near : middle + near].max() > max(NEAR_PEAK, float(power.max()) / _WEAKER):
        return 0.0
    edges = (round((seconds + lag) * channel.sample_rate) for seconds in (start, stop))
    if stop + lag < channel.seconds and not channel.read(*edges).any():
        return None  # A muted channel says nothing of its lag.
    return lag - found if is_clear(power) and power.max() > SURE_PEAK else None


def _measured(
    reference: Signal, channel: Signal, clock: Clock, start: float, stop: float, lost: float
) -> tuple[float, float, bool]:
    """Where a jump of about ``lost`` lies, its exact size, and whether reflections confirm it."""
    first = max([0, when(clock, 0), start - _SIDE_SECONDS, *(at for at, _ in clock.jumps)])
    place, after = (start + stop) / 2, _after(clock, lost)
    last = max(min(stop + _SIDE_SECONDS, reference.seconds, when(after, channel.seconds)), stop)
    start = max(start, stop - _LONGEST_DOUBT)
    for _ in range(2):
        place = _change_point(reference, channel, clock, lost, (first, start, place, stop, last))
    before = _correlation(reference, channel, clock, first, max(place, first + 0.5))
    later = _correlation(reference, channel, after, min(place + max(lost, 0), last - 0.5), last)
    cosines, more = _cosines(later, before)
    cosines *= more.abs() < _SURE_JUMP / 2
    is_sure = bool(cosines[1].max() > _ALIKE)
    lost += float(more[cosines[int(is_sure)].argmax()])
    return place, round(lost * channel.sample_rate) / channel.sample_rate, is_sure


def _change_point(
    reference: Signal, channel: Signal, clock: Clock, lost: float, times: tuple[float, ...]
) -> float:
    """The second from which the frames suit the new lag better than the old one.

    ``times`` are the start of what is read, the earliest, likeliest and latest place, and the end.
    """
    first, start, place, stop, last = times
    scores = []
    for side, how in enumerate((_after(clock), _after(clock, lost))):
        edges = (max(first, start - _SIDE_SECONDS), stop) if side == 0 else (start, last)
        spectra, seconds = paired_spectra(reference, channel, how, *edges, _FINE_FRAME, 8)
        phases = (spectra[1] * spectra[0].conj()).sgn()
        usual = phases[seconds > place + lost if side else seconds < place].sum(0)
        fits = (phases @ usual.conj()).real / (usual.norm() + 1e-9)
        scores.append(np.interp(grid := np.arange(start, stop, 0.002), seconds, fits))
    # While samples are missing, neither lag holds.
    gap = min(round(max(lost, 0) / 0.002), len(grid) - 1)
    old, new = (np.cumsum(score - score.mean() / 4) for score in scores)
    return float(grid[(old[: len(grid) - gap] - new[gap:]).argmax()])
