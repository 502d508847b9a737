"""Separate a recording of any length piece by piece, keeping each talker on one output."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .reading import Read
from .talkers import EXCERPT_SECONDS, Talkers

WHOLE_SECONDS = 30
PIECE_SECONDS = 12
OVERLAP_SECONDS = 1


@dataclass(frozen=True)
class Piece:
    """``mixture`` (mics, samples) and ``sources`` (sources, samples), from sample ``start`` on."""

    start: int
    mixture: np.ndarray
    sources: np.ndarray


def is_long(n_samples: int, sample_rate: int) -> bool:
    return n_samples > WHOLE_SECONDS * sample_rate


def largest_piece(n_samples: int, sample_rate: int, n_src: int) -> int:
    """About the most samples of a recording that are separated at once."""
    if not is_long(n_samples, sample_rate):
        return n_samples
    context = (OVERLAP_SECONDS + n_src * EXCERPT_SECONDS) * sample_rate
    return -(-n_samples // _n_pieces(n_samples, sample_rate)) + context


def separate_in_pieces(
    read: Read, n_samples: int, sample_rate: int, separate: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Piece]:
    """Consecutive pieces that add up to ``n_samples``.

    Each is separated together with an excerpt of every talker so far. A talker who is silent in
    the piece then still claims an output, and those who speak are not spread over it.
    """
    n_pieces = _n_pieces(n_samples, sample_rate)
    edges = [index * n_samples // n_pieces for index in range(n_pieces + 1)]
    overlap = OVERLAP_SECONDS * sample_rate
    # Only the overlap's second half fades: the excerpts ring on into the first.
    fade_in = np.sin(np.linspace(-np.pi / 2, np.pi / 2, overlap, dtype=np.float32).clip(0)) ** 2
    talkers = Talkers(sample_rate)
    tail: Piece | None = None

    for start, end in itertools.pairwise(edges):
        mixture = read(end - start)
        if tail is not None:
            start, mixture = tail.start, np.hstack([tail.mixture, mixture])
        sources = separate(np.hstack([*talkers.excerpts, mixture]))[:, -mixture.shape[1] :]
        sources = sources[talkers.follow(mixture, sources, None if tail is None else tail.sources)]
        if tail is not None:
            sources[:, :overlap] = fade_in * sources[:, :overlap] + (1 - fade_in) * tail.sources
        if end == n_samples:
            yield Piece(start, mixture, sources)
        else:
            tail = Piece(end - overlap, mixture[:, -overlap:], sources[:, -overlap:])
            yield Piece(start, mixture[:, :-overlap], sources[:, :-overlap])


def _n_pieces(n_samples: int, sample_rate: int) -> int:
    return max(1, round(n_samples / (PIECE_SECONDS * sample_rate)))
