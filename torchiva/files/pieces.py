"""Separate a recording of any length piece by piece, keeping each talker on one output.

For each output we keep an excerpt of the mixture in which it was clearly heard, and separate every
piece together with these excerpts. So a talker who is silent in the piece still claims an output,
and comparing the excerpts' new separation with their old one tells which. Nothing but waveforms
is involved, so this serves any method and any prior.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..repair import best_match
from .reading import Read

WHOLE_SECONDS = 30
PIECE_SECONDS = 12
OVERLAP_SECONDS = 1
BLOCK_SECONDS = 0.125
EXCERPT_BLOCKS = 16
# Talkers are told apart in this band. Below it, frequencies count less and less.
SPEECH_BAND_HZ = (1000, 4000)
# An excerpt gives way once its output has been heard with this share of its energy. The hiss and
# rustle of a pause take very long to add up to that; a talker who has moved needs one piece.
REPLACE_AT = 0.1
# A block counts as speech at this many times the energy of its output's quietest blocks.
ABOVE_FLOOR = 4.0


@dataclass(frozen=True)
class Piece:
    """``mixture`` (mics, samples) and ``sources`` (sources, samples), from sample ``start`` on."""

    start: int
    mixture: np.ndarray
    sources: np.ndarray


@dataclass
class _Excerpt:
    piece: Piece
    energy_to_replace: float


def is_long(n_samples: int, sample_rate: int) -> bool:
    return n_samples > WHOLE_SECONDS * sample_rate


def largest_piece(n_samples: int, sample_rate: int, n_src: int) -> int:
    """The most samples of a recording that are separated at once."""
    if not is_long(n_samples, sample_rate):
        return n_samples
    context = OVERLAP_SECONDS + n_src * EXCERPT_BLOCKS * BLOCK_SECONDS
    return -(-n_samples // _n_pieces(n_samples, sample_rate)) + round(context * sample_rate)


def separate_in_pieces(
    read: Read, n_samples: int, sample_rate: int, separate: Callable[[np.ndarray], np.ndarray]
) -> Iterator[Piece]:
    """Consecutive pieces that add up to ``n_samples``."""
    n_pieces = _n_pieces(n_samples, sample_rate)
    edges = [index * n_samples // n_pieces for index in range(n_pieces + 1)]
    overlap, block = OVERLAP_SECONDS * sample_rate, round(BLOCK_SECONDS * sample_rate)
    fade_in = _ramp(overlap)
    excerpts: dict[int, _Excerpt] = {}
    tail: Piece | None = None

    for start, end in itertools.pairwise(edges):
        mixture = read(end - start)
        if tail is None:
            sources = separate(mixture)
        else:
            known = [*(excerpt.piece for excerpt in excerpts.values()), tail]
            sources = separate(np.hstack([*(piece.mixture for piece in known), mixture]))
            earlier = np.hstack([piece.sources for piece in known])
            order = _match(earlier, sources[:, : earlier.shape[1]], block)
            start, mixture = tail.start, np.hstack([tail.mixture, mixture])
            sources = sources[order, -mixture.shape[1] :]
            sources[:, :overlap] = fade_in * sources[:, :overlap] + (1 - fade_in) * tail.sources

        piece = Piece(start, mixture, sources)
        if end == n_samples:
            yield piece
            return
        _refresh(excerpts, piece, block)
        tail = Piece(end - overlap, mixture[:, -overlap:], sources[:, -overlap:])
        yield Piece(start, mixture[:, :-overlap], sources[:, :-overlap])


def _n_pieces(n_samples: int, sample_rate: int) -> int:
    return max(1, round(n_samples / (PIECE_SECONDS * sample_rate)))


def _speech_band(audio: np.ndarray, block: int) -> Tensor:
    """(rows, blocks, values): each block's spectrum, without the rumble and hiss round speech."""
    spectra = torch.fft.rfft(torch.from_numpy(audio).unfold(-1, block, block))
    hertz = torch.arange(spectra.shape[-1]) / BLOCK_SECONDS
    weights = hertz[hertz <= SPEECH_BAND_HZ[1]].clamp(max=SPEECH_BAND_HZ[0]) / SPEECH_BAND_HZ[0]
    return torch.view_as_real(spectra[..., : len(weights)] * weights).flatten(-2).double()


def _match(earlier: np.ndarray, now: np.ndarray, block: int) -> list[int]:
    """The order of the rows of ``now`` that brings them closest to those of ``earlier``."""
    likeness = _speech_band(earlier, block).flatten(1) @ _speech_band(now, block).flatten(1).T
    return best_match(likeness / likeness.abs().max()).argmax(-1).tolist()


def _refresh(excerpts: dict[int, _Excerpt], piece: Piece, block: int) -> None:
    """Replace the excerpts of the outputs that were heard in this piece."""
    energy = _speech_band(piece.sources, block).square().sum(-1).numpy()
    floor = np.quantile(energy, 0.1, axis=-1, keepdims=True)
    # What an output holds beyond all the others together cannot be their leakage.
    own = np.maximum(2 * energy - energy.sum(axis=0) - ABOVE_FLOOR * floor, 0)
    taper = _ramp(block // 4)

    for output in range(len(energy)):
        # Summing roots favours a stretch of steady speech over one bang.
        heard = np.convolve(np.sqrt(own[output]), np.ones(EXCERPT_BLOCKS), "valid")
        strength = float(heard.max()) ** 2
        if output in excerpts:
            excerpts[output].energy_to_replace -= strength
            if excerpts[output].energy_to_replace > 0:
                continue
        if strength > 0:
            first = int(heard.argmax()) * block
            span = slice(first, first + EXCERPT_BLOCKS * block)
            mixture, sources = (_faded(x[:, span], taper) for x in (piece.mixture, piece.sources))
            excerpt = Piece(piece.start + first, mixture, sources)
            excerpts[output] = _Excerpt(excerpt, REPLACE_AT * strength)


def _faded(audio: np.ndarray, taper: np.ndarray) -> np.ndarray:
    audio = audio.copy()
    audio[:, : len(taper)] *= taper
    audio[:, -len(taper) :] *= taper[::-1]
    return audio


def _ramp(n_samples: int) -> np.ndarray:
    return np.sin(np.linspace(0, np.pi / 2, n_samples, dtype=np.float32)) ** 2
