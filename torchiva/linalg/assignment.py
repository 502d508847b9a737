"""The linear assignment problem, for batches of small matrices and without host reads."""

from itertools import permutations

import torch
from torch import Tensor

from .basics import identity_like
from .precision import matmul

MARGIN = 1e-6  # A swap must beat rounding noise, which is all that silent or dead bins hold.
_MOST_SOURCES_TO_TRY_ALL = 4


def best_match(scores: Tensor) -> Tensor:
    """The permutation matrix with the highest sum of ``scores`` ``(..., N, N)``.

    Up to four rows every order is tried; above that the match is greedy.
    """
    size = scores.shape[-1]
    identity = identity_like(scores)
    scores = scores.nan_to_num() + MARGIN * identity
    if size > _MOST_SOURCES_TO_TRY_ALL:
        return _greedy_match(scores)
    rows = identity.unbind()
    matches = torch.stack([rows[k] for order in permutations(range(size)) for k in order])
    matches = matches.view(-1, size, size)
    totals = matmul(scores.reshape(-1, size * size), matches.flatten(1).mT)
    return matches.index_select(0, totals.argmax(-1)).view(scores.shape)


def _greedy_match(scores: Tensor) -> Tensor:
    size = scores.shape[-1]
    index = torch.arange(size, device=scores.device)
    match = torch.zeros_like(scores)
    for _ in range(size):
        best = scores.flatten(-2).argmax(-1)[..., None, None]
        source, row = index.unsqueeze(-1) == best // size, index == best % size
        match = match + (source & row)
        scores = scores.masked_fill(source | row, -torch.inf)
    return match
