"""The kernel's differentiable engine, on the device's steps."""

from typing import Any

from torch import Tensor
from torch.autograd import Function

from ....priors.base import State
from ....priors.grid import Grid
from ...core.engine import Weights
from ...core.repair import repair_order
from ..native import interface
from ..native.engine import NativeEngine, needs_gradient
from ..native.plan import is_classical, power_law_args
from .steps import CudaBatch


class CudaEngine(NativeEngine):
    """Classical priors take no operation of torch's. Other priors, and most of repair, do."""

    batch: CudaBatch
    _batch_type = CudaBatch

    def weigh(self, prior: Any, demixing: Tensor, grid: Grid, state: State) -> Weights | None:
        if not is_classical(prior):
            return None
        rows, stage = self.batch.rows(demixing), power_law_args(prior, grid)
        if needs_gradient(self._live, rows):
            weights, slope = _Classical.apply(self._graph, self._live, rows, stage)
        else:
            _, weights, slope = self.batch.classical(rows, stage)
        return Weights(weights, None, slope, state)

    def best_match(self, scores: Tensor) -> Tensor:
        return self.batch.best_match(scores)

    def repair_order(self, demixing: Tensor, grid: Grid) -> Tensor:
        return repair_order(self, demixing, grid, self.best_match)


class _Classical(Function):
    @staticmethod
    def forward(
        ctx: Any, graph: Any, live: Tensor | None, rows: Tensor, stage: interface.StageArgs
    ) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.stage = stage
        power, weights, slope = graph.batch().classical(rows, stage)
        graph.save(ctx, rows, power)
        return weights, slope

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        current, rows, power = ctx.graph.restore(ctx)
        grad = current.batch.classical_backward(power, ctx.stage, grads)
        return None, None, current.power_backward(rows, None, grad, ctx.needs_input_grad[1:3]), None
