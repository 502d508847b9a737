"""The random numbers of one call."""

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

_SEEDS = 2**62


class Dice:
    """Draws from ``generator``, or from torch's own for None. Results are on the host."""

    def __init__(self, generator: torch.Generator | None) -> None:
        worker = get_worker_info()
        if generator is not None and worker is not None:
            # Every worker of every epoch starts from the same copy of the generator. Only the
            # loader's seed tells them apart.
            drawn = torch.randint(_SEEDS, (), generator=generator, device=generator.device)
            generator = torch.Generator().manual_seed((int(drawn) + worker.seed) % _SEEDS)
        self._generator = generator

    def uniform(self, *shape: int) -> Tensor:
        """Values in [0, 1)."""
        device = "cpu" if self._generator is None else self._generator.device
        values = torch.rand(shape, generator=self._generator, dtype=torch.float32, device=device)
        return values.cpu()

    def chance(self, probability: float, count: int) -> Tensor:
        """``count`` flags, each true with ``probability``."""
        return self.uniform(count) < probability

    def order(self, *shape: int) -> Tensor:
        """Permutations along the last dimension."""
        return self.uniform(*shape).argsort(dim=-1, stable=True)
