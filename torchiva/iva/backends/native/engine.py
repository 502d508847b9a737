"""The kernel as a differentiable engine, so that any prior can supply weights between its steps.

For backward, a step saves its small arguments and the mixture. The whitened data die with the
engine, and are made again once in each backward pass.

No step returns a gradient for the mixture, as adding those up would take longer than the steps.
They take the whitening's live factor as an input instead, so that its node runs after them all,
and leave their shares in the :class:`_BackwardPass` for that node to finish.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function, Variable

from ....linalg import refuse_second_derivative
from ....priors.base import State
from ....priors.grid import Grid
from ...core.engine import BAND, Weights
from . import interface
from .plan import banded_args, is_banded, repair_args
from .steps import Term, UpdateRule, WhitenedBatch

# Terms wait until they take this many times the mixture's memory.
_MOST_WAITING = 3


class NativeEngine:
    """An :class:`Engine` on ``mixture`` ``(B, M, F, T)``, as :class:`WhitenedBatch` takes it.

    It whitens, unless it is given the ``batch`` of an earlier engine on the same tensors.
    """

    _batch_type = WhitenedBatch

    def __init__(
        self,
        mixture: Tensor,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
        batch: WhitenedBatch | None = None,
    ) -> None:
        self.batch = batch or self._batch_type(mixture.detach(), lengths, mask)
        self._graph = _Graph(self.batch)
        self._factors: dict[str, Tensor] = {}
        if needs_gradient(mixture):
            factors = _Whiten.apply(self._graph, mixture)
            self._factors = dict(zip(interface.FACTORS, factors, strict=True))
        self._live = self._factors.get("live")

    @property
    def scale(self) -> Tensor:
        """Each item's root mean square, ``(B,)``. Whitening acts on the mixture over this."""
        return self.batch.scale

    @property
    def whitening(self) -> Tensor:
        """Q ``(B, F, M, M)``."""
        return self._factor("whitening")

    @property
    def colouring(self) -> Tensor:
        return self._factor("colouring")

    @property
    def components(self) -> Tensor:
        return self._factor("components")

    def estimates(self, demixing: Tensor) -> Tensor:
        return self._run(_Filter, "filter", self.batch.rows(demixing), True)

    def apply(self, demixing: Tensor) -> Tensor:
        return self._run(_Filter, "filter", self.batch.rows(demixing), False)

    def power(self, demixing: Tensor, band: int | None) -> Tensor:
        return self._run(_Power, "power", self.batch.rows(demixing), band)

    def weigh(self, prior: Any, demixing: Tensor, grid: Grid, state: State) -> Weights | None:
        if not is_banded(prior):
            return None
        power, args = self.power(demixing, BAND), banded_args(prior, grid)
        if needs_gradient(power):
            weights = _Banded.apply(self._graph, power, args)
        else:
            weights = self.batch.banded(args, power)
        return Weights(weights, BAND, None, state, power)

    def repair_order(self, demixing: Tensor, grid: Grid) -> Tensor:
        return self.batch.repair_order(
            self.batch.rows(demixing), repair_args(grid, demixing.device)
        )

    def update(
        self,
        demixing: Tensor,
        weights: Tensor,
        band: int | None,
        rule: str,
        *,
        then: str | None = None,
        settled: Tensor | None = None,
        slope: Tensor | None = None,
        normalize: bool = False,
    ) -> Tensor:
        how = UpdateRule(band, rule, then, settled, normalize)
        return self._run(_Update, "update", self.batch.rows(demixing), weights, slope, how)

    def invert(self, demixing: Tensor, ref_mic: int) -> tuple[Tensor, Tensor, Tensor]:
        rows = self.batch.rows(demixing)
        if not needs_gradient(self._live, rows):
            return self.batch.invert(rows, ref_mic)
        return _Invert.apply(self._graph, self.whitening, self.colouring, rows, ref_mic)

    def _run(self, function: type[Function], name: str, *arguments: Any) -> Tensor:
        if needs_gradient(self._live, *arguments):
            return function.apply(self._graph, self._live, *arguments)
        return getattr(self.batch, name)(*arguments)

    def _factor(self, name: str) -> Tensor:
        if name not in self._factors:
            self._factors[name] = self.batch.factor(name)
        return self._factors[name]


def needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in values)


class _BackwardPass:
    """One backward pass's whitened data, and the mixture's gradient so far."""

    def __init__(self, batch: WhitenedBatch) -> None:
        self.batch = batch
        self._terms: list[Term] = []
        self._total: Tensor | None = None

    def target(self) -> tuple[Tensor, bool]:
        """The gradient, and whether it holds something that must be added to."""
        started = self._total is not None
        if self._total is None:
            self._total = self.batch.new_sources(self.batch.n_mics)
        return self._total, started

    def power_backward(
        self, rows: Tensor, band: int | None, grad: Tensor, wanted: Sequence[bool]
    ) -> Tensor | None:
        """W's gradient. ``wanted`` says whether the mixture and W need theirs."""
        terms, grad_rows = self.batch.power_backward(rows, band, grad, wanted)
        self.add(terms)
        return grad_rows

    def add(self, terms: Sequence[Term]) -> None:
        self._terms += terms
        waiting = sum(term.weights.nbytes + term.forms.nbytes for term in self._terms)
        if waiting > _MOST_WAITING * self.batch.mixture.nbytes:
            self.flush()

    def flush(self, grad_factors: Sequence[Tensor | None] = ()) -> Tensor:
        terms, self._terms = self._terms, []
        total, accumulate = self.target()
        self.batch.mixture_backward(terms, grad_factors, total, accumulate)
        return total


class _Graph:
    """What one engine's autograd nodes share. It keeps no large tensor alive."""

    def __init__(self, batch: WhitenedBatch) -> None:
        self.batch: Any = weakref.ref(batch)
        self._kind = type(batch)
        self._passes: dict[int, _BackwardPass] = {}

    def save(self, ctx: Any, *tensors: Tensor | None) -> WhitenedBatch:
        """In a node's forward: save W and other ``tensors``, and give the whitened data."""
        batch, ctx.graph = self.batch(), self
        ctx.save_for_backward(batch.mixture, batch.lengths, batch.mask, *tensors)
        return batch

    def restore(self, ctx: Any) -> tuple[Any, ...]:
        """In a node's backward: the pass that is under way, and then what was saved."""
        refuse_second_derivative()
        mixture, lengths, mask, *tensors = ctx.saved_tensors
        # A graph can be run backward many times, in part, or by several threads at once.
        key = torch._C._current_graph_task_id()
        if key not in self._passes:
            batch = self.batch() or self._kind(mixture, lengths, mask)
            self._passes[key] = _BackwardPass(batch)
            Variable._execution_engine.queue_callback(lambda: self.end(key))
        current = self._passes[key]
        # Hooks on saved tensors may have changed the strides of W.
        return current, *map(current.batch.dense, tensors[:1]), *tensors[1:]

    def end(self, key: int) -> None:
        self._passes.pop(key, None)


class _Whiten(Function):
    @staticmethod
    def forward(ctx: Any, graph: _Graph, mixture: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        return tuple(map(graph.save(ctx).factor, interface.FACTORS))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[None, Tensor]:
        (current,) = ctx.graph.restore(ctx)
        # Now, so that the whitened data go, and autograd may keep the gradient without a copy.
        ctx.graph.end(torch._C._current_graph_task_id())
        return None, current.flush(grads)


class _Power(Function):
    @staticmethod
    def forward(
        ctx: Any, graph: _Graph, live: Tensor | None, rows: Tensor, band: int | None
    ) -> Tensor:
        ctx.band = band
        return graph.save(ctx, rows).power(rows, band)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        current, rows = ctx.graph.restore(ctx)
        grad_rows = current.power_backward(rows, ctx.band, grad, ctx.needs_input_grad[1:3])
        return None, None, grad_rows, None


class _Banded(Function):
    @staticmethod
    def forward(ctx: Any, graph: _Graph, power: Tensor, args: interface.BandedArgs) -> Tensor:
        ctx.args = args
        return graph.save(ctx, power).banded(args, power)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        current, power = ctx.graph.restore(ctx)
        return None, current.batch.banded_backward(ctx.args, power, grad), None


class _Update(Function):
    @staticmethod
    def forward(
        ctx: Any,
        graph: _Graph,
        live: Tensor | None,
        rows: Tensor,
        weights: Tensor,
        slope: Tensor | None,
        how: UpdateRule,
    ) -> Tensor:
        ctx.how = how
        return graph.save(ctx, rows, weights, slope).update(rows, weights, slope, how)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        current, *inputs = ctx.graph.restore(ctx)
        wanted = ctx.needs_input_grad
        terms, *grads = current.batch.update_backward(*inputs, ctx.how, grad, wanted[3:5])
        current.add(terms if wanted[1] else [])
        return None, None, *grads, None


class _Invert(Function):
    @staticmethod
    def forward(
        ctx: Any, graph: _Graph, whitening: Tensor, colouring: Tensor, rows: Tensor, ref_mic: int
    ) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.ref_mic = ref_mic
        return graph.save(ctx, rows).invert(rows, ref_mic)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        current, rows = ctx.graph.restore(ctx)
        return None, *current.batch.invert_backward(rows, ctx.ref_mic, grads), None


class _Filter(Function):
    @staticmethod
    def forward(
        ctx: Any, graph: _Graph, live: Tensor | None, rows: Tensor, whitened: bool
    ) -> Tensor:
        ctx.whitened = whitened
        return graph.save(ctx, rows).filter(rows, whitened)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        current, rows = ctx.graph.restore(ctx)
        wanted = ctx.needs_input_grad[1]
        target = current.target() if wanted else (None, False)
        grad_live, grad_rows = current.batch.filter_backward(rows, ctx.whitened, grad, *target)
        return None, grad_live if wanted else None, grad_rows, None
