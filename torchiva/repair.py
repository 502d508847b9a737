"""Gives bins that went to the wrong source back to the right one."""

import torch
from torch import Tensor

from .engine import Engine
from .grid import Grid
from .linalg import matmul, squared_magnitude
from .linalg.basics import TINY


def repair(engine: Engine, demixing: Tensor, grid: Grid) -> Tensor:
    """Reorder the rows of ``demixing`` ``(B, F, N, M)`` in every bin."""
    with torch.no_grad():
        _, spreading, _ = engine.invert(demixing, 0)
        gains = squared_magnitude(spreading).sum(-2).transpose(1, 2).unsqueeze(-1)
        power = engine.power(demixing, 1) * gains
        share = power / (power.sum(1, keepdim=True) + TINY)
        share = grid.masked(share - grid.mean(share))
        centres = share.mean(2)
        scores = matmul(centres, share.flatten(1, 2).mT).unflatten(-1, share.shape[1:3])
        order = _assign(scores.permute(0, 3, 1, 2))
    return demixing.gather(-2, order.unsqueeze(-1).expand_as(demixing))


def _assign(scores: Tensor) -> Tensor:
    """Greedily match each row of ``(..., N, N)`` with a column, best scores first."""
    size = scores.shape[-1]
    index = torch.arange(size, device=scores.device)
    order, scores = index.expand(scores.shape[:-1]), scores.nan_to_num()
    for _ in range(size):
        best = scores.flatten(-2).argmax(-1, keepdim=True)
        row, column = index == best // size, index == best % size
        order = torch.where(row, best % size, order)
        scores = scores.masked_fill(row.unsqueeze(-1) | column.unsqueeze(-2), -torch.inf)
    return order
