"""Engines hold a batch's whitened data and do the work on it that the solver's loop asks for.

Shapes: B items, M microphones, N sources, F bins, T frames. ``demixing`` is ``(B, F, N, M)``
and acts on the whitened data, except in ``apply``.
"""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .grid import Grid
from .linalg import (
    Reused,
    Solvers,
    combine,
    identity_like,
    matmul,
    matrix_first,
    matrix_last,
    packed_outer,
    product,
    pseudo_inverse,
    squared_magnitude,
    trace,
    unit_rows,
)
from .linalg.basics import TINY
from .updates import RULES, by_source, fixed_point, quadratic_form
from .whitening import Whitening

BAND = 16
"""Engines work on single bins, on bands of this many bins, or on all bins at once (None)."""


class Engine(Protocol):
    """What the loop needs from a backend. The native kernel's engine has the same shape."""

    @property
    def colouring(self) -> Tensor:
        """Q⁻¹ ``(B, F, M, M)``: from whitened channels to microphones, at unit mean power."""

    @property
    def components(self) -> Tensor:
        """The microphones' principal directions in columns, weakest first, ``(B, F, M, M)``."""

    def estimates(self, demixing: Tensor, /) -> Tensor:
        """The current sources ``(B, N, F, T)``."""

    def power(self, demixing: Tensor, band: int | None, /) -> Tensor:
        """The current sources' mean power in each band, ``(B, N, bands, T)``."""

    def update(
        self,
        demixing: Tensor,
        weights: Tensor,
        band: int | None,
        rule: str,
        /,
        *,
        then: str | None = None,
        settled: Tensor | None = None,
        slope: Tensor | None = None,
        normalize: bool = False,
    ) -> Tensor:
        """One update from ``weights`` ``(B, N, bands, T)``.

        Items marked in ``settled`` ``(B,)`` take the rule ``then`` instead, or stay as they are.
        ``slope`` ``(B, N, 1, T)`` is the weights' derivative by the frame's energy.
        """

    def invert(self, demixing: Tensor, ref_mic: int, /) -> tuple[Tensor, Tensor, Tensor]:
        """W Q, its inverse ``(B, F, M, N)``, and W Q back-projected on to ``ref_mic``."""

    def apply(self, demixing: Tensor, other: Tensor | None = None, /) -> Tensor:
        """Filter the raw mixture, or an ``other`` of its shape and lengths: ``(B, N, F, T)``."""


class DirectEngine:
    """The formulas as the paper writes them, on the whitened spectra themselves."""

    def __init__(self, mixture: Tensor, grid: Grid, solvers: Solvers) -> None:
        self.grid, self.solvers = grid, solvers
        self._mixture = self._by_bin(mixture)
        self._frames = mixture.shape[-1] if grid.lengths is None else grid.lengths.view(-1, 1, 1, 1)
        self._whitening = Whitening(self._mixture, self._frames, solvers)
        self._whitened = self._whitening.whitened
        self.colouring = self._whitening.inverse

    @property
    def components(self) -> Tensor:
        return self._whitening.components()

    def estimates(self, demixing: Tensor) -> Tensor:
        return matmul(demixing, self._whitened).transpose(1, 2)

    def power(self, demixing: Tensor, band: int | None) -> Tensor:
        return self.grid.pool(squared_magnitude(self.estimates(demixing)), band)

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
        covariances = self._regularised(self._covariances(weights, band))

        def updated(name: str) -> Tensor:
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
        spreading = product(self.colouring, pseudo_inverse(demixing))
        projected = spreading[..., ref_mic, :, None] * separating
        n_src, n_mics = demixing.shape[-2:]
        if n_src == n_mics:
            # Share out the rounding error, so that the sources add up to the reference.
            missing = identity_like(demixing)[ref_mic] - projected.sum(-2, keepdim=True)
            projected = projected + missing / n_src
        return separating, spreading, projected

    def apply(self, demixing: Tensor, other: Tensor | None = None) -> Tensor:
        mixture = self._mixture if other is None else self._by_bin(other)
        return matmul(demixing, mixture).transpose(1, 2)

    def _by_bin(self, mixture: Tensor) -> Tensor:
        return self.grid.masked(mixture.transpose(1, 2)).contiguous()

    def _covariances(self, weights: Tensor, band: int | None) -> Tensor:
        return self.weighted_sums(self.grid.masked(weights) / self._frames, band)

    def _regularised(self, covariances: Tensor) -> Tensor:
        """Make every V positive definite, and dead directions unattractive to live sources."""
        # The filling must follow V's scale in backward too, or dual mono's gradient explodes.
        size = trace(covariances)
        loading = torch.where(size > TINY, 4 * torch.finfo(size.dtype).eps * size, 1)
        covariances = covariances + self._whitening.dead * size.amin(0)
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


class OuterProductEngine(DirectEngine):
    """Keeps z zᴴ, so that all covariances are one real matrix product and all powers another.

    A Hermitian matrix packs into a real one as the sum of its real part, which is symmetric,
    and its imaginary part, which is antisymmetric. That takes M / 2 times the input's memory.
    """

    def __init__(self, mixture: Tensor, grid: Grid, solvers: Solvers) -> None:
        super().__init__(mixture, grid, solvers)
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
        return self._outer.view(len(self._outer), self._n_bands(band), -1, self._outer.shape[-1])
