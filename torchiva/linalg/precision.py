"""A matrix product that autocast and TF32 settings cannot lower.

It is an operator of its own so that this also holds in backward and in compiled graphs.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


class _FullPrecision:
    """Holds a process-wide precision switch at IEEE for as long as any thread is inside."""

    def __init__(self, switch: Any) -> None:
        self._switch = switch
        self._lock = threading.Lock()
        self._holders = 0
        self._lowered_to: str | None = None

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            self._holders += 1
            if self._switch.fp32_precision not in ("none", "ieee"):
                self._lowered_to = self._switch.fp32_precision
                self._switch.fp32_precision = "ieee"
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders and self._lowered_to:
                    self._switch.fp32_precision, self._lowered_to = self._lowered_to, None


_SWITCHES = {
    "cpu": _FullPrecision(torch.backends.mkldnn.matmul),  # type: ignore[attr-defined]
    "cuda": _FullPrecision(torch.backends.cuda.matmul),
}


def _for_blas(matrix: Tensor) -> Tensor:
    """Torch multiplies a batch one matrix at a time unless rows or columns are contiguous."""
    return matrix if matrix.is_contiguous() or matrix.mT.is_contiguous() else matrix.contiguous()


def _forward(a: Tensor, b: Tensor) -> Tensor:
    device = a.device.type
    lowered = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    with (
        torch.autocast(device, enabled=False) if lowered else nullcontext(),
        _SWITCHES[device].hold() if device in _SWITCHES else nullcontext(),
    ):
        return (_for_blas(a) @ _for_blas(b)).contiguous()


def _save_factors(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    a, b = inputs
    ctx.save_for_backward(a if b.requires_grad else None, b if a.requires_grad else None)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
    a, b = ctx.saved_tensors
    grad, grad_a, grad_b = _for_blas(grad), None, None
    # BLAS is many times slower when the larger factor is the transposed one.
    if b is not None:
        grad_a = matmul(b, grad.mH).mH if min(b.shape[-2:]) > grad.shape[-2] else matmul(grad, b.mH)
    if a is not None:
        grad_b = matmul(grad.mH, a).mH if min(a.shape[-2:]) > grad.shape[-1] else matmul(a.mH, grad)
    return grad_a, grad_b


# torch.library.custom_op would import the compiler on first use, which takes seconds.
_LIBRARY = torch.library.Library("torchiva", "DEF")
_LIBRARY.define("matmul(Tensor a, Tensor b) -> Tensor")
_LIBRARY.impl("matmul", _forward, "CompositeExplicitAutograd")
torch.library.register_fake("torchiva::matmul", _forward)
torch.library.register_autograd("torchiva::matmul", _backward, setup_context=_save_factors)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for ``(..., n, k)`` and ``(..., k, m)``, in the full precision of their dtype."""
    if a.requires_grad or b.requires_grad or torch.compiler.is_compiling():
        return torch.ops.torchiva.matmul(a, b)
    return _forward(a, b)  # The operator's dispatch takes longer than a small product.
