"""Bands that are fixed in hertz, so that one network serves every sample rate and frame size."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import matmul
from .grid import Grid

TOP_HZ = 8000.0
# Bands are even below the knee, where they resolve a voice's harmonics, and widen above it.
KNEE_HZ = 300.0
_BLOCK_EDGES_HZ = (0.0, 1000.0, 2000.0, 4000.0, TOP_HZ, 1e9)

Block = tuple[slice, slice]
"""Some bins, and the bands that they overlap."""


class Warping(NamedTuple):
    """Takes ``(..., bins)`` to bands and back, one block of bins at a time."""

    matrices: tuple[Tensor, ...]
    blocks: Sequence[Block]

    @staticmethod
    def of(grid: Grid, n_bands: int, like: Tensor, matrices: tuple[Tensor, ...]) -> "Warping":
        """For all bins of ``grid``. ``matrices`` are those of an earlier call, or empty."""
        if not matrices or len(matrices[0]) != grid.n_bins:
            hz = torch.arange(grid.n_bins, dtype=like.dtype, device=like.device) * grid.bin_hz
            matrices = band_matrices(hz, grid.bin_hz, n_bands)
        return Warping(matrices, band_blocks(grid.n_bins, grid.bin_hz, n_bands))

    def split(self, values: Tensor) -> Sequence[Tensor]:
        return values.split([bins.stop - bins.start for bins, _ in self.blocks], -1)

    def pooled(self, parts: Sequence[Tensor]) -> Tensor:
        """The bands' means, from the parts that :meth:`split` gives."""
        pool = self.matrices[0]
        shares = (
            pad(matmul(part, pool[bins, bands]), (bands.start, pool.shape[1] - bands.stop))
            for part, (bins, bands) in zip(parts, self.blocks, strict=True)
        )
        return reduce(torch.add, shares)

    def spread(self, values: Tensor) -> Iterator[Tensor]:
        """``(..., bands)`` on the bins of each block in turn."""
        for bins, bands in self.blocks:
            yield matmul(values[..., bands], self.matrices[1][bands, bins])


def band_position(hz: Tensor, n_bands: int) -> Tensor:
    """Where frequencies lie among the bands: 0 at 0 Hz, and ``n_bands - 1`` at ``TOP_HZ``."""
    return torch.log1p(hz / KNEE_HZ) * _bands_per_neper(n_bands)


def band_matrices(hz: Tensor, bin_hz: float, n_bands: int) -> tuple[Tensor, Tensor]:
    """Averages from the bins at ``hz`` to bands ``(bins, bands)``, and back ``(bands, bins)``.

    Bands above the highest bin stay empty. Bins above the highest band follow that band, and
    do not contribute to it.
    """
    position = band_position(hz, n_bands).unsqueeze(-1)
    bands = torch.arange(n_bands, dtype=hz.dtype, device=hz.device)
    # A bin reaches as far as its neighbour, so that no band falls between two coarse bins.
    reach = (bin_hz * _bands_per_neper(n_bands) / (hz + KNEE_HZ)).clamp_min(1).unsqueeze(-1)
    overlap = (1 - (position.clamp_max(n_bands - 1) - bands).abs() / reach).clamp_min(0)
    heard = overlap * (position < n_bands)
    return heard / heard.sum(0).clamp_min(1e-6), (overlap / overlap.sum(1, keepdim=True)).mT


def band_blocks(n_bins: int, bin_hz: float, n_bands: int) -> list[Block]:
    """The parts of :func:`band_matrices` that are not zero, for evenly spaced bins from 0 Hz.

    Multiplying by these alone takes a quarter of the arithmetic.
    """
    blocks, density = [], _bands_per_neper(n_bands)
    for low_hz, high_hz in pairwise(_BLOCK_EDGES_HZ):
        first, end = (min(math.ceil(hz / bin_hz), n_bins) for hz in (low_hz, high_hz))
        low, high = (math.log1p(min(hz, TOP_HZ) / KNEE_HZ) * density for hz in (low_hz, high_hz))
        reach = math.ceil(bin_hz * density / (low_hz + KNEE_HZ))
        bands = slice(max(math.floor(low) - reach, 0), min(math.ceil(high) + reach, n_bands))
        if first < end:
            blocks.append((slice(first, end), bands))
    return blocks


def _bands_per_neper(n_bands: int) -> float:
    return (n_bands - 1) / math.log1p(TOP_HZ / KNEE_HZ)
