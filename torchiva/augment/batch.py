"""A flat batch of clips, and the pieces in which its chosen items are worked on."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

# On a CPU, a piece of about this many samples keeps its spectra in the cache.
_PIECE_SAMPLES = 2**19


@dataclass(frozen=True)
class Batch:
    """``clips`` ``(B, mics, samples)`` in the caller's dtype, and ``lengths`` on the host."""

    clips: Tensor
    lengths: Tensor | None

    def __len__(self) -> int:
        return len(self.clips)

    def pieces(self, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Walk the items flagged in ``chosen`` ``(B,)``.

        Yields their indices on the host, then their float32 clips and lengths on the device.
        """
        items = chosen.nonzero()[:, 0]
        if len(items) == 0:
            return
        size = _PIECE_SAMPLES // self.clips[0].numel() if self.clips.is_cpu else len(items)
        for piece in items.split(max(size, 1)):
            lengths = None if self.lengths is None else self.lengths[piece].to(self.clips.device)
            yield piece, self.clips.index_select(0, piece.to(self.clips.device)).float(), lengths

    def at_least(self, n_samples: int) -> Tensor:
        """Which items have that many valid samples, ``(B,)``."""
        if self.lengths is None:
            return torch.full((len(self),), self.clips.shape[-1] >= n_samples, device="cpu")
        return self.lengths >= n_samples
