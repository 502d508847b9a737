"""The banded prior, relative weights and repair in a few launches each.

The kernels are those of ``src/priors.h`` and ``src/permutations.h``.
"""

import torch
from torch import Tensor

from ..native.interface import BandedArgs, RepairArgs
from .steps import WARP, CudaBatch, rows_first


class FusedBatch(CudaBatch):
    """None of these steps has a backward pass."""

    def banded(self, prior: BandedArgs, power: Tensor) -> Tensor:
        n_items, n_src, n_bands, n_frames = power.shape
        amplitudes, weights = power.new_empty(power.shape), power.new_empty(power.shape)
        units = power.new_empty(n_items, n_src, n_frames, n_bands).mT
        shares = power.new_empty(n_items, n_src, n_bands, prior.n_heard)
        self._over_cells("standardise", units[..., :1], prior, power, amplitudes, units)
        self._over_cells("affinities", shares, prior, units, shares)
        self._over_cells("banded", weights, prior, amplitudes, shares, weights)
        return weights

    def make_relative(self, weights: Tensor, power: Tensor) -> None:
        """In place. Both are contiguous, ``(B, N, bands, T)``."""
        self._over_cells("relative", weights[..., :1], weights.shape[2], power, weights)

    def repair_order(self, rows: Tensor, layout: RepairArgs) -> Tensor:
        n_src = rows.shape[-2]
        shares, order = self._new(n_src, self.n_frames), self._new(n_src, 1, torch.int64)
        patterns, wanted, scratch = (
            self._new_reals(self.n_items, n_src, layout.n_regions, size)
            for size in (self.n_frames, self.n_frames, n_src)
        )
        self._over_frames("find_shares", n_src, self._whitened, rows_first(rows), shares, each=1)
        self._over_cells("pool_regions", patterns, layout, shares, patterns)
        self._over_items("match_regions", n_src, layout, patterns, scratch, wanted)
        n_warps = self.n_items * self._tiles
        self._launch("match_bins", n_warps, WARP, n_src, (layout, shares, wanted, order))
        self._over_items("renumber", n_src, layout, order)
        return order[..., 0].mT
