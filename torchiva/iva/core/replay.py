"""Makes a checkpointed iteration see in backward the prior that it saw in forward.

A side input that is stored on a module may be replaced before backward, by the next call or by
the prior itself. Checkpointing would then give the gradient of another function, without a word.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ...base.checks import is_readable
from .engine import Weights

_TOLERANCE = 1e-2  # A GPU need not round the same way twice.
_CHANGED = (
    "Under checkpoint=True the prior runs again in backward, and it gave other weights there, so "
    "the gradient would be wrong. Something that it reads has changed since the call: pass that "
    "as context=, return it as state, or drop checkpoint=True."
)

Attributes = list[tuple[dict[str, Any], dict[str, Any]]]


class Replay:
    """Wraps one iteration's ``weigh``, which calls ``prior``.

    Attributes that were rebound are put back for the second run, which gets copies of the buffers,
    so that running statistics move once. Any other change, made in place or to a closure, is
    refused if it shows in the weights.
    """

    def __init__(self, weigh: Callable[..., Weights], prior: object) -> None:
        owner = getattr(prior, "__self__", prior)
        self._modules = list(owner.modules()) if isinstance(owner, nn.Module) else []
        self._weigh, self._attributes = weigh, _attributes(self._modules)
        self._digest: Tensor | None = None

    def __call__(self, *arguments: Any) -> Weights:
        if self._digest is None:
            weights = self._weigh(*arguments)
            self._digest = _digest(weights.values)
            return weights
        with _restored(self._attributes):
            for module in self._modules:
                for name, buffer in list(module.named_buffers(recurse=False)):
                    setattr(module, name, buffer.clone())
            weights = self._weigh(*arguments)
        # NaN, which spoils its own item only, compares as unchanged.
        changed = ((_digest(weights.values) - self._digest).abs() > _TOLERANCE * self._digest).any()
        if is_readable(changed) and changed.tolist():
            raise RuntimeError(_CHANGED)
        if changed.is_cuda:
            torch._assert_async(~changed, _CHANGED)
        return weights


def _digest(weights: Tensor) -> Tensor:
    """The means over bands and over frames, which take little memory."""
    weights = weights.detach().abs()
    return torch.cat([weights.mean(-1), weights.mean(-2)], -1)


def _attributes(modules: list[nn.Module]) -> Attributes:
    """Each dictionary that holds a module's attributes, with a shallow copy."""
    tables: list[Any] = [table for m in modules for table in (vars(m), m._parameters, m._buffers)]
    return [(table, dict(table)) for table in tables]


@contextmanager
def _restored(attributes: Attributes) -> Iterator[None]:
    current = [(table, dict(table)) for table, _ in attributes]
    try:
        _assign(attributes)
        yield
    finally:
        _assign(current)


def _assign(attributes: Attributes) -> None:
    for table, values in attributes:
        table.update(values)
        for name in table.keys() - values.keys():
            del table[name]
