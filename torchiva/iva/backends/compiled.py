"""The kernels under ``torch.compile``: a whole solve as one operator, or else one for each step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...base.checks import specialised
from ...base.opaque import Opaque, empty_holder, held_by, holder_of, is_compiled, literal, literals
from ...priors import Banded, Gauss, GeneralizedGauss, Laplace, Relative
from ...priors.base import State
from ...priors.grid import Grid
from ...priors.relative import without_relative
from .. import backends
from ..core import loop
from ..core.loop import LoopResult, Plan
from ..core.side_inputs import SideInputs
from ..core.stage import Stage
from . import cuda, native
from .native.engine import needs_gradient
from .self_check import require_agreement

_ENGINES = {"native": native.NativeEngine, "cuda": cuda.CudaEngine}
_PRIORS = {kind.__name__: kind for kind in (Laplace, Gauss, GeneralizedGauss, Banded)}


def choose_backend(wanted: str, mixture: Tensor) -> str:
    """As without a compiler, whose stand-in for ``mixture`` holds no values."""
    kernel = "native" if wanted == "auto" else wanted
    if is_compiled() and kernel in _ENGINES:
        n_mics = specialised(mixture.shape[-3])
        if _serves(kernel, n_mics, mixture.dtype, mixture.device):
            return kernel
    return backends.choose_backend(wanted, mixture)


def _serves(kernel: str, n_mics: int, dtype: torch.dtype, device: torch.device) -> bool:
    declines = cuda.declines if kernel == "cuda" else native.declines
    return declines(torch.empty(n_mics, 0, 0, dtype=dtype, device=device)) is None


# All that torch.compiler.assume_constant_result does, but for importing the compiler.
_serves._dynamo_marked_constant = True  # type: ignore[attr-defined]


def solve(
    mixture: Tensor, grid: Grid, plan: Plan, backend: str, side: SideInputs | None, keep: bool
) -> LoopResult:
    """As :func:`backends.solve`, also while a compiler traces."""
    if not is_compiled() or backend not in _ENGINES:
        return backends.solve(mixture, grid, plan, backend, side, keep)
    if keep or side is not None or not native.runs_whole(plan):
        engines = backends.engines_for(partial(OperatorEngine, backend), mixture, grid, plan)
        return loop.run(engines, grid, plan, side, keep)
    (sources,) = _SOLVE(
        mixture=mixture,
        lengths=grid.lengths,
        bin_hz=grid.bin_hz,
        backend=backend,
        stages=tuple(map(_described, plan.stages)),
        **literals(plan, but="stages"),
    )
    return loop.only_sources(sources)


def _described(stage: Stage) -> tuple[Any, ...]:
    prior = without_relative(stage.prior)
    names = ("width_hz", "broadband") if isinstance(prior, Banded) else ("exponent",)
    settings = tuple((name, literal(getattr(prior, name))) for name in names)
    options = tuple(literals(stage, but="prior").items())
    return type(prior).__name__, settings, prior is not stage.prior, options


def _stage(kind: str, settings: Any, is_relative: bool, options: Any) -> Stage:
    prior = _PRIORS[kind]()
    vars(prior).update(settings)
    return Stage(prior=Relative(prior) if is_relative else prior, **dict(options))


def _grid(mixture: Tensor, lengths: Tensor | None, bin_hz: float) -> Grid:
    return replace(Grid.of(mixture, lengths, 1), bin_hz=bin_hz)


def _solve(
    mixture: Tensor, lengths: Tensor | None, bin_hz: float, backend: str, stages: Any, **plan: Any
) -> list[Tensor]:
    whole = Plan([_stage(*stage) for stage in stages], **plan)
    backend = backends.choose_backend(backend, backends.as_solved(mixture, whole.n_src))
    grid = _grid(mixture, lengths, bin_hz)
    return [backends.solve(mixture, grid, whole, backend, None, keep=False).sources]


def _empty_sources(mixture: Tensor, n_src: int, **_: Any) -> list[Tensor]:
    n_items, _n_mics, n_bins, n_frames = mixture.shape
    return [mixture.new_empty(n_items, n_src, n_frames, n_bins).mT]


class OperatorEngine:
    """An :class:`Engine` whose steps are operators. They share the whitened data on a holder."""

    def __init__(self, backend: str, mixture: Tensor, grid: Grid, mask: Tensor | None) -> None:
        self._data = {"mixture": mixture, "lengths": grid.lengths, "mask": mask, "backend": backend}
        self.colouring, self.components, self._holder = _WHITEN(**self._data)

    def estimates(self, demixing: Tensor) -> Tensor:
        return self._step("estimates", demixing)[0]

    def apply(self, demixing: Tensor) -> Tensor:
        return self._step("apply", demixing)[0]

    def power(self, demixing: Tensor, band: int | None) -> Tensor:
        return self._step("power", demixing, band=band)[0]

    def weigh(self, prior: object, demixing: Tensor, grid: Grid, state: State) -> None:
        return None

    def repair_order(self, demixing: Tensor, grid: Grid) -> Tensor:
        return self._step("repair_order", demixing, bin_hz=grid.bin_hz)[0]

    def update(
        self, demixing: Tensor, weights: Tensor, band: int | None, rule: str, **options: Any
    ) -> Tensor:
        return self._step("update", demixing, weights=weights, band=band, rule=rule, **options)[0]

    def invert(self, demixing: Tensor, ref_mic: int) -> tuple[Tensor, Tensor, Tensor]:
        separating, mixing, projected = self._step("invert", demixing, ref_mic=ref_mic)
        return separating, mixing, projected

    def _step(self, name: str, demixing: Tensor, **arguments: Any) -> list[Tensor]:
        arguments = {key: literal(value) for key, value in arguments.items()}
        return _STEP(**self._data, holder=self._holder, name=name, demixing=demixing, **arguments)


def _whiten(
    mixture: Tensor, lengths: Tensor | None, mask: Tensor | None, backend: str
) -> list[Tensor]:
    engine = _ENGINES[backends.choose_backend(backend, mixture)](mixture, lengths, mask)
    holder = holder_of(engine.batch, (mixture, lengths, mask))
    return [engine.colouring.clone(), engine.components.clone(), holder]


def _empty_factors(mixture: Tensor, **_: Any) -> list[Tensor]:
    n_items, n_mics, n_bins, _n_frames = mixture.shape
    shape = n_items, n_bins, n_mics, n_mics
    return [mixture.new_empty(shape), mixture.new_empty(shape), empty_holder(mixture)]


def _step(
    mixture: Tensor,
    lengths: Tensor | None,
    mask: Tensor | None,
    backend: str,
    holder: Tensor,
    name: str,
    **arguments: Any,
) -> Sequence[Tensor]:
    if backend == "cuda" and needs_gradient(mixture, *arguments.values()):
        require_agreement(backends.make_engine, mixture, backward=True)
    data = mixture, lengths, mask
    engine = _ENGINES[backend](*data, held_by(holder, data))
    if name == "repair_order":
        arguments["grid"] = _grid(mixture, lengths, arguments.pop("bin_hz"))
    results = getattr(engine, name)(**arguments)
    return results if name == "invert" else [results]


def _empty_step(
    mixture: Tensor, name: str, demixing: Tensor, band: int | None = None, **_: Any
) -> list[Tensor]:
    n_items, n_bins, n_src, _n_mics = demixing.shape
    if name in ("estimates", "apply"):
        return _empty_sources(mixture, n_src)
    if name == "repair_order":
        return [demixing.new_empty(n_items, n_bins, n_src, dtype=torch.int64)]
    if name == "update":
        return [demixing.new_empty(demixing.shape)]
    if name == "invert":
        return [demixing.new_empty(like.shape) for like in (demixing, demixing.mT, demixing)]
    n_frames = mixture.shape[-1]
    if band == 1:
        return [mixture.new_empty(n_items, n_src, n_frames, n_bins, dtype=torch.float32).mT]
    n_bands = 1 if band is None else (n_bins + band - 1) // band
    return [mixture.new_empty(n_items, n_src, n_bands, n_frames, dtype=torch.float32)]


_SOLVE = Opaque("solve", _solve, _empty_sources)
_WHITEN = Opaque("whiten", _whiten, _empty_factors)
_STEP = Opaque("step", _step, _empty_step)
