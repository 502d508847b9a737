"""Who spoke when: as turns in seconds, and as each talker's presence in blocks."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...base.names import public
from ...base.runs import bridged
from ...frontend.framing import block_samples, in_blocks
from ...io.signal import Signal
from ..findings import Finding
from ..spans import spans_in_seconds
from .direct_sound import BLOCK
from .voices import RATE

_LEAST_SHARED = 0.3  # Of the time in which either talks.


@public("torchiva")
class Turn(NamedTuple):
    """A stretch of one talker's speech, in seconds."""

    speaker: str
    start: float
    end: float


class Trajectory(NamedTuple):
    """One talker in the blocks of 64 ms from ``start`` on.

    Attributes:
        directions: ``(blocks, 2, M)``.
        onsets: How many are theirs, ``(blocks,)``.
        steadiness: The cosine between their reflections here and in the seconds around.
        confusion: The probability that they are taken for the likest other talker after a while.
    """

    start: int
    directions: Tensor
    onsets: np.ndarray
    steadiness: float = 1.0
    confusion: float = 0.0

    @property
    def stop(self) -> int:
        return self.start + len(self.directions)


@dataclass(frozen=True)
class Diarization:
    """K talkers in N blocks. Some dozens of bytes a block is all that it grows by.

    Attributes:
        presence: From 1 to 255 in a talker's turns, by their share of the onsets, and otherwise
            zero, ``(K, N)``.
        paths: Where each was heard from, if that is known.
    """

    presence: np.ndarray
    paths: Sequence[Sequence[Trajectory]] = ()
    findings: Sequence[Finding] = ()

    def part(self, talkers: np.ndarray, start: int, stop: int) -> "Diarization":
        """Some of the talkers, and their presence in some blocks. Paths keep their times."""
        paths = [self.paths[talker] for talker in talkers.tolist() if self.paths]
        return Diarization(self.presence[talkers, start:stop], paths)


def from_turns(turns: Iterable[Turn], speakers: Sequence[str], signal: Signal) -> Diarization:
    block = block_samples(signal.sample_rate)
    presence = np.zeros((len(speakers), -(-signal.n_samples // block)), np.uint8)
    scale = signal.sample_rate / block
    for speaker, start, end in turns:
        first, last = max(int(start * scale), 0), max(int(np.ceil(end * scale)), 0)
        presence[speakers.index(speaker), first:last] = 255
    return Diarization(presence)


def from_trajectories(
    paths: Sequence[Sequence[Trajectory]], signal: Signal, shortest_pause: float
) -> Diarization:
    """A talker's turn goes on through pauses of fewer seconds than ``shortest_pause``."""
    block, rate = block_samples(signal.sample_rate), signal.sample_rate
    centres = (np.arange(-(-signal.n_samples // block)) + 0.5) * (block / rate * RATE / BLOCK)
    onsets = np.zeros((len(paths), int(centres[-1]) + 2), np.float32)
    for row, own in zip(onsets, paths, strict=True):
        for path in own:
            row[path.start : path.stop] += path.onsets[: len(row) - path.start] + 1
    onsets = onsets[:, centres.astype(int)]
    presence, total = np.zeros(onsets.shape, np.uint8), _smoothed(onsets.sum(0)) + 1
    for talker, counts in zip(presence, onsets, strict=True):
        is_talking = bridged(counts > 0, in_blocks(shortest_pause, rate))
        talker[:] = is_talking * (64 + 191 * _smoothed(counts) / total)
    return Diarization(presence, paths)


def _smoothed(counts: np.ndarray) -> np.ndarray:
    return np.convolve(counts, np.full(3, 1 / 3, np.float32))[1:-1]


def with_paths(given: Diarization, found: Diarization) -> Diarization:
    """Somebody else's turns, each speaker with the paths of the ``found`` talker who suits them."""
    paths = list[Sequence[Trajectory]]([] for _ in given.presence)
    for talker, speaker in matching_talkers(found.presence > 0, given.presence > 0).items():
        paths[speaker] = found.paths[talker]
    return replace(given, paths=paths)


def matching_talkers(ours: np.ndarray, theirs: np.ndarray) -> dict[int, int]:
    """From rows of one ``(talkers, blocks)`` to those of another that talk at the same times."""
    shared, pairs = np.array([(x & theirs).sum(1) / (x | theirs).sum(1).clip(1) for x in ours]), {}
    while shared.size and shared.max() > _LEAST_SHARED:
        talker, other = divmod(int(shared.argmax()), len(theirs))
        pairs[talker] = other
        shared[talker], shared[:, other] = 0, 0
    return pairs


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
