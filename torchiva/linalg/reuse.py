"""Products with one large matrix that is used again and again.

Each product with a thin matrix adds a term of low rank to the large one's gradient. Autograd
would write out every term in full and add them up, which takes longer than all other products
together. Here a product hands back only the two thin factors of its term, as the "gradient" of
a placeholder, and the placeholders' common parent multiplies them all at once.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .precision import matmul

_PLACEHOLDERS = 32  # The most terms that wait for one product, which bounds their memory.


class Reused:
    """A real matrix ``(..., rows, columns)``, for products with matrices of one thin width."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix
        self._placeholders: list[Tensor] = []

    def combine(self, thin: Tensor, dim: int) -> Tensor:
        """As :func:`combine`."""
        matrix = self._matrix
        # A compiler cannot follow the placeholders, and fuses the additions anyway.
        if torch.compiler.is_compiling() or not (matrix.requires_grad and torch.is_grad_enabled()):
            return combine(matrix, thin, dim)
        if not self._placeholders:
            self._placeholders = list(_Collect.apply(matrix, thin.shape[-2]))
        return _Combine.apply(matrix.detach(), thin, dim, self._placeholders.pop())


def combine(matrix: Tensor, thin: Tensor, dim: int) -> Tensor:
    """Sums of the rows (``dim=-2``) or columns (``dim=-1``), one for each row of ``thin``."""
    # BLAS is several times slower in every other arrangement.
    return matmul(thin, matrix) if dim == -2 else matmul(matrix, thin.contiguous().mT).mT


class _Combine(Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, thin: Tensor, dim: int, placeholder: Tensor) -> Tensor:
        ctx.save_for_backward(matrix, thin)
        ctx.dim = dim
        return combine(matrix, thin, dim)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None, None, Tensor]:
        matrix, thin = ctx.saved_tensors
        other_dim, factors = (-1, [thin, grad]) if ctx.dim == -2 else (-2, [grad, thin])
        grad_thin = combine(matrix, grad, other_dim) if ctx.needs_input_grad[1] else None
        return None, grad_thin, None, torch.cat(factors, dim=-1)


class _Collect(Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, width: int) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.sizes = matrix.shape[-2:]
        zero, shape = matrix.new_zeros(()), (*matrix.shape[:-2], width, sum(ctx.sizes))
        return tuple(zero.expand(shape) for _ in range(_PLACEHOLDERS))

    @staticmethod
    def backward(ctx: Any, *terms: Tensor | None) -> tuple[Tensor | None, None]:
        pairs = [term.split(ctx.sizes, dim=-1) for term in terms if term is not None]
        if not pairs:
            return None, None
        left, right = (torch.cat(factors, dim=-2) for factors in zip(*pairs, strict=True))
        return matmul(left.mT, right), None
