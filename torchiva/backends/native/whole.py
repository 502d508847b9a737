"""A whole separation in one call to the kernel, and its backward pass in another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from ...core.engine import BAND
from ...core.loop import LoopResult, Plan
from ...linalg import refuse_second_derivative
from ...priors.grid import Grid
from . import interface
from .batch import KernelBatch, address, strided
from .plan import is_banded, plan_args


def solve(mixture: Tensor, grid: Grid, mask: Tensor | None, plan: Plan, keep: bool) -> LoopResult:
    """Separate ``mixture`` ``(B, M, F, T)`` as ``loop.run`` would, for a plan that ``runs_whole``.

    Unless asked to ``keep`` the rest, it gives only the sources, and those are differentiable.
    """
    batch = KernelBatch(mixture.detach(), grid.lengths, mask)
    batch.check_selection(plan.n_src, plan.ref_mic)
    args, counts = plan_args(plan, grid), [stage.n_iter for stage in plan.stages]
    if keep:
        separating, mixing, demixing = filters = batch.new_filters(plan.n_src)
        path = demixing.new_empty((sum(counts), *demixing.shape))
        sources = _run(batch, args, filters, (path,))
        history = [part.unbind() for part in path.split(counts)]
        return LoopResult(sources, demixing, separating, mixing, list(history), list(counts))
    trains = mixture.requires_grad and torch.is_grad_enabled()
    nothing: Any = None
    sources = _Solve.apply(mixture, batch, plan, args) if trains else _run(batch, args)
    return LoopResult(sources, nothing, nothing, nothing, [], list(counts))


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
        n_bands = -(-n_bins // BAND) if any(is_banded(s.prior) for s in plan.stages) else 1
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
