"""The blocks that the filters are learnt from."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Block(NamedTuple):
    spectra: Tensor
    """``(mics, frames, freq)``."""
    probe: Tensor
    """A few of the bins, which are enough to tell who is talking."""
    salient: bool
    """Whether it holds more speech than steady noise."""


class Memory:
    """Blocks, oldest first, and how alike their signatures are.

    Attributes:
        n_past: How many of the first blocks date from before the last move.
        products: The mean product of every two signatures, ``(blocks, blocks)``.
    """

    def __init__(self) -> None:
        self.n_past = 0
        self.products = torch.empty(0, 0, dtype=torch.float64, device="cpu")
        self._signatures = self.products
        self._blocks: list[Block] = []

    def __len__(self) -> int:
        return len(self._blocks)

    def add(self, block: Block, signature: Tensor) -> None:
        size = len(self)
        self._blocks.append(block)
        if size == len(self._signatures):
            self._grow(len(signature))
        self._signatures[size] = signature
        self.products = pad(self.products, (0, 1, 0, 1))
        row = self._signatures[: size + 1] @ signature / len(signature)
        self.products[size] = self.products[:, size] = row

    def keep(self, indices: Iterable[int]) -> None:
        """Forget all other blocks."""
        kept = sorted(indices)
        self.n_past = sum(index < self.n_past for index in kept)
        self._blocks = [self._blocks[index] for index in kept]
        self._signatures[: len(kept)] = self._signatures[kept]
        self.products = self.products[kept][:, kept]

    def spectra(self, start: int = 0) -> list[Tensor]:
        return [block.spectra for block in self._blocks[start:]]

    def probes(self, stop: int | None = None) -> Tensor:
        """The probes of the blocks before ``stop``, end to end, ``(mics, frames, bins)``."""
        return torch.cat([block.probe for block in self._blocks[:stop]], dim=1)

    def salient(self) -> list[bool]:
        return [block.salient for block in self._blocks]

    @torch.inference_mode(False)  # Or a later call outside that mode could not write to it.
    def _grow(self, width: int) -> None:
        spare = self._signatures.new_zeros(16, width)
        self._signatures = torch.cat([self._signatures.view(-1, width), spare])
