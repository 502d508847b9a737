"""The low-rank source model of ILRMA."""

from typing import Any

import torch
from torch import Tensor

from ..base.checks import check_count
from ..base.limits import MOST_UNITS
from ..base.names import public
from ..base.pickling import Portable
from ..linalg import matmul
from .base import Prior, State
from .grid import Grid

# A prime, so that the table does not repeat in step with bins or bases.
_TABLE_SIZE = 8191
_FLOOR = 1e-6


@public("torchiva.priors")
class NMF(Portable, Prior):
    """Each source's variance is a non-negative matrix of low rank (Kitamura et al., ILRMA).

    Every iteration refines the factors by one Itakura-Saito step. They start from random
    spectra and each source's frame powers, the same for every item of a batch.

    Args:
        n_basis: The number of spectra for each source.
        seed: Seeds the starting spectra. Torch's global generator is left alone.
    """

    band = 1
    _table: Tensor

    def __init__(self, n_basis: int = 2, *, seed: int = 0) -> None:
        super().__init__()
        check_count("n_basis", n_basis, most=MOST_UNITS)
        check_count("seed", seed, least=0)
        self.n_basis, self.seed = n_basis, seed
        table = torch.rand(_TABLE_SIZE, generator=torch.Generator().manual_seed(seed), device="cpu")
        self.register_buffer("_table", 0.1 + 0.9 * table, persistent=False)

    def _arguments(self) -> dict[str, Any]:
        return {"n_basis": self.n_basis, "seed": self.seed}

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        # The factors model each bin at unit power, so they stay valid when a rule rescales it.
        level = grid.mean(power) + 1e-10
        power = power / level
        spectra, activations = state or self._start(power)

        weights = _inverse_variance(spectra, activations)
        rise = matmul(power * weights.square(), activations.mT)
        fall = matmul(grid.masked(weights), activations.mT)
        spectra = (spectra * (rise / fall).clamp_min(_FLOOR).sqrt()).clamp_min(_FLOOR)

        weights = _inverse_variance(spectra, activations)
        rise, fall = matmul(spectra.mT, power * weights.square()), matmul(spectra.mT, weights)
        activations = (activations * (rise / fall).clamp_min(_FLOOR).sqrt()).clamp_min(_FLOOR)
        return _inverse_variance(spectra, activations) / level, (spectra, activations)

    def _start(self, power: Tensor) -> State:
        batch, n_src, n_bins, _ = power.shape
        index = torch.arange(n_src * n_bins * self.n_basis, device=power.device) % _TABLE_SIZE
        spectra = self._table.to(power)[index].view(n_src, n_bins, self.n_basis) / self.n_basis
        activations = power.mean(-2, keepdim=True) + _FLOOR
        return spectra.expand(batch, -1, -1, -1), activations.expand(-1, -1, self.n_basis, -1)

    def extra_repr(self) -> str:
        return f"n_basis={self.n_basis}, seed={self.seed}"


def _inverse_variance(spectra: Tensor, activations: Tensor) -> Tensor:
    return (matmul(spectra, activations) + _FLOOR).reciprocal()
