"""The linear assignment problem, for batches of small matrices and without host reads."""

from itertools import permutations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .basics import identity_like
from .precision import matmul

MARGIN = 1e-6  # A swap must beat rounding noise, which is all that silent or dead bins hold.
_MOST_SOURCES_TO_TRY_ALL = 4


def best_match(scores: Tensor) -> Tensor:
    """The permutation matrix with the highest sum of ``scores`` ``(..., N, N)``, for any N."""
    size, identity = scores.shape[-1], identity_like(scores)
    scores = scores.nan_to_num() + MARGIN * identity
    if size <= _MOST_SOURCES_TO_TRY_ALL:
        return _try_all(scores, identity)
    first = size - _MOST_SOURCES_TO_TRY_ALL
    order = _try_all(scores[..., first:, first:], identity[first:, first:]).argmax(-2)
    for k in reversed(range(first)):
        order = _augment(scores[..., k:, k:], order)
    return identity[order].mT


def _try_all(scores: Tensor, identity: Tensor) -> Tensor:
    size, rows = len(identity), identity.unbind()
    matches = torch.stack([rows[k] for order in permutations(range(size)) for k in order])
    matches = matches.view(-1, size, size)
    totals = matmul(scores.reshape(-1, size * size), matches.flatten(1).mT)
    return matches.index_select(0, totals.argmax(-1)).view(scores.shape)


def _augment(scores: Tensor, order: Tensor) -> Tensor:
    """Each column's row ``(..., N)``, from the best ``order`` without row and column 0.

    Bellman-Ford finds the best augmenting path. ``orders[..., i, :]`` is the best order so far that
    gives column i to row 0, and ``totals[..., i, j]`` is its sum once columns i and j swap rows.
    """
    scores = scores - scores[..., :1, :]  # Row 0 then scores nothing, wherever it goes.
    orders = pad(order + 1, (1, 0)).unsqueeze(-2).expand_as(scores)
    parents, own = torch.zeros_like(orders), identity_like(orders).bool()
    for _ in range(scores.shape[-1] - 1):
        orders = orders.gather(-2, parents)
        displaced = orders.diagonal(0, -2, -1).unsqueeze(-1)
        orders = orders.scatter(-1, parents[..., :1], displaced).masked_fill(own, 0)
        held = scores.gather(-2, orders)
        totals = held.sum(-1, keepdim=True) - held + scores.mT.gather(-1, orders)
        parents = totals.max(-2).indices.unsqueeze(-1).expand_as(orders)
    best = held.sum(-1, keepdim=True).argmax(-2, keepdim=True)
    return orders.gather(-2, best.expand_as(orders))[..., 0, :]
