"""The base of priors that look at powers alone."""

import torch
from torch import Tensor, nn

from ..base.names import public
from ..linalg import squared_magnitude
from .grid import DEFAULT_SAMPLE_RATE, Grid

State = tuple[Tensor, ...]


@public("torchiva.priors")
class Prior(nn.Module):
    """A source model on powers, which spares the solver from forming the estimates.

    Any callable on the complex estimates can be a prior. Subclass this one for speed, or to
    carry state between iterations: set ``band`` and write :meth:`weigh`.

    Attributes:
        band: How many bins are averaged into each band that ``weigh`` sees. None is all of them.
            None, 1 and multiples of 16 are the fast ones.

    Example:
        >>> class Cauchy(Prior):
        ...     def weigh(self, power, grid, state):
        ...         return 1 / (power + 0.1), state
        >>> Cauchy()(torch.ones(2, 513, 100, dtype=torch.complex64)).shape
        torch.Size([2, 1, 100])
    """

    band: int | None = None

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        """Weights ``(batch, sources, bands or 1, frames)`` and the next iteration's state.

        Args:
            power: The mean power in each band, ``(batch, sources, bands, frames)``. It is of
                order one whatever the input's level, and zero in padded frames.
            grid: ``n_bins``, ``bin_hz``, the ``lengths`` and ``mask`` of valid frames, and
                ``mean(values)``, the mean over those frames.
            state: A tuple of tensors from the last iteration; empty in a stage's first.
        """
        raise NotImplementedError(f"{type(self).__name__} must define weigh(power, grid, state).")

    def contrast(self, power: Tensor, weights: Tensor, grid: Grid) -> Tensor:
        """Each frame's share of the cost, ``(batch, sources, 1, frames)``."""
        return gaussian_contrast(power, weights, grid.band_sizes(self.band, power))

    def forward(
        self,
        estimates: Tensor,
        lengths: Tensor | None = None,
        *,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
    ) -> Tensor:
        """Weights that broadcast to the complex ``estimates`` ``(..., sources, freq, frames)``."""
        batch = estimates.reshape(-1, *estimates.shape[-3:])
        if lengths is not None:
            lengths = torch.as_tensor(lengths, device=batch.device).reshape(-1)
        grid = Grid.of(batch, lengths, sample_rate)
        weights, _ = self.weigh(
            grid.pool(squared_magnitude(grid.masked(batch)), self.band), grid, ()
        )
        if weights.shape[-2] > 1:
            weights = grid.spread(weights, self.band)
        return weights.reshape(*estimates.shape[:-2], *weights.shape[-2:])


def floored(power: Tensor, grid: Grid) -> Tensor:
    """``power``, kept 60 dB below its mean over frames so that silence has a finite weight."""
    return torch.maximum(power, 1e-6 * grid.mean(power) + 1e-10)


def gaussian_contrast(power: Tensor, weights: Tensor, band_sizes: Tensor | int) -> Tensor:
    """Half the negative log-likelihood of each frame, with ``weights`` as inverse variances."""
    surprise = power * weights - weights.clamp_min(torch.finfo(weights.dtype).tiny).log()
    return 0.5 * (surprise * band_sizes).sum(-2, keepdim=True)
