"""The one loop: prior, weights, weighted covariances, update; then back-projection.

It holds only W, ``(B, F, N, M)``. Whatever touches the data goes through an engine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

from ..checks import holds_values, is_symbolic
from ..linalg import SWEEPS, inner, product, squared_magnitude, take_rows, unit_rows
from ..linalg.basics import TINY
from ..priors.base import State
from ..priors.grid import Grid
from ..stage import Stage
from .engine import Engine, Weights
from .guide import Guidance
from .limiter import GradientLimiter
from .repair import repair
from .replay import Replay
from .side_inputs import SideInputs
from .start import blind_start, given_start
from .updates import UNITARY_RULES
from .weights import BUILT_IN, contrast, weigh

STARTS = ("whitened", "microphones", "principal")


@dataclass(frozen=True)
class Plan:
    """A layer's settings for one call; :class:`IVA` describes them."""

    stages: Sequence[Stage]
    n_src: int
    ref_mic: int
    start: str
    sort: bool
    checkpoint: bool
    grad_iters: int | None
    skip_pauses: bool = False


class LoopResult(NamedTuple):
    """The result of :func:`run`. Unless asked to keep the rest, only ``sources`` is set."""

    sources: Tensor
    demixing: Tensor
    separating: Tensor
    mixing: Tensor
    history: list[Sequence[Tensor]]
    """W after each iteration of each stage."""
    iterations: list[Tensor | int]
    """For each stage, how long each item ran before it met the tolerance."""


def run(engine: Engine, grid: Grid, plan: Plan, side: SideInputs | None, keep: bool) -> LoopResult:
    """Separate an engine's batch."""
    side = side or SideInputs()
    guidance = None if side.guide is None else Guidance(engine, side.guide)
    demixing = _start(engine, plan, side, guidance)
    remaining, limit = sum(stage.n_iter for stage in plan.stages), GradientLimiter()
    history: list[Sequence[Tensor]] = []
    iterations: list[Tensor | int] = []
    for index, stage in enumerate(plan.stages):
        if must_become_unitary(plan, index, warm=side.init is not None or guidance is not None):
            demixing = SWEEPS.nearest_unitary(unit_rows(demixing))

        step = first_step = partial(_iterate, engine, grid, stage, guidance, side.context, weigh)
        if plan.checkpoint and torch.is_grad_enabled():
            step = partial(_checkpointed, engine, grid, stage, guidance, side.context)
            # Where torch.compile makes floats symbols, it fails on one first read in a checkpoint.
            first_step = first_step if is_symbolic(TINY) else step
        state: State = ()
        progress, path = _Progress(stage), []
        for count in range(stage.n_iter):
            updated, state = (step if count else first_step)(demixing, state, progress.settled)
            progress.record(demixing, updated)
            demixing, remaining = updated, remaining - 1
            if plan.grad_iters is not None and remaining >= plan.grad_iters:
                demixing, state = demixing.detach(), tree_map_only(Tensor, Tensor.detach, state)
            demixing, kept = limit(demixing)
            if keep:
                path.append(kept)
            if progress.all_stopped():
                break
        if stage.repair and plan.n_src > 1:
            demixing = repair(engine, demixing, grid)
            path[-1:] = [demixing] if path else []
        history.append(path)
        iterations.append(progress.count)

    separating, mixing, projected = engine.invert(demixing, plan.ref_mic)
    if plan.sort:
        order = _loudest_first(demixing, mixing, plan.ref_mic)
        separating, projected = (take_rows(x, order) for x in (separating, projected))
        mixing = take_rows(mixing.mT, order).mT
    sources = engine.apply(projected)
    return LoopResult(sources, projected, separating, mixing, history, iterations)


def cost_curve(
    engine: Engine, grid: Grid, plan: Plan, history: list[Sequence[Tensor]], context: Any
) -> Tensor:
    """``Σ E[G] - Σ log |det W|`` along the path of a finished solve, ``(B, iterations)``."""
    costs = [engine.colouring.real.new_zeros(len(engine.colouring), 0)]
    for stage, path in zip(plan.stages, history, strict=True):
        state: State = ()
        for demixing in path:
            cost, state = contrast(stage.prior, engine, demixing, grid, state, context)
            volume = torch.linalg.slogdet(product(demixing, demixing.mH)).logabsdet.sum(1) / 2
            costs.append((cost - volume).unsqueeze(-1))
    return torch.cat(costs, dim=-1)


def _start(engine: Engine, plan: Plan, side: SideInputs, guidance: Guidance | None) -> Tensor:
    if side.init is not None:
        return given_start(engine, side, plan.n_src)
    demixing = blind_start(engine, plan.start, plan.n_src)
    return demixing if guidance is None else guidance.start(engine, demixing)


def must_become_unitary(plan: Plan, index: int, warm: bool) -> bool:
    """Whether a stage needs unitary matrices and may be handed others."""
    if plan.stages[index].update not in UNITARY_RULES:
        return False
    if index == 0:
        return warm or plan.start == "microphones"
    before = plan.stages[index - 1]
    return before.update not in UNITARY_RULES or before.then is not None


def _checkpointed(
    engine: Engine, grid: Grid, stage: Stage, guidance: Guidance | None, context: Any, *inputs: Any
) -> tuple[Tensor, State]:
    # A traced graph calls the prior only once.
    is_fixed = type(stage.prior) in BUILT_IN or torch.compiler.is_compiling()
    ask = weigh if is_fixed else Replay(weigh, stage.prior)
    step = partial(_iterate, engine, grid, stage, guidance, context, ask)
    return checkpoint(step, *inputs, use_reentrant=False)


def _iterate(
    engine: Engine,
    grid: Grid,
    stage: Stage,
    guidance: Guidance | None,
    context: Any,
    ask: Callable[..., Weights],
    demixing: Tensor,
    state: State,
    settled: Tensor | None,
) -> tuple[Tensor, State]:
    with_slope = stage.update == "fixed_point"
    weights = ask(stage.prior, engine, demixing, grid, state, with_slope, context)
    if guidance is not None:
        weights = guidance.combine(weights, grid)
    demixing = engine.update(
        demixing,
        weights.values,
        weights.band,
        stage.update,
        then=stage.then,
        settled=settled,
        slope=weights.slope,
        normalize=stage.normalize,
    )
    return demixing, weights.state


class _Progress:
    """Tracks which items of a batch have met a stage's tolerance, and when."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self.settled: Tensor | None = None
        self.count: Tensor | int = 0

    def record(self, before: Tensor, after: Tensor) -> None:
        self.count = self.count + (1 if self.settled is None else ~self.settled)
        if self._stage.tol is None:
            return
        # A row's phase is arbitrary, so rows are compared at their best alignment.
        overlap = inner(unit_rows(before.detach()), unit_rows(after.detach())).abs()
        met = (2 - 2 * overlap).mean((1, 2, 3)) / before.shape[-1] < self._stage.tol
        self.settled = met if self.settled is None else self.settled | met

    def all_stopped(self) -> bool:
        if self.settled is None or self._stage.then is not None:
            return False
        return holds_values(self.settled) and bool(self.settled.all())


def _loudest_first(demixing: Tensor, mixing: Tensor, ref_mic: int) -> Tensor:
    """The sources by falling energy at the reference microphone, ``(B, 1, N)``."""
    # The data are white, so a row's squared norm is its source's power.
    power = squared_magnitude(demixing).sum(-1) * squared_magnitude(mixing[..., ref_mic, :])
    return power.sum(1).argsort(dim=-1, descending=True, stable=True)[:, None]
