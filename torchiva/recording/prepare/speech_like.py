"""Tells a channel that is loud with speech from one that is loud with wind or a thump.

Those shake one microphone, so that no other hears the same waveform, and they have no pitch.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ...frontend.framing import block_samples
from ...linalg import squared_magnitude
from ...linalg.basics import TINY

_GROUP = 6  # Blocks that are judged together. One alone says too little.
# What another channel explains of a group, and how harmonic it is. Noise has 0.17 and 0.15.
_SHARED, _VOICED = 0.45, 0.24
_PITCH_HZ, _PERIODS = (70, 450), 1024  # The periods of pitch are tried in so many steps a block.


def speech_like(spectra: Tensor, first_bin: int, sample_rate: float, loud: Tensor) -> Tensor:
    """Those of the ``loud`` ``(channels, blocks)`` that reach a neighbour or are voiced.

    A whisper passes the first test, and a caller, whom no other channel hears, the second.
    """
    found, size = torch.zeros_like(loud), block_samples(sample_rate)
    if loud.shape[1] < _GROUP:
        return found
    parts = torch.view_as_real(spectra)
    parts = (parts / (parts.abs().max() + TINY)).float()
    norms = parts.norm(dim=(-2, -1)) + TINY
    spectra = torch.view_as_complex(parts / norms[..., None, None])
    for row in (loud.sum(1) >= _GROUP).nonzero().flatten().tolist():
        # Blocks with a like difference in level have one source.
        order = (norms[row] / norms[row - 1]).argsort()
        order = order[loud[row, order]]
        own, other = spectra[row, order], spectra[row - 1, order]
        shared = squared_magnitude(_means(own * other.conj()))
        shared /= _means(squared_magnitude(other)) + TINY
        voiced = _means(harmonicity(own.abs(), first_bin, sample_rate / size))
        first = _GROUP // 2
        found[row, order[first:][: len(voiced)]] = (shared.sum(1) > _SHARED) | (voiced > _VOICED)
    return found


def _means(values: Tensor) -> Tensor:
    return values.unfold(0, _GROUP, 1).mean(-1)


def harmonicity(magnitudes: Tensor, first_bin: int, bin_hz: float) -> Tensor:
    """How much of each unit row of ``(blocks, bins)`` is the ripple of some pitch."""
    ripple = magnitudes - avg_pool1d(magnitudes, 15, 1, 7, count_include_pad=False)
    longest, shortest = (round(_PERIODS * bin_hz / hertz) for hertz in _PITCH_HZ)
    combs = torch.fft.rfft(pad(ripple, (first_bin, 0)), _PERIODS).real[:, shortest:longest]
    return combs.amax(1) * (2 / ripple.shape[1]) ** 0.5
