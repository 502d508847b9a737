"""Finds one channel's talker again in another, late and faint, as a call's line gives them back.

Between microphones sound passes both ways at about one lag. An echo passes one way only.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch

from ...io.signal import Signal
from ...linalg import squared_magnitude
from .clocks import Clock
from .delays import LAGS_PER_SECOND, SURE_PEAK, gcc_phat, is_clear
from .drift import REGION_SECONDS, paired_spectra

_SHORTEST, _LONGEST = 0.012, 1.5  # The range of an echo's delay, in seconds.
_MOST_REGIONS, _FEWEST_FRAMES = 8, 15  # Regions searched, and frames needed to judge an echo.
_DOMINANT = 10.0  # A channel dominates with so many times the other's power.
_FAINT = 0.25  # Of the power of the channel's own talker. A mix holds everybody about equally.


class LineEcho(NamedTuple):
    """The sound of the row ``source`` comes back in ``target`` after ``delay`` seconds."""

    source: int
    target: int
    delay: float


def find_echoes(signal: Signal) -> Iterator[LineEcho]:
    """Between any two of channels that are on one clock."""
    channels = signal.split()
    for rows in combinations(range(len(channels)), 2):
        for source, target, delay in echoes_between(channels[rows[0]], channels[rows[1]]):
            yield LineEcho(rows[source], rows[target], delay)


def echoes_between(*pair: Signal) -> Iterator[LineEcho]:
    """Those of two mono signals, as they are, in either direction."""
    middle, total = round(_LONGEST * LAGS_PER_SECOND), torch.zeros(1, device="cpu")
    for start, stop in _regions(min(one.seconds for one in pair)):
        lag, power = gcc_phat(pair[0], (start, stop), pair[1], (start - _LONGEST, stop + _LONGEST))
        if abs(lag) <= _SHORTEST and is_clear(power):
            return
        total = torch.maximum(total, power[: 2 * middle])
    for source, power in enumerate((total[middle:], total[: middle + 1].flip(0))):
        delay = int(power.argmax()) / LAGS_PER_SECOND
        if (
            delay > _SHORTEST
            and is_clear(power)
            and _is_echo(pair[source], pair[1 - source], delay)
        ):
            yield LineEcho(source, 1 - source, delay)


def _is_echo(source: Signal, target: Signal, delay: float) -> bool:
    """Whether ``target`` has a louder talker of its own, who is not in ``source`` at that lag."""
    spans = _regions(max(min(source.seconds, target.seconds - delay), 1))
    spectra = torch.cat([paired_spectra(source, target, Clock(delay), *x)[0] for x in spans], 1)
    energy = squared_magnitude(spectra).sum(-1)
    power = energy / (levels := energy.quantile(0.95, 1, True) + 1e-30)
    is_loud = power > 0.1
    is_own = is_loud[1] & (power[1] > _DOMINANT * power[0])
    if is_own.sum() < _FEWEST_FRAMES:
        return False
    # In double talk, the echo itself would pass for the other talker's bleed.
    early, late = spectra[:, is_loud[0] & ~is_own]
    path = (late * early.conj()).sum(0) / (squared_magnitude(early).sum(0) + 1e-30)
    early, late = spectra[0, is_own], spectra[1, is_own] - path * spectra[0, is_own]
    ratio = squared_magnitude(late) / squared_magnitude(early) * (levels[0] / levels[1])
    # Short groups of frames are correlated, because drift or movement would smear a long one.
    groups = ((late * early.conj()).sgn() * (ratio > _DOMINANT)).split(_FEWEST_FRAMES)
    lags = torch.fft.irfft(torch.stack([group.sum(0) for group in groups])).square().sum(0)
    if (lags.max() - lags.mean()) * len(groups) ** 0.5 > SURE_PEAK * lags.mean():
        return False
    echo = energy[0] * (energy[1] / energy[0])[is_loud[0]].nanquantile(0.3)
    return bool(echo[is_loud[0]].nanmedian() < _FAINT * energy[1, is_own].median())


def _regions(seconds: float) -> list[tuple[float, float]]:
    count = int(np.clip(np.ceil(seconds / REGION_SECONDS), 1, _MOST_REGIONS))
    size = min(seconds / count, REGION_SECONDS)
    return [(first, first + size) for first in np.linspace(0, seconds - size, count).tolist()]
