"""Weights that say which source dominates, and not how loud the mixture is."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..base.checks import check_prior
from ..base.names import public
from ..base.pickling import Portable
from ..linalg import squared_magnitude
from ..linalg.basics import TINY, channel_sums
from .classical import Laplace
from .grid import DEFAULT_SAMPLE_RATE, Grid

SILENCE = 1e-6  # Of a source's mean power. It keeps a silent source's scale finite.


@public("torchiva.priors")
class Relative(Portable):
    """Makes a prior's weights relative, which is what FasterIVA's rule needs.

    Ordinary weights all follow the mixture's loudness, so the sources' smallest eigenvectors are
    nearly parallel. Here each source's weights are scaled to ``mean(weight · power) = 1`` and then
    divided by their sum over the sources. The weighted covariances then add up to the identity,
    and with two sources the eigenvectors are orthogonal.

    With fewer sources than microphones the weights stay as they are, because they must then also
    tell the sources from the background, by their loudness.

    Args:
        prior: Any prior, as in :class:`Stage`. None is ``Laplace()``.

    Example:
        >>> weights = Relative(Laplace())(torch.randn(3, 513, 100, dtype=torch.complex64))
        >>> torch.allclose(weights.sum(0), torch.ones(1, 100))
        True
    """

    def __init__(self, prior: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        self.prior = Laplace() if prior is None else prior
        check_prior(self.prior)

    def forward(self, estimates: Tensor, lengths: Tensor | None = None, **options: Any) -> Tensor:
        """Weights that broadcast to the complex ``estimates`` ``(..., sources, freq, frames)``."""
        batch = estimates.reshape(-1, *estimates.shape[-3:])
        if lengths is not None:
            options["lengths"] = lengths = torch.as_tensor(lengths, device=batch.device).reshape(-1)
        weights, grid = self.prior(batch, **options), Grid.of(batch, lengths, DEFAULT_SAMPLE_RATE)
        power = squared_magnitude(grid.masked(batch))
        if weights.ndim > 1 and weights.shape[-2] > 1:
            band = getattr(self.prior, "band", 1)
            power = grid.spread(grid.pool(power, band), band)
        else:
            power = grid.pool(power, None)
        return relative(weights, power, grid).reshape(*estimates.shape[:-2], *power.shape[-2:])


def relative(weights: Tensor, power: Tensor, grid: Grid) -> Tensor:
    """For ``weights`` and the ``power`` of the same bands, ``(B, N, bands, T)``."""
    scaled = weights / (grid.mean(weights * (power + SILENCE)) + TINY)
    return scaled / (channel_sums(scaled) + TINY)


def can_be_relative(n_src: int, n_mics: int) -> bool:
    """With microphones to spare, weights must also tell the sources from the background."""
    return n_src == n_mics


def without_relative(prior: Any) -> Any:
    """The prior that ``prior`` makes relative, or else itself."""
    return without_relative(prior.prior) if isinstance(prior, Relative) else prior
