"""The reference backend: the formulas as the paper writes them, on the whitened spectra."""

import torch
from torch import Tensor

from ...linalg import (
    Solvers,
    identity_like,
    matmul,
    product,
    pseudo_inverse,
    squared_magnitude,
    trace,
    unit_rows,
)
from ...linalg.basics import TINY
from ...priors.base import State
from ...priors.grid import Grid
from ..core.repair import repair_order
from ..core.updates import RULES, by_source, fixed_point, quadratic_form
from ..core.whitening import Whitening


class DirectEngine:
    """An :class:`Engine` that keeps z. The tensor backend builds on it, with other ``solvers``."""

    def __init__(self, mixture: Tensor, grid: Grid, mask: Tensor | None, solvers: Solvers) -> None:
        self.grid, self.solvers = grid, solvers
        self._mixture = grid.masked(mixture.transpose(1, 2)).contiguous()
        fitted = self._mixture if mask is None else self._mixture * mask
        self._frames = mixture.shape[-1] if grid.lengths is None else grid.lengths.view(-1, 1, 1, 1)
        self._whitening = Whitening(fitted, self._frames, solvers)
        self._whitened = self._whitening.whitened
        self.colouring = self._whitening.inverse

    @property
    def components(self) -> Tensor:
        return self._whitening.components()

    def estimates(self, demixing: Tensor) -> Tensor:
        return matmul(demixing, self._whitened).transpose(1, 2)

    def power(self, demixing: Tensor, band: int | None) -> Tensor:
        return self.grid.pool(squared_magnitude(self.estimates(demixing)), band)

    def weigh(self, prior: object, demixing: Tensor, grid: Grid, state: State) -> None:
        return None

    def repair_order(self, demixing: Tensor, grid: Grid) -> Tensor:
        return repair_order(self, demixing, grid)

    def weighted_sums(self, weights: Tensor, band: int | None) -> Tensor:
        """``Σ weight z zᴴ`` over frames for each source, ``(N, B, F, M, M)``."""
        each = self.grid.spread(weights, band).unsqueeze(-2).unbind(1)
        return torch.stack([matmul(self._whitened * w, self._whitened.mH) for w in each])

    def update(
        self,
        demixing: Tensor,
        weights: Tensor,
        band: int | None,
        rule: str,
        *,
        then: str | None = None,
        settled: Tensor | None = None,
        slope: Tensor | None = None,
        normalize: bool = False,
    ) -> Tensor:
        weighted = self._covariances(weights, band)

        def updated(name: str) -> Tensor:
            covariances = self._regularised(weighted, name)
            if name == "fixed_point":
                shift = self._fixed_point_shift(demixing, weights, band, slope)
                return fixed_point(demixing, covariances, self.solvers, shift)
            result = RULES[name](demixing, covariances, self.solvers)
            return unit_rows(result) if normalize else result

        if settled is None:
            return updated(rule)
        otherwise = demixing if then is None else updated(then)
        return torch.where(settled.view(-1, 1, 1, 1), otherwise, updated(rule))

    def invert(self, demixing: Tensor, ref_mic: int) -> tuple[Tensor, Tensor, Tensor]:
        separating = product(demixing, self._whitening.matrix)
        mixing = product(self.colouring, pseudo_inverse(demixing))
        projected = mixing[..., ref_mic, :, None] * separating
        n_src, n_mics = demixing.shape[-2:]
        if n_src == n_mics:
            # Share out the rounding error, so that the sources add up to the reference.
            missing = identity_like(demixing)[ref_mic] - projected.sum(-2, keepdim=True)
            projected = projected + missing / n_src
        return separating, mixing, projected

    def apply(self, demixing: Tensor) -> Tensor:
        return matmul(demixing, self._mixture).transpose(1, 2)

    def _covariances(self, weights: Tensor, band: int | None) -> Tensor:
        return self.weighted_sums(self.grid.masked(weights) / self._frames, band)

    def _regularised(self, covariances: Tensor, rule: str) -> Tensor:
        """Make every V positive definite, and dead directions unattractive to live sources.

        Those are the first ones. On dual mono all tie, and rounding noise would choose in each bin.
        """
        # The filling must follow V's scale in backward too, or dual mono's gradient explodes.
        size = trace(covariances)
        loading = torch.where(size > TINY, 4 * torch.finfo(size.dtype).eps * size, 1)
        dead = self._whitening.dead
        sources = torch.arange(size.shape[0], device=size.device).view(-1, 1, 1, 1, 1)
        is_live = sources + 0.5 < dead.shape[-1] - trace(dead.detach())
        if rule == "evd":  # Each source chooses alone, by its own eigenvalues.
            filling = 2 * size.detach() * is_live
        else:
            filling = torch.where(is_live, size.amin(0), size.amin(0) / 2)
        covariances = covariances + dead * filling
        covariances.diagonal(dim1=-2, dim2=-1).add_(loading.detach()[..., 0])
        return covariances

    def _fixed_point_shift(
        self, demixing: Tensor, weights: Tensor, band: int | None, slope: Tensor | None
    ) -> Tensor:
        shift = self.grid.spread(self.grid.mean(weights), band).transpose(1, 2)
        if slope is None:
            return shift
        curvature = quadratic_form(by_source(demixing), self._covariances(slope, None))
        return shift + curvature[..., 0].movedim(0, -2)
