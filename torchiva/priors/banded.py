"""A Gaussian prior whose variance also follows the neighbouring frequencies."""

from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..grid import Grid
from .base import Prior, State


class Banded(Prior):
    """The variance is half the frame's mean power and half a moving mean over frequency."""

    band = 16

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        local = avg_pool2d(power, (9, 1), stride=1, padding=(4, 0), count_include_pad=False)
        return (0.5 * (local + power.mean(-2, keepdim=True)) + 1e-3).reciprocal(), state
