"""The kernel's differentiable engine, on the device's steps."""

from typing import Any

from torch import Tensor
from torch.autograd import Function

from ....priors.base import State
from ....priors.grid import Grid
from ....priors.relative import can_be_relative, without_relative
from ...core.engine import BAND, Weights
from ..native import interface
from ..native.engine import NativeEngine, needs_gradient
from ..native.plan import banded_args, is_banded, is_classical, power_law_args
from .fused import FusedBatch


class CudaEngine(NativeEngine):
    """Our blind priors take no operation of torch's, and classical ones not even with gradients."""

    batch: FusedBatch
    _batch_type = FusedBatch

    def weigh(self, prior: Any, demixing: Tensor, grid: Grid, state: State) -> Weights | None:
        plain, rows = without_relative(prior), self.batch.rows(demixing)
        if needs_gradient(self._live, rows):
            if not is_classical(prior):
                return None
            stage = power_law_args(prior, grid)
            values, slope = _Classical.apply(self._graph, self._live, rows, stage)
            return Weights(values, None, slope, state)
        if is_classical(plain):
            power, values, slope = self.batch.classical(rows, power_law_args(plain, grid))
            weights = Weights(values, None, slope, state, power)
        elif is_banded(plain):
            power = self.power(rows, BAND)
            values = self.batch.banded(banded_args(plain, grid, rows.device), power)
            weights = Weights(values, BAND, None, state, power)
        else:
            return None
        if plain is prior or not can_be_relative(*rows.shape[-2:]):
            return weights
        self.batch.make_relative(values, power)
        return weights._replace(slope=None)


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
