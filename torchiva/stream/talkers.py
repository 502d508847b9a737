"""Works out who is heard where, from the outputs' power ``(sources, blocks, bins)``.

An output *leads* a block by as much as it holds more than an equal share of it.
"""

import torch
from torch import Tensor

from ..linalg import best_match, matmul, squared_magnitude
from ..linalg.basics import TINY
from .framing import BLOCK_FRAMES

# An output that holds only the echoes of another's talker stays below this lead.
_OWN_TALKER = 0.15
_CLEAR = 0.1
_OFTEN = 5


def block_power(sources: Tensor) -> Tensor:
    """The power of ``(sources, frames, bins)`` in each block."""
    return squared_magnitude(sources).unflatten(1, (-1, BLOCK_FRAMES)).sum(2)


def matching_order(before: Tensor, now: Tensor) -> Tensor:
    """The order of the outputs ``now`` that best continues those ``before``."""
    # A step aside changes the lower bins least; in the upper ones it can look like a swap.
    lower = slice(-(-before.shape[-1] // 2))
    before, now = (_above_equal_share(power[..., lower]).flatten(1) for power in (before, now))
    return best_match(matmul(before, now.mT)).argmax(-1)


def leads(power: Tensor) -> Tensor:
    """Every output's lead in every block, ``(sources, blocks)``."""
    # Bins count by amplitude: neither the loudest few nor the many that hold only noise decide.
    return _above_equal_share((power * (power.sum(0) + TINY).rsqrt()).sum(-1))


def all_are_heard(leads: Tensor) -> bool:
    """Whether every output holds a talker of its own."""
    return len(leads) == 1 or bool(_greatest(leads).min() > _OWN_TALKER)


def one_is_silent(leads: Tensor, n_last: int) -> bool:
    """Whether some output has often led clearly, but in none of the last ``n_last`` blocks."""
    clear = _clear(leads)
    return bool(((clear.sum(-1) >= _OFTEN) & ~clear[:, -n_last:].any(-1)).any())


def last_heard(leads: Tensor, count: int) -> set[int]:
    """``count`` blocks for each output that has clearly led any: the last such, then the best."""
    clear = _clear(leads)
    # Without the next best to fill up, a silent talker's blocks would dwindle with every fit.
    recency = torch.arange(1, leads.shape[-1] + 1, device=leads.device)
    ranks = torch.where(clear, recency, leads)[clear.any(-1)]
    return set(ranks.topk(min(count, len(recency))).indices.flatten().tolist())


def _clear(leads: Tensor) -> Tensor:
    return leads > (_greatest(leads) / 2).clamp_min(_CLEAR)


def _greatest(leads: Tensor) -> Tensor:
    """Over each output's two best blocks, so that no single one decides."""
    return leads.topk(min(2, leads.shape[-1])).values.mean(-1, keepdim=True)


def _above_equal_share(power: Tensor) -> Tensor:
    share = power / (power.sum(0) + TINY)
    return share - share.mean(0)
