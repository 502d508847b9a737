"""Priors whose weight is a power of the frame's energy."""

from torch import Tensor

from ..base.checks import check_positive
from ..base.names import public
from ..base.pickling import Portable
from .base import Prior, State, floored
from .grid import Grid


class PowerLaw(Portable, Prior):
    """Weights ``gain · p^exponent``, with p a frame's mean power over frequency."""

    exponent: float

    def _gain(self, n_bins: int) -> float:
        return 1.0

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        return floored(power, grid).pow(self.exponent) * self._gain(grid.n_bins), state

    def contrast(self, power: Tensor, weights: Tensor, grid: Grid) -> Tensor:
        if self.exponent == -1:
            return super().contrast(power, weights, grid)
        return power * weights * (grid.n_bins / (2 * self.exponent + 2))


def gain_of(prior: PowerLaw, n_bins: int) -> float:
    return prior._gain(n_bins)


def slope_of(prior: PowerLaw, power: Tensor, weights: Tensor, grid: Grid) -> Tensor:
    """The weights' derivative by the frame's energy, which the fixed-point rule needs."""
    return weights * (prior.exponent / grid.n_bins) / floored(power, grid)


@public("torchiva.priors")
class Laplace(PowerLaw):
    """The spherical Laplace model: the weight is 1/r, with r a frame's norm over frequency."""

    exponent = -0.5

    def _gain(self, n_bins: int) -> float:
        return float(n_bins**-0.5)


@public("torchiva.priors")
class Gauss(PowerLaw):
    """The time-varying Gaussian model: the weight is one over a frame's mean power."""

    exponent = -1.0


@public("torchiva.priors")
class GeneralizedGauss(PowerLaw):
    """The spherical generalised Gaussian model: the weight is proportional to r^(shape - 2).

    Args:
        shape: Between 0 and 2. At 1 it separates as ``Laplace``, and towards 0 as ``Gauss``.
    """

    def __init__(self, shape: float = 0.5) -> None:
        super().__init__()
        check_positive("shape", shape)
        if shape >= 2:
            raise ValueError(f"shape must be below 2, where sources are Gaussian, not {shape}.")
        self.exponent = shape / 2 - 1

    def extra_repr(self) -> str:
        return f"shape={2 * self.exponent + 2:g}"
