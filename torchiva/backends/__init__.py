"""Chooses the backend for a call, and runs the loop on its engine."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..analysis.activity import without_pauses
from ..checks import holds_values
from ..core import loop
from ..core.engine import Engine
from ..core.loop import Plan, Result, must_become_unitary
from ..linalg import LAPACK, SWEEPS
from ..priors import Gauss, GeneralizedGauss, Laplace
from ..priors.grid import Grid
from . import native
from .native.engine import NEEDS_GRADIENT, NativeDeclined
from .reference import DirectEngine
from .tensor import OuterProductEngine

BACKENDS = ("auto", "native", "tensor", "reference")

# Outer products grow with the square of the microphones; past this they outweigh their gain.
_MOST_OUTER_PRODUCT_MICS = 8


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


def solve(
    mixture: Tensor, grid: Grid, plan: Plan, backend: str, init: Tensor | None, keep: bool
) -> Result:
    """Separate a batch ``(B, M, F, T)``. ``init`` is an earlier result's ``separating``."""
    if backend == "native" and init is None and _kernel_runs_alone(plan):
        return _solve_in_kernel(mixture, grid, plan, keep)
    engine = _engine_for(mixture, grid, plan, backend)
    return loop.run(engine, grid, plan, init, keep, mixture if plan.skip_pauses else None)


def cost_curve(
    mixture: Tensor, grid: Grid, plan: Plan, backend: str, history: list[Sequence[Tensor]]
) -> Tensor:
    """The cost along the path of a finished solve, ``(B, iterations)``."""
    return loop.cost_curve(_engine_for(mixture, grid, plan, backend), grid, plan, history)


def _engine_for(mixture: Tensor, grid: Grid, plan: Plan, backend: str) -> Engine:
    fitted = without_pauses(mixture, grid) if plan.skip_pauses else mixture
    return make_engine(backend, fitted, grid)


def _kernel_runs_alone(plan: Plan) -> bool:
    """Whether the kernel can run the whole plan without coming back to Python."""
    return not (plan.sort or plan.skip_pauses) and all(
        type(stage.prior) in (Laplace, Gauss, GeneralizedGauss)
        and stage.tol is None
        and not stage.repair
        and not must_become_unitary(plan, index, warm=False)
        for index, stage in enumerate(plan.stages)
    )


def _solve_in_kernel(mixture: Tensor, grid: Grid, plan: Plan, keep: bool) -> Result:
    stages: list[Any] = list(plan.stages)
    steps = [
        (s.update, s.n_iter, s.prior._gain(grid.n_bins), s.prior.exponent, s.normalize)
        for s in stages
    ]
    sources, demixing, separating, mixing, path = native.solve(
        mixture,
        grid.lengths,
        steps,
        n_src=plan.n_src,
        ref_mic=plan.ref_mic,
        start=plan.start,
        keep=keep,
    )
    counts = [stage.n_iter for stage in stages]
    history = [part.unbind() for part in path.split(counts)] if keep else []
    return Result(sources, demixing, separating, mixing, list(history), list(counts))
