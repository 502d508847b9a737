"""Hides a function from ``torch.compile`` behind an operator, with fake and autograd rules.

The function runs as it does without a compiler, and so does its backward pass. Its autograd graph
travels to the backward operator on a *holder*: a tensor whose memory carries a Python object.
"""

from ast import literal_eval
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from .checks import specialised

Results = Callable[..., Sequence[Tensor]]

_FUNCTIONS: dict[str, tuple[Results, Results]] = {}


def is_compiled() -> bool:
    """Whether a graph is being traced for this process. An exported one must stand on its own."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


class Opaque:
    """``run`` as an operator. A call takes keywords: tensors, and values that are literals.

    ``empty`` takes the same, and gives empty tensors like the results of ``run``. Those may not
    share memory with anything that is used again, for a compiler writes over them.
    """

    def __init__(self, name: str, run: Results, empty: Results) -> None:
        self._name, _FUNCTIONS[name] = name, (run, empty)

    def __call__(self, **arguments: Any) -> list[Tensor]:
        tensors = {key: x for key, x in arguments.items() if isinstance(x, Tensor)}
        literals = tuple((key, x) for key, x in arguments.items() if key not in tensors)
        trains = [x.requires_grad and torch.is_grad_enabled() for x in tensors.values()]
        call = repr((self._name, literals, tuple(tensors), tuple(trains)))
        return torch.ops.torchiva.opaque(call, list(tensors.values()))[:-1]


def literal(value: Any) -> Any:
    """A plain value, where a compiler may hold a symbol."""
    return specialised(value) if type(value) in (int, float) else value


def literals(record: Any, but: str = "") -> dict[str, Any]:
    """The fields of a dataclass, as an operator's keywords."""
    names = [field.name for field in fields(record) if field.name != but]
    return {name: literal(getattr(record, name)) for name in names}


def holder_of(value: object, inputs: Sequence[Tensor | None]) -> Tensor:
    """A tensor that carries ``value``, which refers to the memory of ``inputs``."""
    holder = empty_holder(inputs[0])
    storage: Any = holder.untyped_storage()
    storage.held = value, _addresses(inputs)
    return holder


def empty_holder(like: Any) -> Tensor:
    return like.new_empty(1, dtype=torch.uint8)


def held_by(holder: Tensor, inputs: Sequence[Tensor | None]) -> Any:
    """The value, or None if a compiler or a hook has moved the holder or the inputs."""
    value, addresses = getattr(holder.untyped_storage(), "held", (None, None))
    return value if addresses == _addresses(inputs) else None


def _addresses(tensors: Sequence[Tensor | None]) -> list[int]:
    return [tensor.data_ptr() for tensor in tensors if tensor is not None]


class _OpaqueCall:
    def __init__(self, call: str) -> None:
        name, self._literals, self._keys, self._trains = literal_eval(call)
        self._run, self._empty = _FUNCTIONS[name]

    def trained(self, values: Sequence[Any]) -> list[Any]:
        """Of one value for each tensor, those for the tensors that need a gradient."""
        return [x for x, trains in zip(values, self._trains, strict=True) if trains]

    def for_all(self, grads: Sequence[Tensor]) -> list[Tensor | None]:
        """Undo :meth:`trained`."""
        remaining = iter(grads)
        return [next(remaining) if trains else None for trains in self._trains]

    def empty(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        return self._empty(**self._keywords(tensors))

    def recorded(self, tensors: Sequence[Tensor]) -> tuple[list[Tensor], Sequence[Tensor]]:
        """The leaves of a new autograd graph, and its results."""
        leaves = [tensor.detach() for tensor in tensors]
        with _autograd_in_operator(), torch.set_grad_enabled(any(self._trains)):
            for leaf in self.trained(leaves):
                leaf.requires_grad_()
            return leaves, self._run(**self._keywords(leaves))

    def _keywords(self, tensors: Sequence[Tensor]) -> dict[str, Any]:
        return dict(self._literals) | dict(zip(self._keys, tensors, strict=True))


def _autograd_in_operator() -> Any:
    """Torch switches autograd off below an operator's own rule, whatever the grad mode."""
    c: Any = torch._C
    excluded = c._dispatch_tls_local_exclude_set()
    if not torch.is_inference_mode_enabled():
        excluded = excluded.remove(c.DispatchKey.AutogradFunctionality)
        excluded = excluded.remove(c.DispatchKey.ADInplaceOrView)
    return c._ForceDispatchKeyGuard(c._dispatch_tls_local_include_set(), excluded)


def _laid_out(results: Sequence[Tensor], rooms: Sequence[Tensor]) -> list[Tensor]:
    """With the strides that the compiler was promised."""
    plain = (result.detach().resolve_conj() for result in results)
    pairs = zip(plain, rooms, strict=True)
    return [x if x.stride() == room.stride() else room.copy_(x) for x, room in pairs]


def _forward(description: str, tensors: list[Tensor]) -> list[Tensor]:
    call = _OpaqueCall(description)
    leaves, results = call.recorded(tensors)
    graph = (leaves, _edges(results)) if call.trained(leaves) else None
    return [*_laid_out(results, call.empty(tensors)), holder_of(graph, tensors)]


def _edges(results: Sequence[Tensor]) -> list[GradientEdge | None]:
    """Where the results' gradients enter the graph. These do not keep the results' memory."""
    with _autograd_in_operator(), torch.enable_grad():
        return [
            get_gradient_edge(x) if x.requires_grad else None for x in results if _has_gradient(x)
        ]


def _empty_results(description: str, tensors: list[Tensor]) -> list[Tensor]:
    return [*_OpaqueCall(description).empty(tensors), empty_holder(tensors[0])]


def _backward(
    description: str, tensors: list[Tensor], holder: Tensor, grads: list[Tensor]
) -> list[Tensor]:
    call = _OpaqueCall(description)
    if graph := held_by(holder, tensors):
        leaves, edges = graph
    else:
        leaves, results = call.recorded(tensors)
        edges = _edges(results)
    pairs = (pair for pair in zip(edges, grads, strict=True) if pair[0] is not None)
    outputs, given = zip(*pairs, strict=True)
    with _autograd_in_operator():
        wanted = call.trained(leaves)
        found = torch.autograd.grad(outputs, wanted, given, True, materialize_grads=True)
    return _laid_out(found, _empty_gradients(description, tensors))


def _empty_gradients(description: str, tensors: list[Tensor], *_: object) -> list[Tensor]:
    return [torch.empty_like(tensor) for tensor in _OpaqueCall(description).trained(tensors)]


def _has_gradient(tensor: Tensor | None) -> bool:
    return tensor is not None and (tensor.is_complex() or tensor.is_floating_point())


def _save(ctx: Any, inputs: tuple[str, list[Tensor]], output: list[Tensor]) -> None:
    ctx.description, tensors = inputs
    ctx.save_for_backward(*tensors, output[-1])


def _gradients(ctx: Any, grads: list[Tensor | None]) -> tuple[None, list[Tensor | None]]:
    *tensors, holder = ctx.saved_tensors
    given = list(filter(_has_gradient, grads))
    found = torch.ops.torchiva.opaque_backward(ctx.description, tensors, holder, given)
    return None, _OpaqueCall(ctx.description).for_all(found)


# A CUDA graph would replay the launches without the Python around them.
_TAGS = (torch.Tag.cudagraph_unsafe,)
_LIBRARY = torch.library.Library("torchiva", "FRAGMENT")
_LIBRARY.define("opaque(str call, Tensor[] tensors) -> Tensor[]", tags=_TAGS)
_LIBRARY.define(
    "opaque_backward(str call, Tensor[] tensors, Tensor holder, Tensor[] grads) -> Tensor[]",
    tags=_TAGS,
)
_LIBRARY.impl("opaque", _forward, "CompositeExplicitAutograd")
_LIBRARY.impl("opaque_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("torchiva::opaque", _empty_results)
torch.library.register_fake("torchiva::opaque_backward", _empty_gradients)
torch.library.register_autograd("torchiva::opaque", _gradients, setup_context=_save)
