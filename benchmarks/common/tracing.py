"""Counts what torch dispatches: operations, the bytes they touch, and memory held."""

import weakref
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Trace(TorchDispatchMode):
    """Within ``with Trace() as trace:``, tally every operation that is more than a view."""

    def __init__(self) -> None:
        super().__init__()
        self.operations: Counter[str] = Counter()
        self.bytes_moved = 0
        self.peak_bytes = 0
        self._live: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            outputs = _tensors(result)
            self.operations[str(func)] += 1
            self.bytes_moved += sum(map(_distinct_bytes, _tensors((args, kwargs)) + outputs))
            for output in outputs:
                self._watch(output.untyped_storage())
        return result

    def launching(self) -> int:
        """The operations that do more than allocate, and so cost a GPU at least one launch."""
        return sum(count for name, count in self.operations.items() if "empty" not in name)

    def _watch(self, storage: torch.UntypedStorage) -> None:
        if id(storage) not in self._live:
            self._live[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self._live.pop, id(storage))
            self.peak_bytes = max(self.peak_bytes, sum(self._live.values()))


def peak_bytes(run: Callable[[], object]) -> int:
    """The most memory that tensors made by ``run`` hold at one time."""
    with Trace() as trace:
        run()
    return trace.peak_bytes


def _tensors(tree: object) -> list[torch.Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _distinct_bytes(tensor: torch.Tensor) -> int:
    sizes = (size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return torch.Size(sizes).numel() * tensor.element_size()
