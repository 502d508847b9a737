"""A flat batch of clips, and the pieces in which its chosen items are worked on."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

# On a CPU, a piece of about this many samples keeps its spectra in the cache.
_PIECE_SAMPLES = 2**19

Items = slice | list[int]


@dataclass(frozen=True)
class Batch:
    """``clips`` ``(B, mics, samples)`` in the caller's dtype, and ``lengths`` on the host."""

    clips: Tensor
    lengths: Tensor | None

    def __len__(self) -> int:
        return len(self.clips)

    def pieces(self, chosen: Tensor) -> Iterator[tuple[Items, Tensor, Tensor | None]]:
        """Walk the items flagged in ``chosen`` ``(B,)``.

        Yields an index of a few of them, and their float32 clips and lengths on the device.
        """
        numbers = [number for number, flag in enumerate(chosen.tolist()) if flag]
        fitting = _PIECE_SAMPLES // self.clips.shape[1:].numel()
        size = max(fitting, 1) if self.clips.is_cpu else len(self)
        for start in range(0, len(numbers), size):
            piece = numbers[start : start + size]
            # A slice copies nothing.
            items = slice(piece[0], piece[-1] + 1) if piece[-1] - piece[0] < len(piece) else piece
            lengths = None if self.lengths is None else self.lengths[items].to(self.clips.device)
            yield items, self.clips[items].float(), lengths

    def at_least(self, n_samples: int) -> Tensor:
        """Which items have that many valid samples, ``(B,)``."""
        if self.lengths is None:
            return torch.full((len(self),), self.clips.shape[-1] >= n_samples, device="cpu")
        return self.lengths >= n_samples
