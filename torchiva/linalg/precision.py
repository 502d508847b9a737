"""A matrix product that autocast and TF32 settings cannot lower.

It is an operator of its own so that this also holds in backward and in compiled graphs.
"""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

# For each device, torch's precision switch and the types that it lowers, with their wider twins.
_LOWERED: dict[str, tuple[Any, dict[torch.dtype, torch.dtype]]] = {
    "cpu": (torch.backends.mkldnn.matmul, {torch.float32: torch.float64}),  # type: ignore[attr-defined]
    "cuda": (
        torch.backends.cuda.matmul,
        {torch.float32: torch.float64, torch.complex64: torch.complex128},
    ),
}


def _working_type(device: str, dtype: torch.dtype) -> torch.dtype:
    """Double precision where single is lowered. The switch is process-wide, so it is only read."""
    switch, wider = _LOWERED.get(device, (None, {}))
    if dtype in wider and switch.fp32_precision not in ("none", "ieee"):
        return wider[dtype]
    return dtype


def _for_blas(matrix: Tensor) -> Tensor:
    """Torch multiplies a batch one matrix at a time unless rows or columns are contiguous."""
    if not (matrix.is_cpu or matrix.is_cuda):
        matrix = matrix.resolve_conj()  # MPS is reported to ignore a lazy conjugate.
    return matrix if matrix.is_contiguous() or matrix.mT.is_contiguous() else matrix.contiguous()


def _forward(a: Tensor, b: Tensor) -> Tensor:
    device, dtype = a.device.type, a.dtype
    working = _working_type(device, dtype)
    if working != dtype:
        return _forward(a.to(working), b.to(working)).to(dtype)
    lowered = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    with torch.autocast(device, enabled=False) if lowered else nullcontext():
        return (_for_blas(a) @ _for_blas(b)).contiguous()


def _empty_product(a: Tensor, b: Tensor) -> Tensor:
    """For tracing. A real product would tie the graph to what it asks about sizes and strides."""
    if a.device != b.device:
        raise RuntimeError(f"Cannot multiply matrices on {a.device} and {b.device}. Move one.")
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return a.new_empty((*batch, a.shape[-2], b.shape[-1]))


def _save_factors(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    a, b = inputs
    ctx.save_for_backward(a if b.requires_grad else None, b if a.requires_grad else None)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
    a, b = ctx.saved_tensors
    grad_a = grad_b = None
    if not all(isinstance(size, int) for size in grad.shape):
        # Comparing symbolic sizes would tie the graph to the outcome.
        return None if b is None else matmul(grad, b.mH), None if a is None else matmul(a.mH, grad)
    grad = _for_blas(grad)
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
torch.library.register_fake("torchiva::matmul", _empty_product)
torch.library.register_autograd("torchiva::matmul", _backward, setup_context=_save_factors)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for ``(..., n, k)`` and ``(..., k, m)``, in the full precision of their dtype."""
    if a.requires_grad or b.requires_grad or torch.compiler.is_compiling():
        return torch.ops.torchiva.matmul(a, b)
    return _forward(a, b)  # The operator's dispatch takes longer than a small product.
