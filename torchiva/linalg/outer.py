"""Outer products of complex vectors, with backward passes that need no large temporaries."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .precision import matmul


def gram(rows: Tensor) -> Tensor:
    """``A Aᴴ``. Its second factor's gradient mirrors the first's, so only one is worked out."""
    if not rows.requires_grad:
        return matmul(rows, rows.mH)
    product = matmul(rows, rows.detach().mH)
    return product + (product - product.detach()).mH


def packed_outer(vectors: Tensor, dim: int) -> Tensor:
    """``Re v vᴴ + Im v vᴴ`` for vectors along ``dim`` ≥ 0, which becomes two dimensions."""
    return _PackedOuter.apply(vectors.resolve_conj(), dim)


class _PackedOuter(Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, dim: int) -> Tensor:
        real, imag = (part.contiguous() for part in torch.view_as_real(vectors).unbind(-1))
        plus, minus = imag + real, imag - real
        ctx.save_for_backward(plus, minus)
        ctx.dim = dim
        packed = plus.unsqueeze(dim + 1) * real.unsqueeze(dim)
        return packed.addcmul_(minus.unsqueeze(dim + 1), imag.unsqueeze(dim))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        grad, dim = grad.contiguous(), ctx.dim
        saved = ctx.saved_tensors
        real, imag = (torch.zeros_like(part) for part in saved)
        for k in range(grad.shape[dim]):
            row, column = grad.select(dim, k), grad.select(dim + 1, k)
            plus, minus = (part.narrow(dim, k, 1) for part in saved)
            real.addcmul_(row, plus).addcmul_(column, minus, value=-1)
            imag.addcmul_(column, plus).addcmul_(row, minus)
        return torch.complex(real, imag), None
