"""Keeps the gradient finite however many iterations it passes through.

A bin that holds only rounding noise, as most do for a pure tone or a click, never converges, and
every iteration multiplies its gradient. So on its way back, no bin's gradient may grow past a
large multiple of the largest that the loss gave to any bin of that item. Sound stays far below.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

# An int, since torch.compile makes a float a symbol and then fails on its first use in backward.
_MOST_GROWTH = 10_000


class GradientLimiter:
    """Pass W ``(B, F, N, M)`` through one of these after every iteration of a solve."""

    def __init__(self) -> None:
        # Each item's limit travels back from iteration to iteration as this tensor's "gradient".
        self._carrier: Tensor | None = None

    def __call__(self, demixing: Tensor) -> tuple[Tensor, Tensor]:
        """W for the next iteration, and W for whatever else the loss may depend on."""
        if not demixing.requires_grad:
            return demixing, demixing
        onward, aside, self._carrier = _Limit.apply(demixing, self._carrier)
        return onward, aside


class _Limit(Function):
    @staticmethod
    def forward(ctx: Any, demixing: Tensor, carrier: Tensor | None) -> tuple[Tensor, ...]:
        ctx.is_first = carrier is None
        # Aliases and a carrier without values cost a GPU no launch, but a compiler wants copies.
        copy = Tensor.clone if torch.compiler.is_compiling() else Tensor.detach
        return copy(demixing), copy(demixing), demixing.real.new_empty(demixing.shape[0], 1, 1, 1)

    @staticmethod
    def backward(ctx: Any, onward: Tensor, aside: Tensor, limit: Tensor) -> tuple[Tensor, Any]:
        sizes = _sizes(onward)
        limit = torch.where(limit > 0, limit, _MOST_GROWTH * sizes.amax(1, keepdim=True))
        limit = torch.maximum(limit, _MOST_GROWTH * _sizes(aside).amax(1, keepdim=True))
        grad = torch.where(sizes > limit, onward * (limit / sizes), onward) + aside
        return grad, None if ctx.is_first else limit


def _sizes(matrices: Tensor) -> Tensor:
    """Each matrix's largest real or imaginary part, ``(B, F, 1, 1)``. Squares could overflow."""
    parts = torch.view_as_real(matrices.resolve_conj()).flatten(2)
    return parts.abs().amax(2)[..., None, None]
