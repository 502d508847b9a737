"""The tensor backend: all covariances in one real matrix product, and all powers in another."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg import Reused, Solvers, combine, matrix_first, matrix_last, packed_outer
from ...priors.grid import Grid
from ..core.engine import BAND
from .reference import DirectEngine


class OuterProductEngine(DirectEngine):
    """Keeps z zᴴ, so that all covariances are one real matrix product and all powers another.

    A Hermitian matrix packs into a real one as the sum of its real part, which is symmetric,
    and its imaginary part, which is antisymmetric. That takes M / 2 times the input's memory.
    """

    def __init__(self, mixture: Tensor, grid: Grid, mask: Tensor | None, solvers: Solvers) -> None:
        super().__init__(mixture, grid, mask, solvers)
        self._spare_bins = -grid.n_bins % BAND
        self._outer = packed_outer(pad(self._whitened, (0, 0, 0, 0, 0, self._spare_bins)), dim=2)
        self._reused = {band: Reused(self._by_band(band)) for band in (None, BAND)}

    def power(self, demixing: Tensor, band: int | None) -> Tensor:
        factors = packed_outer(matrix_first(demixing).conj(), dim=1).permute(3, 0, 4, 1, 2)
        factors = pad(factors, (0, 0, 0, 0, 0, self._spare_bins))
        sizes = self.grid.band_sizes(band, factors)
        factors = factors.reshape(*factors.shape[:2], self._n_bands(band), -1).transpose(1, 2)
        sums = self._combine(factors, band, dim=-2).transpose(1, 2)[:, :, : len(sizes)]
        return (sums if band == 1 else sums / sizes).clamp_min(0)

    def weighted_sums(self, weights: Tensor, band: int | None) -> Tensor:
        if band == 1:
            weights = pad(weights, (0, 0, 0, self._spare_bins))
        packed = self._combine(weights.transpose(1, 2) * 0.5, band, dim=-1).mT
        packed = packed.reshape(*self._outer.shape[:-1], -1)[:, : self.grid.n_bins]
        packed = packed.permute(2, 3, 4, 0, 1).contiguous()
        transposed = packed.transpose(0, 1)
        return matrix_last(torch.complex(packed + transposed, packed - transposed))

    def _combine(self, thin: Tensor, band: int | None, dim: int) -> Tensor:
        if band == 1:  # The thin matrices are then too large to keep for a common product.
            return combine(self._by_band(band), thin, dim)
        return self._reused[band].combine(thin, dim)

    def _n_bands(self, band: int | None) -> int:
        return 1 if band is None else self._outer.shape[1] // band

    def _by_band(self, band: int | None) -> Tensor:
        """The outer products as ``(B, bands, bins in a band × M × M, T)``."""
        return self._outer.view(
            self._outer.shape[0], self._n_bands(band), -1, self._outer.shape[-1]
        )
