"""Separate a recording of any length chunk by chunk, keeping each talker on one output."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .talkers import EXCERPT_SECONDS, TalkerTracker

WHOLE_SECONDS = 30
CHUNK_SECONDS = 12
OVERLAP_SECONDS = 1


@dataclass(frozen=True)
class Chunk:
    """``mixture`` (mics, samples) and ``sources`` (sources, samples), from sample ``start`` on."""

    start: int
    mixture: np.ndarray
    sources: np.ndarray


def is_long(n_samples: int, sample_rate: int) -> bool:
    return n_samples > WHOLE_SECONDS * sample_rate


def largest_chunk(n_samples: int, sample_rate: int, n_src: int) -> int:
    """About the most samples of a recording that are separated at once."""
    if not is_long(n_samples, sample_rate):
        return n_samples
    context = (OVERLAP_SECONDS + n_src * EXCERPT_SECONDS) * sample_rate
    return -(-n_samples // _n_chunks(n_samples, sample_rate)) + context


def separate_in_chunks(
    read: Callable[[int], np.ndarray],
    n_samples: int,
    sample_rate: int,
    separate: Callable[[list[np.ndarray]], Sequence[np.ndarray]],
    batch_size: int = 1,
) -> Iterator[Chunk]:
    """Consecutive chunks that add up to ``n_samples``.

    Each is separated together with an excerpt of every talker so far. A talker who is silent in
    the chunk then still takes an output, and those who speak are not spread over it.

    Args:
        read: Gives the next n samples of the mixture, ``(mics, n)``.
        n_samples: The length of the recording.
        sample_rate: In hertz.
        separate: From each ``(mics, samples)`` to ``(sources, samples)``, in any order of sources.
        batch_size: The most chunks to separate at once. They share their excerpts.
    """
    n_chunks = _n_chunks(n_samples, sample_rate)
    edges = [index * n_samples // n_chunks for index in range(n_chunks + 1)]
    overlap = OVERLAP_SECONDS * sample_rate
    # Only the overlap's second half fades: the excerpts ring on into the first.
    fade_in = np.sin(np.linspace(-np.pi / 2, np.pi / 2, overlap, dtype=np.float32).clip(0)) ** 2
    talkers = TalkerTracker(sample_rate)
    tail: Chunk | None = None

    for end, mixture, sources in _separated(
        _overlapping(read, edges, overlap), talkers, separate, batch_size
    ):
        start = end - mixture.shape[1]
        sources = sources[talkers.follow(mixture, sources, None if tail is None else tail.sources)]
        if tail is not None:
            sources[:, :overlap] = fade_in * sources[:, :overlap] + (1 - fade_in) * tail.sources
        if end == n_samples:
            yield Chunk(start, mixture, sources)
        else:
            tail = Chunk(end - overlap, mixture[:, -overlap:], sources[:, -overlap:])
            yield Chunk(start, mixture[:, :-overlap], sources[:, :-overlap])


def _overlapping(
    read: Callable[[int], np.ndarray], edges: list[int], overlap: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Each chunk's end, and its mixture from ``overlap`` samples before its start."""
    before: list[np.ndarray] = []
    for start, end in itertools.pairwise(edges):
        mixture = np.hstack([*before, read(end - start)])
        before = [mixture[:, -overlap:]]
        yield end, mixture


def _separated(
    chunks: Iterator[tuple[int, np.ndarray]],
    talkers: TalkerTracker,
    separate: Callable[[list[np.ndarray]], Sequence[np.ndarray]],
    batch_size: int,
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Adds each chunk's sources. ``talkers`` must follow one chunk before the next is asked for."""
    waiting = deque(itertools.islice(chunks, 1))
    while waiting:
        excerpts = talkers.excerpts
        for sources in separate([np.hstack([*excerpts, mixture]) for _, mixture in waiting]):
            end, mixture = waiting.popleft()
            yield end, mixture, sources[:, -mixture.shape[1] :]
            if len(talkers.excerpts) != len(excerpts):
                break  # The rest were separated without the new talker's excerpt.
        waiting.extend(itertools.islice(chunks, batch_size - len(waiting)))


def _n_chunks(n_samples: int, sample_rate: int) -> int:
    return max(1, round(n_samples / (CHUNK_SECONDS * sample_rate)))
