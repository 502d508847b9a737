"""Who spoke when, from where the sound came from.

Each place is a complex angular central Gaussian (Ito, Araki and Nakatani) in every bin. The
mixture's weights vary with time and are shared by all bins; they count each talker's onsets.
"""

import functools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..audio.framing import block_samples, in_blocks
from ..audio.signal import Signal
from ..audio.spans import bridged, runs, spans_in_seconds, widened
from ..checks import NonNegativeFields
from ..linalg import identity_like
from .directions import (
    WINDOW_SECONDS,
    Directions,
    channel_gains,
    pack,
    unit_trace,
    whitening_of,
)
from .places import Place, find_places

_LEAD_BLOCKS = 2
_EM_ITERATIONS = 6
_LOADING = 0.02
# A turn needs a block with this share of the onsets, and goes on with this number and share.
_TO_START, _TO_GO_ON = 0.12, (2, 0.05)
_SHORTEST_GAP = 4  # Within a word, in blocks.


class Turn(NamedTuple):
    """A stretch of one talker's speech, in seconds."""

    speaker: str
    start: float
    end: float

    def later(self, seconds: float) -> "Turn":
        return Turn(self.speaker, self.start + seconds, self.end + seconds)


@dataclass(frozen=True)
class Diarization:
    """K talkers in N blocks. A few bytes a block is all that it grows by.

    Attributes:
        presence: From 1 to 255 in a talker's turns, by their share of the onsets, and otherwise
            zero, ``(K, N)``.
        likeness: The cosines between the talkers' places, ``(K, K)``.
    """

    presence: np.ndarray
    likeness: np.ndarray


@dataclass(frozen=True)
class Diarizer(NonNegativeFields):
    """Finds who spoke when, by where they sit. It reads the recording three times.

    In its place, any ``diarizer(signal, n_talkers)`` may give ``(speaker, start, end)`` turns.

    Args:
        most_talkers: The most that it finds.
        least_evidence: What makes a place a talker. A second of speech gives 50 to 150.
        least_onsets: A turn needs a block of 64 ms with so many of its talker's onsets.
        shortest_pause: The seconds of silence that end a turn.
    """

    most_talkers: int = 8
    least_evidence: float = 80.0
    least_onsets: float = 6.0
    shortest_pause: float = 0.75

    def __call__(self, signal: Signal, n_talkers: int | None = None) -> Diarization:
        """The talkers, most heard first."""
        if n_talkers and n_talkers > self.most_talkers:
            raise ValueError(
                f"At most {self.most_talkers} talkers can be found, not `n_src={n_talkers}`."
            )
        windows, limits = _Windows(signal), (self.most_talkers, self.least_evidence)
        places, likeness = find_places(windows, n_talkers, *limits)
        if n_talkers and len(places) < n_talkers:
            places, likeness = find_places(windows, n_talkers, *limits, insist=True)
        counts = windows.count_onsets(places)
        total = counts.sum(0, dtype=np.float32)
        presence = np.zeros((len(places), windows.n_blocks), np.uint8)
        pause = in_blocks(self.shortest_pause, signal.sample_rate)
        for row, own in zip(presence, counts, strict=False):
            share = _smoothed(own) / (_smoothed(total) + 1)
            row[:] = _is_talking(own, total, self.least_onsets, pause) * (64 + 191 * share)
        heard = presence.any(1)
        return Diarization(presence[heard], likeness.numpy()[heard][:, heard])


def from_turns(turns: Iterable[Turn], speakers: Sequence[str], signal: Signal) -> Diarization:
    block = block_samples(signal.sample_rate)
    presence = np.zeros((len(speakers), -(-signal.n_samples // block)), np.uint8)
    scale = signal.sample_rate / block
    for speaker, start, end in turns:
        first, last = max(int(start * scale), 0), max(int(np.ceil(end * scale)), 0)
        presence[speakers.index(speaker), first:last] = 255
    return Diarization(presence, np.zeros((len(speakers),) * 2))


def turns_in(
    active: np.ndarray, speakers: Sequence[str], signal: Signal, delay: float = 0.0
) -> list[Turn]:
    spans = (spans_in_seconds(row, signal, delay) for row in active)
    return [Turn(name, *span) for name, own in zip(speakers, spans, strict=True) for span in own]


def checked_turn(turn: Any) -> Turn:
    with suppress(TypeError, ValueError):
        speaker, start, end = turn
        if 0 <= start <= end < np.inf:
            return Turn(str(speaker), float(start), float(end))
    raise ValueError(f"A turn is (speaker, start, end), with 0 ≤ start ≤ end in seconds: {turn!r}.")


class _Windows:
    """The directions in each window of a recording, as often as they are asked for."""

    def __init__(self, signal: Signal) -> None:
        self.block = block_samples(signal.sample_rate)
        self.n_blocks = -(-signal.n_samples // self.block)
        starts = [start // self.block for start, _ in signal.spans(WINDOW_SECONDS)]
        self._spans = list(zip(starts, [*starts[1:], self.n_blocks], strict=True))
        gains = channel_gains(signal.levels())

        @functools.lru_cache(maxsize=2)
        def window(start: int, stop: int) -> Directions:
            first = max(start - _LEAD_BLOCKS, 0)
            audio = signal.read(first * self.block, stop * self.block)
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


def _is_talking(own: np.ndarray, total: np.ndarray, least: float, pause: int) -> np.ndarray:
    starts = _smoothed(own) > np.maximum(least, _TO_START * _smoothed(total))
    goes_on = starts | (own >= np.maximum(_TO_GO_ON[0], _TO_GO_ON[1] * total))
    talking = np.zeros_like(starts)
    for start, stop in runs(bridged(goes_on, _SHORTEST_GAP)).tolist():
        talking[start:stop] = starts[start:stop].any()
    # A word goes on after its last onset.
    return widened(bridged(talking, pause), 0, 1)


def _smoothed(counts: np.ndarray) -> np.ndarray:
    return np.convolve(counts, np.full(3, 1 / 3, np.float32))[1:-1]
