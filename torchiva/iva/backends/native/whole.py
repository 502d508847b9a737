"""A whole separation in one call to the kernel, and its backward pass in another."""

from collections.abc import Sequence
from ctypes import pointer
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from ....linalg import refuse_second_derivative
from ....priors.grid import Grid
from ....priors.relative import without_relative
from ...core.engine import BAND
from ...core.level import for_all_bins
from ...core.loop import LoopResult, Plan, only_sources
from . import interface
from .batch import KernelBatch, address, strided
from .plan import is_banded, plan_args


def solve(mixture: Tensor, grid: Grid, mask: Tensor | None, plan: Plan, keep: bool) -> LoopResult:
    """Separate ``mixture`` ``(B, M, F, T)`` as ``loop.run`` would, for a plan that ``runs_whole``.

    Unless asked to ``keep`` the rest, it gives only the sources. Those are differentiable, if all
    stages run on all bins.
    """
    batch = KernelBatch(mixture.detach(), grid.lengths, mask)
    batch.check_selection(plan.n_src, plan.ref_mic)
    counts: list[Tensor | int] = [stage.n_iter for stage in plan.stages]
    if plan.stride(grid) == 1:
        args, history = plan_args(plan, grid), list[Sequence[Tensor]]()
    else:
        rows, handed, history = _coarse(batch, grid, plan)
        plan = replace(plan, stages=[stage for stage in plan.stages if not stage.spacing_hz])
        args = plan_args(plan, grid)
        args.handed_rows, args.handed = address(rows), pointer(handed)
    if keep:
        separating, mixing, demixing = filters = batch.new_filters(plan.n_src)
        path, by_stage = _new_path(batch, plan)
        sources = _run(batch, args, filters, (path,))
        return LoopResult(sources, demixing, separating, mixing, history + by_stage, counts)
    trains = mixture.requires_grad and torch.is_grad_enabled()
    return only_sources(_Solve.apply(mixture, batch, plan, args) if trains else _run(batch, args))


def _coarse(
    full: KernelBatch, grid: Grid, plan: Plan
) -> tuple[Tensor, interface.UpdateArgs, list[Sequence[Tensor]]]:
    """Run the coarse stages. It gives the W and the update that they hand on, and their history."""
    subset, stages = grid.every(plan.stride(grid)), [s for s in plan.stages if s.spacing_hz]
    batch, last = KernelBatch(subset.bins_of(full.mixture), full.lengths, full.mask), stages[-1]
    # One more iteration finds the weights of the last estimates.
    plan = replace(plan, stages=[*stages, replace(last, n_iter=1, repair=False)])
    path, by_stage = _new_path(batch, plan)
    shape = batch.n_items, plan.n_src, _n_bands(batch, plan), batch.n_frames
    weights = batch.mixture.new_zeros(shape, dtype=torch.float32)
    kept = interface.History(demixing=address(path), weights=address(weights))
    batch.call("solve", plan_args(plan, subset), strided(None), interface.Filters(), kept)

    band = BAND if is_banded(without_relative(last.prior)) else None
    rows, weights, band = for_all_bins(path[-2], weights, band, subset, grid.n_bins)
    rule = interface.RULES[last.update]
    update = interface.UpdateArgs(
        strided(weights), band=interface.BANDS[band], rule=rule, normalize=last.normalize
    )
    update.tensor = weights  # Keeps them alive.
    return rows, update, by_stage[:-1]


def _new_path(batch: KernelBatch, plan: Plan) -> tuple[Tensor, list[Sequence[Tensor]]]:
    """Room for W after each iteration, and views of it for each stage."""
    counts = [stage.n_iter for stage in plan.stages]
    shape = sum(counts), batch.n_items, batch.n_bins, plan.n_src, batch.n_mics
    path = batch.mixture.new_empty(shape)
    return path, [part.unbind() for part in path.split(counts)] if counts else []


def _n_bands(batch: KernelBatch, plan: Plan) -> int:
    """The most that any stage's weights have."""
    has_bands = any(is_banded(without_relative(stage.prior)) for stage in plan.stages)
    return -(-batch.n_bins // BAND) if has_bands else 1


def _run(
    batch: KernelBatch,
    args: interface.PlanArgs,
    filters: Sequence[Tensor] = (),
    history: Sequence[Tensor] = (),
) -> Tensor:
    sources = batch.new_sources(args.n_src)
    kept = interface.Filters(*map(address, filters)), interface.History(*map(address, history))
    batch.call("solve", args, strided(sources), *kept)
    return sources


class _Solve(Function):
    """Saves the mixture, each iteration's W and powers, and the orders of repair and sorting."""

    @staticmethod
    def forward(
        ctx: Any, mixture: Tensor, batch: KernelBatch, plan: Plan, args: interface.PlanArgs
    ) -> Tensor:
        n_iter, n_items, n_bins = sum(s.n_iter for s in plan.stages), batch.n_items, batch.n_bins
        n_bands = _n_bands(batch, plan)
        n_orders = len(plan.stages) + 1 if plan.sort or any(s.repair for s in plan.stages) else 0
        history = (
            mixture.new_empty((n_iter, n_items, n_bins, plan.n_src, batch.n_mics)),
            mixture.new_empty(
                (n_iter, n_items, plan.n_src, n_bands, batch.n_frames), dtype=torch.float32
            ),
            mixture.new_empty((n_orders, n_items, n_bins, plan.n_src), dtype=torch.int64),
        )
        ctx.save_for_backward(mixture, batch.lengths, batch.mask, *history)
        ctx.args, ctx.n_last = args, min(n_iter, plan.grad_iters or n_iter)
        return _run(batch, args, history=history)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        mixture, lengths, mask, *saved = ctx.saved_tensors
        batch, history = KernelBatch(mixture, lengths, mask), [part.contiguous() for part in saved]
        grad, result = grad.resolve_conj().resolve_neg(), batch.new_sources(batch.n_mics)
        kept = interface.History(*map(address, history))
        batch.call("solve_backward", ctx.args, kept, ctx.n_last, strided(grad), strided(result))
        return result, None, None, None
