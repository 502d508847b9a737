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

from ...base.checks import holds_values, is_symbolic, specialised
from ...linalg import SWEEPS, inner, product, squared_magnitude, take_rows, unit_rows
from ...linalg.basics import TINY
from ...priors.base import State
from ...priors.grid import Grid
from .engine import Engine, Weights
from .level import Level
from .limiter import GradientLimiter
from .repair import repair
from .replay import Replay
from .side_inputs import SideInputs
from .stage import Stage
from .updates import UNITARY_RULES
from .weights import contrast, is_built_in, weigh

STARTS = ("whitened", "microphones", "principal")
_STRIDES = (1, 2, 4, 8, 16)  # Each divides a band, so that all bands keep as many bins.
_FEWEST_COARSE_BINS = 8

Engines = Callable[[Grid], Engine]
"""Gives an engine on the bins of a grid."""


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

    def stride(self, grid: Grid) -> int:
        """The coarse stages take every so many bins. At 1, they are like the others."""
        spacing_hz = specialised(self.stages[0].spacing_hz or 0.0)
        most = min(spacing_hz / grid.bin_hz, grid.n_bins / _FEWEST_COARSE_BINS)
        return max(stride for stride in _STRIDES if stride <= max(most, 1))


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


def only_sources(sources: Tensor) -> LoopResult:
    nothing: Any = None
    return LoopResult(sources, nothing, nothing, nothing, [], [])


def run(
    engines: Engines, grid: Grid, plan: Plan, side: SideInputs | None, keep: bool
) -> LoopResult:
    """Separate a batch."""
    level, full = _levels(engines, grid, plan, side or SideInputs())
    demixing = level.start(plan.start, plan.n_src)
    is_warm = level.side.init is not None or level.guidance is not None
    remaining, limit = sum(stage.n_iter for stage in plan.stages), GradientLimiter()
    history: list[Sequence[Tensor]] = []
    iterations: list[Tensor | int] = []
    for index, stage in enumerate(plan.stages):
        if must_become_unitary(plan, index, is_warm):
            demixing = SWEEPS.nearest_unitary(unit_rows(demixing))

        step = first_step = partial(_iterate, level, stage, weigh)
        if plan.checkpoint and torch.is_grad_enabled():
            step = partial(_checkpointed, level, stage)
            # Where torch.compile makes floats symbols, it fails on one first read in a checkpoint.
            first_step = first_step if is_symbolic(TINY) else step
        state: State = ()
        progress, path = _Progress(stage), []
        for count in range(stage.n_iter):
            updated, state = (step if count else first_step)(
                demixing, state, progress.settled, count < _n_drafts(stage)
            )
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
            demixing = repair(level.engine, demixing, level.grid)
            path[-1:] = [demixing] if path else []
        if level is not full and not any(s.spacing_hz for s in plan.stages[index + 1 :]):
            demixing, level = level.hand_over(stage, demixing, state, full), full
            if plan.grad_iters is not None and remaining >= plan.grad_iters:
                demixing = demixing.detach()
        history.append(path)
        iterations.append(progress.count)

    engine = full.engine
    if full.guidance is not None:  # The rules' floors would hide a NaN in the guide.
        demixing = demixing + full.guidance.nan_if_spoilt
    separating, mixing, projected = engine.invert(demixing, plan.ref_mic)
    if plan.sort:
        order = _loudest_first(demixing, mixing, plan.ref_mic)
        separating, projected = (take_rows(x, order) for x in (separating, projected))
        mixing = take_rows(mixing.mT, order).mT
    sources = engine.apply(projected)
    return LoopResult(sources, projected, separating, mixing, history, iterations)


def cost_curve(
    engines: Engines, grid: Grid, plan: Plan, history: list[Sequence[Tensor]], context: Any
) -> Tensor:
    """``Σ E[G] - Σ log |det W|`` along the path of a finished solve, ``(B, iterations)``.

    A coarse stage's is that of its own bins.
    """
    coarse, full = _levels(engines, grid, plan, SideInputs())
    costs = [full.engine.colouring.real.new_zeros(len(full.engine.colouring), 0)]
    for stage, path in zip(plan.stages, history, strict=True):
        level = coarse if stage.spacing_hz else full
        state: State = ()
        for demixing in path:
            cost, state = contrast(stage.prior, level.engine, demixing, level.grid, state, context)
            volume = torch.linalg.slogdet(product(demixing, demixing.mH)).logabsdet.sum(1) / 2
            costs.append((cost - volume).unsqueeze(-1))
    return torch.cat(costs, dim=-1)


def _levels(engines: Engines, grid: Grid, plan: Plan, side: SideInputs) -> tuple[Level, Level]:
    """That of the coarse stages and that of all bins, which may be the same."""
    has_drafts = any(_n_drafts(stage) > 0 for stage in plan.stages)
    full = Level(engines(grid), grid, side, has_drafts)
    if (stride := plan.stride(grid)) == 1:
        return full, full
    subset = grid.every(stride)
    return Level(engines(subset), subset, side, has_drafts), full


def _n_drafts(stage: Stage) -> int:
    """FasterIVA's rule keeps no memory of W, so only its last iteration needs every detail."""
    return stage.n_iter - 1 if stage.update == "evd" and stage.tol is None else 0


def must_become_unitary(plan: Plan, index: int, warm: bool) -> bool:
    """Whether a stage needs unitary matrices and may be handed others."""
    if plan.stages[index].update not in UNITARY_RULES:
        return False
    if index == 0:
        return warm or plan.start == "microphones"
    before = plan.stages[index - 1]
    return before.update not in UNITARY_RULES or before.then is not None


def _checkpointed(level: Level, stage: Stage, *inputs: Any) -> tuple[Tensor, State]:
    # A traced graph calls the prior only once.
    is_fixed = is_built_in(stage.prior) or torch.compiler.is_compiling()
    ask = weigh if is_fixed else Replay(weigh, stage.prior)
    return checkpoint(partial(_iterate, level, stage, ask), *inputs, use_reentrant=False)


def _iterate(
    level: Level,
    stage: Stage,
    ask: Callable[..., Weights],
    demixing: Tensor,
    state: State,
    settled: Tensor | None,
    is_draft: bool,
) -> tuple[Tensor, State]:
    weights = level.weights(stage, ask, demixing, state, is_draft)
    demixing = level.engine.update(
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
