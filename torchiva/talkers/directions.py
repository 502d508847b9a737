"""The direction of the sound at each point of time and frequency, which tells talkers apart."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ..audio.activity import detect_activity, noise_floor
from ..audio.framing import block_samples
from ..linalg import gram, identity_like, packed_outer, squared_magnitude, trace
from ..linalg.basics import TINY
from ..stft import STFT

WINDOW_SECONDS = 30
FRAMES_PER_BLOCK = 2

# Higher up, a dull voice is lost under a bright one. The bins thin out towards the top.
_BAND_HZ, _N_BINS, _WARP = (200, 4000), 200, 4
_MOST_MICS = 8
_ABOVE_FLOOR, _ABOVE_STEADY, _ABOVE_QUIET, _RISE = 6.0, 4.0, 1.7, 3.0
_LOADING = 0.03


@dataclass(frozen=True)
class Directions:
    """A window of a recording, in F bins, T frames and M microphones.

    Attributes:
        vectors: The spectra ``(F, T, M)``.
        is_onset: Where the power rises well above the noise floor and above that just before,
            ``(F, T)``. There the direct sound of one talker dominates.
        covariance: Of the points above the floor, each of equal weight, ``(F, M, M)``.
    """

    vectors: Tensor
    is_onset: Tensor
    covariance: Tensor

    @staticmethod
    def of(audio: np.ndarray, sample_rate: float, gains: Tensor) -> "Directions":
        """``gains`` are from :func:`channel_gains`."""
        stft = STFT(sample_rate, block := block_samples(sample_rate), block // FRAMES_PER_BLOCK)
        rows = analysed_channels(len(audio))
        top = min(_BAND_HZ[1], 0.48 * sample_rate)
        low, high = (hertz ** (1 / _WARP) for hertz in (min(_BAND_HZ[0], top / 8), top))
        bins = np.unique(
            (np.linspace(low, high, _N_BINS) ** _WARP * stft.n_fft / sample_rate).round()
        )
        spectra = [
            stft(torch.from_numpy(audio[[row]]) * gain)[0, bins.astype(int)]
            for row, gain in zip(rows, gains, strict=True)
        ]
        vectors = torch.stack(spectra, dim=-1)
        power = squared_magnitude(vectors).sum(-1)
        # Single points of steady noise pass any useful threshold, so whole frames must stand out.
        offset = 1e-6 * power.mean() + TINY
        active, floor = detect_activity(power, _ABOVE_QUIET, offset=offset, relative=True)
        before = pad(power, (3, 0))
        before = torch.maximum(before[:, 1:-2], before[:, :-3]) + floor / _ABOVE_FLOOR
        # The window's own edges would pass for onsets.
        before[:, :3] = torch.maximum(before[:, :3], power[:, :3])
        active = active & (power > _ABOVE_FLOOR * floor)
        active &= power > _ABOVE_STEADY * noise_floor(avg_pool1d(power, 7, 1, 3, False, False))
        units = vectors * (active * (power + TINY).rsqrt()).unsqueeze(-1)
        covariance = gram(units.mT) / (active.sum(-1) + 1).view(-1, 1, 1)
        return Directions(vectors, active & (power > _RISE * before), covariance)

    @property
    def n_blocks(self) -> int:
        return -(-self.is_onset.shape[1] // FRAMES_PER_BLOCK)

    def onsets(self, whitening: Tensor) -> tuple[Tensor, Tensor]:
        """``z zᴴ`` for the whitened unit vectors at onsets, packed into real numbers.

        Returns them as ``(F, P, M²)``, with zeros to fill up, and their blocks ``(F, P)``.
        """
        chosen = self.is_onset
        frames = chosen.byte().argsort(dim=1, descending=True, stable=True)
        frames = frames[:, : max(int(chosen.sum(1).max()), 1)]
        white = self.vectors.take_along_dim(frames.unsqueeze(-1), 1) @ whitening.mT
        scale = chosen.gather(1, frames) * (squared_magnitude(white).sum(-1) + TINY).rsqrt()
        return packed_outer(white * scale.unsqueeze(-1), 2).flatten(2), frames // FRAMES_PER_BLOCK


def analysed_channels(n_channels: int) -> list[int]:
    """More microphones than these add little but cost."""
    return np.linspace(0, n_channels - 1, min(n_channels, _MOST_MICS)).round().astype(int).tolist()


def channel_gains(levels: np.ndarray) -> Tensor:
    """What makes the analysed channels equally loud, given all channels' standard deviations."""
    # A dead channel's noise stays faint.
    levels = levels[analysed_channels(len(levels))]
    return torch.from_numpy(1 / (np.maximum(levels, 1e-2 * levels.max()) + 1e-30)).float()


def whitening_of(covariance: Tensor) -> Tensor:
    """Sets the places apart, however small the array. Loading keeps a lone talker in view."""
    size = covariance.shape[-1]
    loaded = covariance + _LOADING / size * identity_like(covariance)
    return torch.linalg.inv(torch.linalg.cholesky(loaded))


def unit_trace(matrices: Tensor) -> Tensor:
    return matrices / (trace(matrices) + TINY)


def pack(hermitian: Tensor) -> Tensor:
    """``(..., M, M)`` to real ``(..., M²)``, as ``packed_outer`` does; inner products are kept."""
    return (hermitian.real + hermitian.imag).flatten(-2)


def unpack(packed: Tensor) -> Tensor:
    square = packed.unflatten(-1, (round(packed.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2
