"""Few sources on many microphones: the solver runs on a few beams that hold most of the sound."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...base.checks import MAX_MICS, MAX_REDUCED_MICS
from ...base.limits import MOST_MICS
from ...linalg import (
    gram,
    gram_schmidt,
    identity_like,
    matmul,
    product,
    pseudo_inverse,
    squared_magnitude,
    trace,
)
from ...linalg.basics import TINY, index_select
from ...priors.grid import Grid
from .engine import Engine

_FEWEST_BEAMS = 8
_SILENCE = 1e-18  # Beside a peak of one. With TINY, the gradients would overflow.
_LOADING = 0.3  # Keeps each beam near its microphone, and so the beams apart.


def n_beams(n_mics: int, n_src: int | None) -> int:
    """How many channels the solver runs on."""
    if n_src is None or n_mics <= MOST_MICS or 2 * n_src > MOST_MICS:
        return n_mics
    return max(2 * n_src, _FEWEST_BEAMS)


def most_mics(n_src: int | None) -> int:
    """The largest array that a layer takes."""
    return MAX_MICS if n_beams(MAX_REDUCED_MICS, n_src) > MAX_MICS else MAX_REDUCED_MICS


class ReducedEngine:
    """An :class:`Engine` for ``(B, M, F, T)``, around one that ``make`` gives for K beams.

    The beams are one step of subspace iteration from K evenly spread microphones. Unlike
    eigenvectors, they have a smooth gradient, and change little from bin to bin. W is
    ``(B, F, N, K)``, and what faces the microphones has M in place of K.
    """

    def __init__(
        self,
        make: Callable[[Tensor], Engine],
        mixture: Tensor,
        grid: Grid,
        mask: Tensor | None,
        count: int,
    ) -> None:
        self._mixture = grid.masked(mixture).transpose(1, 2).contiguous()
        parts = torch.view_as_real(self._mixture.detach().resolve_conj())
        peak = torch.maximum(parts.amax((1, 2, 3, 4)), -parts.amin((1, 2, 3, 4)))
        gain = torch.where(peak > TINY, peak, 1).reciprocal().view(-1, 1, 1, 1)
        self._fitted = self._mixture * (gain if mask is None else gain * mask)
        self._beams = _beams(self._fitted, count)
        self._engine = make(matmul(self._beams, self._mixture).transpose(1, 2))

    def __getattr__(self, name: str) -> Any:
        """The steps on the whitened data are those of the engine within."""
        return getattr(self._engine, name)

    @property
    def colouring(self) -> Tensor:
        return product(self._beams.mH, self._engine.colouring)

    def invert(self, demixing: Tensor, ref_mic: int) -> tuple[Tensor, Tensor, Tensor]:
        separating = product(self._engine.invert(demixing, 0)[0], self._beams)
        # The beams miss a little of each source, so its images are fitted to the microphones.
        sources = matmul(separating, self._fitted)
        covariance = gram(sources)
        size = trace(covariance) + _SILENCE
        loaded = covariance / size + 8 * torch.finfo(size.dtype).eps * identity_like(covariance)
        mixing = product(matmul(self._fitted, sources.mH) / size, pseudo_inverse(loaded))
        return separating, mixing, mixing[..., ref_mic, :, None] * separating

    def apply(self, demixing: Tensor) -> Tensor:
        return matmul(demixing, self._mixture).transpose(1, 2)


def _beams(mixture: Tensor, count: int) -> Tensor:
    """Orthonormal rows ``(B, F, count, M)`` for ``mixture`` ``(B, F, M, T)``."""
    n_mics = mixture.shape[2]
    chosen = torch.arange(count, device=mixture.device) * n_mics // count
    rows = matmul(index_select(mixture.resolve_conj(), 2, chosen), mixture.mH)
    size = (squared_magnitude(rows).sum((2, 3), keepdim=True) + _SILENCE).rsqrt()
    single = index_select(torch.eye(n_mics, dtype=rows.dtype, device=rows.device), 0, chosen)
    return gram_schmidt(rows * size + _LOADING * single)
