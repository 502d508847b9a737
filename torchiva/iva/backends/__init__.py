"""Chooses the backend for a call, and runs the loop on its engine."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ...base.checks import holds_values
from ...linalg import LAPACK, SWEEPS
from ...priors.grid import Grid
from ..core import loop
from ..core.engine import Engine
from ..core.loop import Engines, LoopResult, Plan
from ..core.pauses import frames_to_fit
from ..core.reduction import ReducedEngine, n_beams
from ..core.side_inputs import SideInputs
from . import cuda, native
from .native.engine import needs_gradient
from .reference import DirectEngine
from .self_check import require_agreement, require_regression_agreement
from .tensor import OuterProductEngine

# Outer products grow with the square of the microphones; past this they outweigh their gain.
_MOST_OUTER_PRODUCT_MICS = 8


def choose_backend(wanted: str, mixture: Tensor) -> str:
    """The backend to run. One that is named either serves or raises."""
    if wanted in ("tensor", "reference"):
        return wanted
    # "auto" leaves out the device's kernels until they have run on a GPU.
    kernel = "cuda" if wanted == "cuda" else "native"
    reason = _why_not(kernel, mixture)
    if reason is None:
        if kernel == "cuda":
            require_agreement(make_engine, mixture, backward=False)
        return kernel
    if wanted == kernel:
        raise RuntimeError(f"backend='{kernel}' cannot run: {reason}. Use backend='auto'.")
    large = mixture.shape[-3] > _MOST_OUTER_PRODUCT_MICS
    return "reference" if large and mixture.is_cpu and holds_values(mixture) else "tensor"


def choose_regression_backend(
    wanted: str, regression: type, spectra: Tensor, side: Tensor | None
) -> str:
    """The same for a ``regression``. What the device's kernels decline runs on tensors."""
    if wanted != "cuda":
        return choose_backend(wanted, spectra)
    if _why_no_kernel(spectra) or cuda.declines_regression(spectra):
        return "tensor"
    require_regression_agreement(regression, spectra.device, needs_gradient(spectra, side))
    return "cuda"


def _why_not(kernel: str, mixture: Tensor) -> str | None:
    declines = cuda.declines if kernel == "cuda" else native.declines
    return _why_no_kernel(mixture) or declines(mixture)


def _why_no_kernel(mixture: Tensor) -> str | None:
    if not holds_values(mixture):
        return "it cannot be exported or traced, and needs a tensor that holds data"
    if unpack_dual(mixture).tangent is not None:
        return "it has no forward-mode derivatives"
    return None


def make_engine(backend: str, mixture: Tensor, grid: Grid, mask: Tensor | None = None) -> Engine:
    """Whiten ``mixture`` ``(B, M, F, T)`` on the named backend, without the frames off ``mask``."""
    if backend == "native":
        return native.NativeEngine(mixture, grid.lengths, mask)
    if backend == "cuda":
        return cuda.CudaEngine(mixture, grid.lengths, mask)
    if backend == "reference":
        return DirectEngine(mixture, grid, mask, LAPACK)
    if mixture.shape[1] > _MOST_OUTER_PRODUCT_MICS:
        return DirectEngine(mixture, grid, mask, SWEEPS)
    return OuterProductEngine(mixture, grid, mask, SWEEPS)


def solve(
    mixture: Tensor, grid: Grid, plan: Plan, backend: str, side: SideInputs | None, keep: bool
) -> LoopResult:
    """Separate a batch ``(B, M, F, T)``."""
    # The kernel's fused call is differentiable through its sources alone, and on all bins.
    stepwise = side is not None or (needs_gradient(mixture) and (keep or plan.stride(grid) > 1))
    solved = as_solved(mixture, plan.n_src)
    if backend == "native" and not stepwise and solved is mixture and native.runs_whole(plan):
        return native.solve(mixture, grid, _mask(mixture, grid, plan), plan, keep)
    engines = engines_for(partial(make_engine, backend), mixture, grid, plan)
    result = loop.run(engines, grid, plan, side, keep)
    # Only the result tells: it may be a prior or a side input that needs gradients.
    if backend == "cuda" and result.sources.requires_grad:
        require_agreement(make_engine, solved, backward=True)
    return result


def cost_curve(
    mixture: Tensor,
    grid: Grid,
    plan: Plan,
    backend: str,
    history: list[Sequence[Tensor]],
    context: Any = None,
) -> Tensor:
    """The cost along the path of a finished solve, ``(B, iterations)``."""
    backend = backend if holds_values(mixture) else "tensor"
    engines = engines_for(partial(make_engine, backend), mixture, grid, plan)
    return loop.cost_curve(engines, grid, plan, history, context)


def as_solved(mixture: Tensor, n_src: int | None) -> Tensor:
    """A view of ``(..., M, F, T)`` with as many channels as a backend will be given."""
    count = n_beams(mixture.shape[-3], n_src)
    return mixture if count == mixture.shape[-3] else mixture[..., :count, :, :]


def engines_for(make: Callable[..., Engine], mixture: Tensor, grid: Grid, plan: Plan) -> Engines:
    """``make`` is :func:`make_engine` for one backend."""
    mask, count = _mask(mixture, grid, plan), n_beams(mixture.shape[1], plan.n_src)

    def engine(subset: Grid) -> Engine:
        bins, on_bins = subset.bins_of(mixture), partial(make, grid=subset, mask=mask)
        if count == mixture.shape[1]:
            return on_bins(bins)
        return ReducedEngine(on_bins, bins, subset, mask, count)

    return engine


def _mask(mixture: Tensor, grid: Grid, plan: Plan) -> Tensor | None:
    return frames_to_fit(mixture, grid) if plan.skip_pauses else None
