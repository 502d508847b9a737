"""Runs of blocks, as masks and as spans of time."""

import numpy as np

from .framing import block_samples
from .signal import Signal

Span = tuple[float, float]


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and the stop of each run of true values, ``(runs, 2)``."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def widened(mask: np.ndarray, before: int, after: int) -> np.ndarray:
    """Each run along the last axis, so many places longer at either end."""
    wide = mask.copy()
    for shift in range(1, min(before + 1, mask.shape[-1])):
        wide[..., :-shift] |= mask[..., shift:]
    for shift in range(1, min(after + 1, mask.shape[-1])):
        wide[..., shift:] |= mask[..., :-shift]
    return wide


def bridged(mask: np.ndarray, shortest_gap: int) -> np.ndarray:
    mask = mask.copy()
    for start, stop in runs(mask).ravel()[1:-1].reshape(-1, 2).tolist():
        mask[start:stop] = stop - start < shortest_gap
    return mask


def spans_in_seconds(mask: np.ndarray, signal: Signal, delay: float = 0.0) -> list[Span]:
    """The start and the end of each run of the blocks of ``signal``, ``delay`` seconds later."""
    seconds = runs(mask) * block_samples(signal.sample_rate) / signal.sample_rate
    return [(a, b) for a, b in (seconds.clip(max=signal.seconds) + delay).round(3).tolist()]
