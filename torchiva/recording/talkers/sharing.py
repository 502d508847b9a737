"""Tells apart people who share a microphone or a channel, and so pass for one talker.

The linker goes by place wherever it can, because one second of a live voice can be unlike the
next. So two voices at one place count only if each is heard for some seconds, and is like itself.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .turns import Trajectory
from .voices import cosines

# The cosine between two people's mean voices is under the first, and each is so much more like
# themselves than like the other. Between the two values of each, it is a close call.
_APART, _MARGIN = (0.52, 0.62), (0.17, 0.1)
_TIMES_LEAST = 3.3, 1.5  # Each says so many times the least that makes a talker.
_CLOSE = 2.0  # A close microphone's amplitude over that of any other.
_PLAIN = 0.45  # Who has a smaller share of plain speech has no voice to go by.
_MOST_COMPARED, _ITERATIONS = 128, 5


class Remark(NamedTuple):
    """What is kept of a tracklet. Song, laughter and whispers are not ``is_plain`` speech."""

    path: Trajectory
    voices: list[Tensor]
    is_plain: bool


def by_voice(
    talkers: list[list[Remark]], fewest: int, most: int, least_blocks: float
) -> tuple[list[list[Remark]], bool]:
    """Talkers with one voice each, and whether there was a sign of more voices."""
    waiting, done, is_doubtful = _with_songs_joined(talkers, fewest), list[list[Remark]](), False
    while waiting:
        own = waiting.pop(0)
        if _close_channel(own) is None:
            done.append(own)
            continue
        is_second, is_sure, is_likely = _two_voices(own, least_blocks)
        is_doubtful |= is_likely
        if is_sure and len(done) + len(waiting) + 2 <= most:
            waiting += [[own[k] for k in np.flatnonzero(side)] for side in (~is_second, is_second)]
        else:
            done.append(own)
    return done, is_doubtful


def _with_songs_joined(talkers: list[list[Remark]], fewest: int) -> list[list[Remark]]:
    """Song, laughter and whispers are unlike any voice, so they go to who speaks at that place."""
    kept: list[list[Remark]] = []
    for k, own in enumerate(sorted(talkers, key=_plain_share, reverse=True)):
        channel = _close_channel(own)
        mates = [other for other in kept if _close_channel(other) == channel]
        is_spare = len(kept) + len(talkers) - k > fewest
        if channel is not None and mates and is_spare and _plain_share(own) < _PLAIN:
            max(mates, key=len).extend(own)
        else:
            kept.append([*own])
    return kept


def _plain_share(remarks: list[Remark]) -> float:
    lengths = [len(one.path.directions) for one in remarks]
    return float(np.average([one.is_plain for one in remarks], weights=lengths))


def _close_channel(remarks: list[Remark]) -> int | None:
    """None at an array, where the linker tells neighbours apart by reflections, which is surer."""
    directions = torch.cat([one.path.directions for one in remarks])
    delays, gains = directions.median(0).values
    loudest, second = gains.topk(2).values
    if delays.abs().max() < 1e-3 and gains.std() < 1e-3:  # One channel, given twice.
        return 0
    return int(gains.argmax()) if loudest > _CLOSE * second else None


def _two_voices(remarks: list[Remark], least_blocks: float) -> tuple[np.ndarray, bool, bool]:
    """The best split, whether it surely is one between people, and whether it may be."""
    weights = np.array([len(one.path.directions) * one.is_plain for one in remarks])
    is_second = _halves(torch.stack([one.voices[-1] for one in remarks]).numpy(), weights)
    sides = np.stack([~is_second, is_second]) * weights
    if (heard := sides.sum(1).min()) <= _TIMES_LEAST[1] * least_blocks:
        return is_second, False, False

    step = len(remarks) // _MOST_COMPARED + 1
    alike, sides = cosines([one.voices for one in remarks[::step]]).numpy(), sides[:, ::step]
    sums = sides @ alike @ sides.T
    apart = sums[0, 1] / np.sqrt(sums.diagonal().prod().clip(1e-9))
    is_other = alike < 0.999  # A tracklet that crosses a window's edge is there twice.
    means = (sides @ (alike * is_other) @ sides.T) / (sides @ is_other @ sides.T).clip(1)
    margin = means.diagonal().min() - means[0, 1]
    is_sure, is_likely = (
        bool(apart < _APART[k] and margin > _MARGIN[k] and heard > _TIMES_LEAST[k] * least_blocks)
        for k in (0, 1)
    )
    return is_second, is_sure, is_likely


def _halves(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Two-means by cosine, from a cut across the principal axis."""
    centred = vectors - weights @ vectors / max(weights.sum(), 1)
    axis = np.linalg.svd(centred * np.sqrt(weights)[:, None], full_matrices=False)[2][0]
    is_second = centred @ axis > 0
    for _ in range(_ITERATIONS):
        means = (np.stack([~is_second, is_second]) * weights) @ vectors
        first, second = means / np.linalg.norm(means, axis=1, keepdims=True).clip(1e-9)
        is_second = vectors @ (second - first) > 0
    return is_second
