"""Runs of true values in masks."""

import numpy as np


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
