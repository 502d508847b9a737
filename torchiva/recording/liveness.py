"""Which channels can be separated when. Times are in blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.runs import bridged, runs, widened
from ..frontend.framing import in_blocks
from ..io.signal import Signal

# A channel that comes back for less than this is not worth a segment: among others, or as one of
# the only two.
_SHORTEST_RETURN, _SHORTEST_OF_TWO = 3.0, 0.5


@dataclass(frozen=True)
class Stretch:
    """From ``start`` to ``stop``, just ``mics`` are alive. All of them are in the ``usable``."""

    start: int
    stop: int
    mics: list[int]
    usable: np.ndarray

    @property
    def bounds(self) -> tuple[int, int]:
        """How far a segment's margins may reach. One block more serves for the cross-fade."""
        first, last = next(run for run in runs(self.usable).tolist() if run[1] > self.start)
        return max(first - 1, 0), last


def live_blocks(
    running: np.ndarray, dropouts: Iterable[tuple[int, float, float]], rows: list[int], like: Signal
) -> np.ndarray:
    """``(rows, blocks)``, from where the recorders ran and each dropout's row, start and end."""
    silent, rate = np.zeros_like(running), like.sample_rate
    for row, start, end in dropouts:
        silent[row, in_blocks(start, rate) : in_blocks(end, rate)] = True
    # The blocks at a dropout's edges hold a part of it.
    absent = (widened(silent, 1, 1) | ~running)[rows]
    shortest = in_blocks(_SHORTEST_RETURN if len(rows) > 2 else _SHORTEST_OF_TWO, rate)
    alive = ~np.array([bridged(row, shortest) for row in absent])
    for fallback in (~(silent | ~running)[rows], True):
        alive |= fallback & ~alive.any(0)
    return alive


def all_alive(alive: np.ndarray, mics: list[int]) -> np.ndarray:
    """The blocks in which all of ``mics`` are."""
    return np.asarray(alive[mics].all(0))


def stretches(alive: np.ndarray) -> Iterator[Stretch]:
    changes = np.flatnonzero(np.diff(alive).any(0)) + 1
    for start, stop in pairwise([0, *changes.tolist(), alive.shape[1]]):
        mics = np.flatnonzero(alive[:, start]).tolist()
        yield Stretch(start, stop, mics, all_alive(alive, mics))
