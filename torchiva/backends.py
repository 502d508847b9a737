"""Chooses the backend for a call, and builds its engine."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from . import native
from .checks import holds_values
from .engine import DirectEngine, Engine, OuterProductEngine
from .grid import Grid
from .linalg import LAPACK, SWEEPS

BACKENDS = ("auto", "native", "tensor", "reference")

# Outer products grow with the square of the microphones; past this they outweigh their gain.
_MOST_OUTER_PRODUCT_MICS = 8


class NativeDeclined(RuntimeError):
    """The native backend cannot serve this call."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"backend='native' cannot run: {reason}. Use backend='auto'.")


NEEDS_GRADIENT = "it has no gradients, and this call needs them unless under torch.no_grad()"


def choose_backend(wanted: str, mixture: Tensor, other_inputs: Iterable[Tensor]) -> str:
    """The backend to run. ``other_inputs`` are further tensors that may want a gradient."""
    if wanted in ("tensor", "reference"):
        return wanted
    reason = _why_not_native(mixture, other_inputs)
    if reason is None:
        return "native"
    if wanted == "native":
        raise NativeDeclined(reason)
    return torch_backend(mixture)


def torch_backend(mixture: Tensor) -> str:
    """The better of the two backends that are written in tensor operations."""
    large = mixture.shape[-3] > _MOST_OUTER_PRODUCT_MICS
    return "reference" if large and mixture.is_cpu and holds_values(mixture) else "tensor"


def _why_not_native(mixture: Tensor, other_inputs: Iterable[Tensor]) -> str | None:
    if not holds_values(mixture):
        return "it cannot be traced or compiled, and needs a tensor that holds data"
    if unpack_dual(mixture).tangent is not None:
        return NEEDS_GRADIENT
    if torch.is_grad_enabled() and any(x.requires_grad for x in (mixture, *other_inputs)):
        return NEEDS_GRADIENT
    return native.declines(mixture)


def make_engine(backend: str, mixture: Tensor, grid: Grid) -> Engine:
    """Whiten ``mixture`` ``(B, M, F, T)`` on the named backend."""
    if backend == "native":
        return native.NativeEngine(mixture, grid.lengths)
    if backend == "reference":
        return DirectEngine(mixture, grid, LAPACK)
    if mixture.shape[1] > _MOST_OUTER_PRODUCT_MICS:
        return DirectEngine(mixture, grid, SWEEPS)
    return OuterProductEngine(mixture, grid, SWEEPS)
