"""Who spoke when, from where the sound came from.

Each place is a complex angular central Gaussian (Ito, Araki and Nakatani) in every bin. The
mixture's weights vary with time and are shared by all bins; they count each talker's onsets.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..audio.signal import Signal
from ..linalg import identity_like
from ..prepare.tones import without_steady_part
from .directions import (
    WINDOW_SECONDS,
    Directions,
    block_samples,
    channel_gains,
    pack,
    unit_trace,
    whitening_of,
)
from .places import Place, find_places

_LEAD_BLOCKS = 2
_EM_ITERATIONS = 6
_LOADING = 0.02
# A turn needs a block with the larger number and share of onsets, and goes on with the smaller.
_TO_START, _TO_GO_ON = (6, 0.12), (2, 0.05)
# In blocks of 64 ms: a gap within a word, and a pause within a turn.
_SHORTEST_GAP, _SHORTEST_PAUSE = 4, 12
_CLEAR_SOUND = 15  # Onsets in a block.


class Turn(NamedTuple):
    """A stretch of one talker's speech, in seconds."""

    speaker: str
    start: float
    end: float


@dataclass(frozen=True)
class Diarization:
    """K talkers in N blocks of ``block`` samples. A few bytes a block is all that it grows by.

    Attributes:
        presence: From 1 to 255 in a talker's turns, by their share of the onsets, and otherwise
            zero, ``(K, N)``.
        sound: The blocks in which something clearly sets in, ``(N,)``.
        likeness: The cosines between the talkers' places, ``(K, K)``.
    """

    presence: np.ndarray
    sound: np.ndarray
    likeness: np.ndarray
    block: int

    def turns(self, names: Sequence[str], signal: Signal) -> list[Turn]:
        scale = self.block / signal.sample_rate
        turns = [
            Turn(name, round(start * scale, 3), round(min(stop * scale, signal.seconds), 3))
            for name, row in zip(names, self.presence, strict=True)
            for start, stop in runs(row > 0).tolist()
        ]
        return sorted(turns, key=lambda turn: turn.start)


def diarize(signal: Signal, count: int | None = None) -> Diarization:
    """Find the talkers, most heard first. It reads the recording three times."""
    windows = _Windows(signal)
    places, likeness = find_places(windows, count)
    if count and len(places) < count:
        places, likeness = find_places(windows, count, insist=True)
    counts = windows.count_onsets(places)
    total = counts.sum(0, dtype=np.float32)
    presence = np.zeros((len(places), windows.n_blocks), np.uint8)
    for row, own in zip(presence, counts, strict=False):
        share = _smoothed(own) / (_smoothed(total) + 1)
        row[:] = _is_talking(own, total) * (64 + 191 * share)
    heard = presence.any(1)
    cosines = likeness.numpy()[heard][:, heard]
    return Diarization(presence[heard], total > _CLEAR_SOUND, cosines, windows.block)


def from_turns(signal: Signal, turns: Iterable[Turn], speakers: Sequence[str]) -> Diarization:
    windows = _Windows(signal)
    presence = np.zeros((len(speakers), windows.n_blocks), np.uint8)
    scale = signal.sample_rate / windows.block
    for speaker, start, end in turns:
        first, last = max(int(start * scale), 0), max(int(np.ceil(end * scale)), 0)
        presence[speakers.index(speaker), first:last] = 255
    sound = windows.count_onsets([])[0] > _CLEAR_SOUND
    return Diarization(presence, sound, np.zeros((len(speakers),) * 2), windows.block)


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and the stop of each run of true values, ``(runs, 2)``."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def widened(mask: np.ndarray, before: int, after: int) -> np.ndarray:
    """Each run along the last axis, so many places longer at either end."""
    wide = mask.copy()
    for shift in range(1, before + 1):
        wide[..., :-shift] |= mask[..., shift:]
    for shift in range(1, after + 1):
        wide[..., shift:] |= mask[..., :-shift]
    return wide


class _Windows:
    """The directions in each window of a recording, as often as they are asked for."""

    def __init__(self, signal: Signal) -> None:
        self.block = block_samples(signal.sample_rate)
        self.n_blocks = -(-signal.n_samples // self.block)
        starts = [start // self.block for start, _ in signal.spans(WINDOW_SECONDS)]
        self._spans = list(zip(starts, [*starts[1:], self.n_blocks], strict=True))
        power = sum(block.var(1, dtype=float) * block.shape[1] for block in signal.blocks())
        gains, clean = channel_gains(np.sqrt(power / signal.n_samples)), without_steady_part(signal)

        @functools.lru_cache(maxsize=2)
        def window(start: int, stop: int) -> Directions:
            first = max(start - _LEAD_BLOCKS, 0)
            audio = clean.read(first * self.block, stop * self.block)
            return Directions.of(audio, signal.sample_rate, gains)

        self._window = window

    def __iter__(self) -> "map[Directions]":
        return map(self._window, *zip(*self._spans, strict=True))

    def count_onsets(self, places: Sequence[Place]) -> np.ndarray:
        """In each block, for each place and lastly for none of them, ``(K + 1, N)``."""
        counts = np.zeros((len(places) + 1, self.n_blocks), np.uint8)
        for (start, stop), window in zip(self._spans, self, strict=True):
            found = _count_onsets(window, places)[:, min(start, _LEAD_BLOCKS) :]
            counts[:, start:stop] = found[:, : stop - start].round().clamp_max(255).numpy()
        return counts


def _count_onsets(window: Directions, places: Sequence[Place]) -> Tensor:
    whitening = whitening_of(window.covariance)
    n_mics, identity = whitening.shape[-1], identity_like(whitening)
    models = [
        unit_trace(whitening @ place.scatter @ whitening.mH)
        + (_LOADING + 1 / (place.counts + 0.1)).view(-1, 1, 1) / n_mics * identity
        for place in places
    ]
    # Sound from no place in particular.
    factors = torch.linalg.cholesky(torch.stack([*models, whitening @ whitening.mH], dim=1))
    log_volumes = 2 * factors.diagonal(dim1=-2, dim2=-1).real.log().sum(-1).unsqueeze(1)
    points, blocks = window.onsets(whitening)
    distances = (points @ pack(torch.cholesky_inverse(factors)).mT).clamp_min(1e-9)
    is_point = points.any(-1)
    likelihoods = (-log_volumes - n_mics * distances.log())[is_point].softmax(-1)
    blocks, counts = blocks[is_point], likelihoods.new_ones(window.n_blocks, len(places) + 1)
    for _ in range(_EM_ITERATIONS + 1):
        posteriors = likelihoods * (counts + 0.01)[blocks]
        posteriors /= posteriors.sum(1, keepdim=True)
        counts = torch.zeros_like(counts).index_add_(0, blocks, posteriors)
    return counts.T


def _is_talking(own: np.ndarray, total: np.ndarray) -> np.ndarray:
    starts = _smoothed(own) > np.maximum(_TO_START[0], _TO_START[1] * _smoothed(total))
    goes_on = starts | (own >= np.maximum(_TO_GO_ON[0], _TO_GO_ON[1] * total))
    talking = np.zeros_like(starts)
    for start, stop in runs(_bridged(goes_on, _SHORTEST_GAP)).tolist():
        talking[start:stop] = starts[start:stop].any()
    # A word goes on after its last onset.
    return widened(_bridged(talking, _SHORTEST_PAUSE), 0, 1)


def _bridged(mask: np.ndarray, shortest_gap: int) -> np.ndarray:
    mask = mask.copy()
    for start, stop in runs(mask).ravel()[1:-1].reshape(-1, 2).tolist():
        mask[start:stop] = stop - start < shortest_gap
    return mask


def _smoothed(counts: np.ndarray) -> np.ndarray:
    return np.convolve(counts, np.full(3, 1 / 3, np.float32))[1:-1]
