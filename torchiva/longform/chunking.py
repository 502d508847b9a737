"""Separate a recording of any length chunk by chunk, keeping each talker on one output."""

import itertools
from collections.abc import Callable, Iterator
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
    separate: Callable[[np.ndarray], np.ndarray],
) -> Iterator[Chunk]:
    """Consecutive chunks that add up to ``n_samples``.

    Each is separated together with an excerpt of every talker so far. A talker who is silent in
    the chunk then still takes an output, and those who speak are not spread over it.

    Args:
        read: Gives the next n samples of the mixture, ``(mics, n)``.
        n_samples: The length of the recording.
        sample_rate: In hertz.
        separate: From ``(mics, samples)`` to ``(sources, samples)``, in any order of sources.
    """
    n_chunks = _n_chunks(n_samples, sample_rate)
    edges = [index * n_samples // n_chunks for index in range(n_chunks + 1)]
    overlap = OVERLAP_SECONDS * sample_rate
    # Only the overlap's second half fades: the excerpts ring on into the first.
    fade_in = np.sin(np.linspace(-np.pi / 2, np.pi / 2, overlap, dtype=np.float32).clip(0)) ** 2
    talkers = TalkerTracker(sample_rate)
    tail: Chunk | None = None

    for start, end in itertools.pairwise(edges):
        mixture = read(end - start)
        if tail is not None:
            start, mixture = tail.start, np.hstack([tail.mixture, mixture])
        sources = separate(np.hstack([*talkers.excerpts, mixture]))[:, -mixture.shape[1] :]
        sources = sources[talkers.follow(mixture, sources, None if tail is None else tail.sources)]
        if tail is not None:
            sources[:, :overlap] = fade_in * sources[:, :overlap] + (1 - fade_in) * tail.sources
        if end == n_samples:
            yield Chunk(start, mixture, sources)
        else:
            tail = Chunk(end - overlap, mixture[:, -overlap:], sources[:, -overlap:])
            yield Chunk(start, mixture[:, :-overlap], sources[:, :-overlap])


def _n_chunks(n_samples: int, sample_rate: int) -> int:
    return max(1, round(n_samples / (CHUNK_SECONDS * sample_rate)))
