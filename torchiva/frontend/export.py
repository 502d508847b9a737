"""Export to ONNX, which has neither complex numbers nor a linear solver.

The model is traced to torch's core operators, and those on complex tensors are run on their real
and imaginary parts. Torch's own exporter then meets real arithmetic alone.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.fx.node import map_aggregate

from .. import linalg  # noqa: F401 (It defines torchiva::matmul.)
from ..base.atomic import write_atomically

aten = torch.ops.aten


def export_onnx(
    model: nn.Module,
    example: Tensor | tuple[Tensor, ...],
    path: str | os.PathLike[str],
    *,
    any_length: bool = False,
) -> None:
    """Write a :class:`Separator`, or a model that holds one, as an ONNX file with its weights.

    Args:
        model: In ``eval()`` mode. It takes and gives real tensors.
        example: Its input, or a tuple such as ``(waveform, lengths)``. The file keeps the shapes.
        path: The file to write. One that is there stays unless the export succeeds.
        any_length: Leave the last dimension of the first input open. The export takes longer.
    """
    if not find_spec("onnxscript"):
        raise ImportError("Export to ONNX needs two more packages: pip install onnx onnxscript")
    import onnx_ir as ir
    from onnx_ir.passes.common import ShapeInferencePass

    path = Path(path)
    if path.is_dir() or not path.parent.is_dir():  # The export can take minutes.
        raise ValueError(f"path must name a file in a folder that exists, not {str(path)!r}.")
    inputs = example if isinstance(example, tuple) else (example,)
    if not all(isinstance(x, Tensor) and not x.is_complex() for x in inputs):
        raise TypeError(
            "example must be a real tensor or a tuple of them: ONNX has no complex numbers. "
            "Export a Separator, or wrap the layer in view_as_complex and view_as_real."
        )
    with torch.no_grad():
        shapes = torch.export.ShapesCollection()
        if any_length:
            shapes[inputs[0]] = {inputs[0].ndim - 1: torch.export.Dim.DYNAMIC}
        traced = torch.export.export(model, inputs, dynamic_shapes=shapes).run_decompositions()
        real = torch.export.export(_RealModel(traced.module()), inputs, dynamic_shapes=shapes)
    program: Any = torch.onnx.export(real, optimize=False, verbose=False)
    # ONNX Runtime would warn of each CastLike, and the exporter's optimiser takes too long.
    ShapeInferencePass(data_prop=False)(program.model)
    for node in program.model.graph:
        if node.op_type == "CastLike" and node.inputs[1].dtype is not None:
            node.op_type, node.attributes["to"] = "Cast", ir.AttrInt64("to", node.inputs[1].dtype)
            node.resize_inputs(1)
    with TemporaryDirectory() as drafts:
        program.save(Path(drafts, path.name), external_data=False)
        # Gigabytes of weights get a file of their own, which must be there before the model.
        for draft in sorted(Path(drafts).iterdir(), reverse=True):
            write_atomically(path.with_name(draft.name), draft.read_bytes())


@dataclass(frozen=True)
class _Parts:
    """A complex tensor."""

    real: Any
    imag: Any


class _RealModel(nn.Module):
    def __init__(self, traced: fx.GraphModule) -> None:
        super().__init__()
        self.traced = traced

    def forward(self, *inputs: Tensor) -> Any:
        result = _OnParts(self.traced).run(*inputs, enable_io_processing=False)
        return result[0] if len(result) == 1 else result


class _OnParts(fx.Interpreter):
    def call_function(self, target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        operator: Any = getattr(target, "overloadpacket", None)
        if operator is aten._assert_tensor_metadata:
            return None
        target = _STAND_INS.get(operator, target)
        if operator in _RULES:
            return _RULES[operator](*args, **kwargs)
        dtype = kwargs.get("dtype")
        if dtype is not None and dtype.is_complex:
            kwargs = {**kwargs, "dtype": dtype.to_real()}
        elif operator is None or not _holds_parts(args):
            return target(*args, **kwargs)
        return _part_by_part(operator.__name__, target, args, kwargs)


def _holds_parts(args: Any) -> bool:
    if isinstance(args, list | tuple):
        return any(map(_holds_parts, args))
    return isinstance(args, _Parts)


def _as_parts(value: Any) -> Any:
    if isinstance(value, _Parts):
        return value
    if isinstance(value, Tensor):
        return _Parts(value, torch.zeros_like(value))
    return _Parts(value.real, value.imag)


def _part_by_part(name: str, target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """An operator that is linear in its values, which are at the places that `_LINEAR` gives."""
    places = next((places for places, names in _LINEAR.items() if name in names.split()), None)
    if places is None:
        raise NotImplementedError(
            f"{name} on complex tensors cannot go to ONNX. Write it with .real and .imag."
        )
    split = [map_aggregate(x, _as_parts) if k in places else x for k, x in enumerate(args)]

    def part(which: str) -> Any:
        chosen = map_aggregate(split, lambda x: getattr(x, which) if isinstance(x, _Parts) else x)
        return target(*chosen, **kwargs)

    real, imag = part("real"), part("imag")
    return list(map(_Parts, real, imag)) if isinstance(real, list) else _Parts(real, imag)


def _bilinear(product: Callable[[Any, Any], Tensor]) -> Callable[[Any, Any], Any]:
    def rule(a: Any, b: Any) -> Any:
        a, b = (_as_parts(x) if isinstance(x, complex) else x for x in (a, b))
        if not isinstance(a, _Parts):
            if not isinstance(b, _Parts):
                return product(a, b)
            return _Parts(product(a, b.real), product(a, b.imag))
        if not isinstance(b, _Parts):
            return _Parts(product(a.real, b), product(a.imag, b))
        real = product(a.real, b.real) - product(a.imag, b.imag)
        return _Parts(real, product(a.real, b.imag) + product(a.imag, b.real))

    return rule


_multiply = _bilinear(torch.mul)


def _divide(a: Any, b: Any, **options: Any) -> Any:
    if isinstance(b, _Parts):
        size = _abs(b)
        a, b = _multiply(a, _Parts(b.real / size, -b.imag / size)), size
    return _Parts(a.real / b, a.imag / b) if isinstance(a, _Parts) else torch.div(a, b, **options)


def _abs(a: Any) -> Tensor:
    return (a.real * a.real + a.imag * a.imag).sqrt() if isinstance(a, _Parts) else a.abs()


def _stacked(a: _Parts) -> Tensor:
    return torch.stack([a.real, a.imag], -1)


def _unstacked(pairs: Tensor) -> _Parts:
    return _Parts(*pairs.unbind(-1))


def _solve(hermitian: _Parts, right: _Parts, **_: Any) -> tuple[_Parts]:
    """Gauss-Jordan elimination. Positive definite matrices need no pivoting."""
    size = hermitian.real.shape[-1]
    real, imag = (
        torch.cat(x, -1) for x in [(hermitian.real, right.real), (hermitian.imag, right.imag)]
    )
    for k in range(size):
        pivot = real[..., k : k + 1, :1]
        row = _Parts(real[..., k : k + 1, 1:] / pivot, imag[..., k : k + 1, 1:] / pivot)
        change = _multiply(_Parts(real[..., :1], imag[..., :1]), row)
        is_pivot = torch.arange(size, device=real.device).unsqueeze(-1) == k
        real = torch.where(is_pivot, row.real, real[..., 1:] - change.real)
        imag = torch.where(is_pivot, row.imag, imag[..., 1:] - change.imag)
    return (_Parts(real, imag),)


def _with_diagonal(
    matrix: Tensor, diagonal: Tensor, offset: int = 0, dim1: int = 0, dim2: int = 1
) -> Tensor:
    moved = matrix.movedim((dim1, dim2), (-2, -1))
    rows, columns = (torch.arange(size, device=matrix.device) for size in moved.shape[-2:])
    values = diagonal.unsqueeze(-1 if offset >= 0 else -2)
    chosen = torch.where(rows.unsqueeze(-1) + offset == columns, values, moved)
    return chosen.movedim((-2, -1), (dim1, dim2))


# The parts need not have the strides of the whole, and torch's exporter fails on the second.
_STAND_INS = {aten.view: torch.reshape, aten.diagonal_scatter: _with_diagonal}
_LINEAR = {
    (0,): "_to_copy alias cat clone constant_pad_nd diagonal expand flip gather index index_select "
    "mean neg permute scalar_tensor select slice split_with_sizes squeeze sum unfold "
    "unsqueeze view",
    (0, 1): "add copy diagonal_scatter full_like select_scatter slice_scatter sub",
    (1,): "full",
    (1, 2): "where",
}
_RULES: dict[Any, Callable[..., Any]] = {
    aten.mul: _multiply,
    aten.div: _divide,
    aten.abs: _abs,
    torch.ops.torchiva.matmul: _bilinear(torch.matmul),
    aten._linalg_solve_ex: _solve,
    aten._conj: lambda a: _Parts(a.real, -a.imag),
    aten.complex: lambda real, imag: _Parts(*torch.broadcast_tensors(real, imag)),
    aten.view_as_real: _stacked,
    aten.view_as_complex: _unstacked,
    aten._fft_r2c: lambda *args: _unstacked(torch.view_as_real(aten._fft_r2c(*args))),
    aten._fft_c2r: lambda a, *args: aten._fft_c2r(torch.view_as_complex(_stacked(a)), *args),
    aten.sort: lambda a, dim=-1, descending=False, **_: a.topk(a.shape[dim], dim, descending),
    aten.copysign: lambda size, sign: torch.where(sign < 0, -size.abs(), size.abs()),
}
