"""Tells from given turns that everybody sits still, which spares looking for their paths."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..base.runs import runs
from ..frontend.channels import spread_out
from ..io.signal import Signal
from .segments import Segment
from .talkers.direct_sound import BLOCK, Window
from .talkers.linker import NEAR_BLOCKS, seat_cosines
from .talkers.tracklets import at_rate
from .talkers.voices import on_host

# A sample of one talker alone has so many blocks, and stands for up to the last.
_SHORTEST, _LONGEST, _STRIDE = 12, 20, 64
_LEAST_ALONE = 0.25  # Of a talker's turns. What they do under others' speech is not seen.
_MOST_MICS, _AT_ONCE = 4, 32


def sit_still(active: np.ndarray, signal: Signal, steadiness: float) -> bool:
    """Whether each of ``active`` ``(talkers, blocks)`` surely keeps a :class:`Follower`'s."""
    alone = active & (active.sum(0) == 1)
    if (alone.sum(1) < _LEAST_ALONE * active.sum(1)).any():
        return False
    samples = sorted((*span, talker) for talker, row in enumerate(alone) for span in _spans(row))
    if len({talker for *_, talker in samples}) < active.any(1).sum():
        return False
    signal = signal.channels(spread_out([*range(signal.n_channels)], _MOST_MICS))
    sections = np.array_split(samples, len(samples) // _AT_ONCE + 1)
    with on_host():
        return all(_steadiness(section, signal).min() >= steadiness for section in sections)


def _spans(alone: np.ndarray) -> list[tuple[int, int]]:
    """A talker's samples. Who says little gives theirs back to back, to have some to compare."""
    for stride in _STRIDE, _SHORTEST:
        spans = [
            (start, min(start + min(stride, _LONGEST), stop))
            for first, stop in runs(alone).tolist()
            for start in range(first, stop - _SHORTEST + 1, stride)
        ]
        if len(spans) > 1:
            break
    return spans


def _steadiness(samples: np.ndarray, signal: Signal) -> Tensor:
    """For rows of start, stop and talker: the mean cosine with that talker's others, or 0."""
    starts, stops, talkers = torch.from_numpy(samples).T
    audio = Segment(0, 0, [], samples[:, :2].tolist()).read(signal)
    audio /= audio.std(1, keepdims=True, dtype=float) + 1e-30
    window = Window.of(sound := at_rate(audio, signal.sample_rate))
    ends = (stops - starts).cumsum(0) / (stops - starts).sum() * sound.shape[1] / (BLOCK // 2)
    parts = [slice(*edges) for edges in pairwise([0, *ends.long().tolist()])]
    scatter = torch.stack([window.scatter(window.onsets[:, x], x) for x in parts], 1)
    weights = (talkers == talkers[:, None]) * (stops - starts).float()
    weights = (weights * ((starts - starts[:, None]).abs() / -NEAR_BLOCKS).exp()).fill_diagonal_(0)
    return (weights * seat_cosines(scatter)).sum(1) / (weights.sum(1) + 1)
