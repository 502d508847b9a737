"""Elementary operations on batches of small matrices, shaped ``(..., rows, columns)``.

Elementwise kernels are slow along a dimension of two or three. So these functions keep the
batch innermost in memory, whatever the shape says, and later operations inherit that layout.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .precision import matmul

TINY = 1e-30
# For tensors that meet audio from NumPy, whatever the caller has made torch's defaults.
CPU_FLOAT: dict[str, Any] = {"device": "cpu", "dtype": torch.float32}
# Below this inner size a few elementwise passes beat a batched matrix product.
_SMALLEST_MATMUL = 8


def matrix_first(matrix: Tensor) -> Tensor:
    """``(..., rows, columns)`` as ``(rows, columns, ...)``, with the batch innermost in memory."""
    moved = matrix.movedim((-2, -1), (0, 1))
    # A stride of two is that of the real or imaginary part of a complex tensor.
    if moved.stride(0) <= 2 <= moved.shape[0] or moved.stride(1) <= 2 <= moved.shape[1]:
        moved = moved.contiguous()
    return moved.resolve_conj()


def matrix_last(matrix: Tensor) -> Tensor:
    """Undo :func:`matrix_first`, keeping the layout."""
    return matrix.movedim((0, 1), (-2, -1))


def identity_like(matrix: Tensor) -> Tensor:
    """One identity matrix with the size, dtype and device of those in ``matrix``."""
    return torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)


def join_rows(rows: Sequence[Tensor]) -> Tensor:
    """Concatenate matrices along their rows."""
    return matrix_last(torch.cat([row.movedim((-2, -1), (0, 1)) for row in rows]))


def gather(values: Tensor, dim: int, index: Tensor) -> Tensor:
    """``take_along_dim`` for complex values and ``dim`` ≥ 0. ``index`` broadcasts over them.

    MPS cannot gather complex numbers, and ``take_along_dim`` fixes the sizes of a traced graph.
    """
    parts = torch.view_as_real(values.resolve_conj())
    sizes = (*parts.shape[:dim], -1, *parts.shape[dim + 1 :])
    return torch.view_as_complex(parts.gather(dim, index.unsqueeze(-1).expand(sizes)))


def index_select(values: Tensor, dim: int, index: Tensor) -> Tensor:
    """``index_select`` for complex values and ``dim`` ≥ 0, on any device."""
    return torch.view_as_complex(torch.view_as_real(values).index_select(dim, index))


def take_rows(matrix: Tensor, order: Tensor) -> Tensor:
    """The rows of complex matrices in an ``order`` ``(..., rows)`` that broadcasts over them."""
    return gather(matrix, matrix.ndim - 2, order.unsqueeze(-1))


def squared_magnitude(values: Tensor) -> Tensor:
    """``|values|²``, without the square root and the kink of ``abs``."""
    real, imag = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imag, imag)


def channel_sums(values: Tensor) -> Tensor:
    """``(B, C, F, T)`` to ``(B, 1, F, T)`` in the same memory order, which ``sum`` would change."""
    if values.stride(2) == 1:
        return values.mT.sum(1, keepdim=True).mT
    return values.sum(1, keepdim=True)


def ramp(values: Tensor, ends: tuple[float, float]) -> Tensor:
    """Zero below ``ends``, one above them, and linear between."""
    return ((values - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)


def row_sums(matrix: Tensor) -> Tensor:
    """The sum of each row, shaped ``(..., rows, 1)``."""
    return matrix_last(matrix_first(matrix).sum(1, keepdim=True))


def trace(hermitian: Tensor) -> Tensor:
    """The real trace, shaped ``(..., 1, 1)``."""
    return row_sums(hermitian.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2))


def unit_trace(hermitian: Tensor) -> Tensor:
    return hermitian / (trace(hermitian) + TINY)


def inner(rows: Tensor, others: Tensor) -> Tensor:
    """Each row times the conjugate of its counterpart, shaped ``(..., rows, 1)``."""
    return row_sums(rows * others.conj())


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for small matrices with equally many batch dimensions."""
    if min(*a.shape[-2:], b.shape[-1]) >= _SMALLEST_MATMUL:
        return matmul(a, b)
    columns, rows = matrix_first(a).unsqueeze(2).unbind(1), matrix_first(b).unbind()
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row)
    return matrix_last(total)


def _inverse_norm(rows: Tensor) -> Tensor:
    return row_sums(squared_magnitude(rows)).clamp_min(TINY).rsqrt()


def unit_rows(matrix: Tensor) -> Tensor:
    """Scale every row to norm one."""
    return matrix * _inverse_norm(matrix)


def gram_schmidt(matrix: Tensor, width: int | None = None) -> Tensor:
    """Orthonormalise the rows from first to last. Columns past ``width`` are carried along."""
    done, matrix = [], matrix_last(matrix_first(matrix))
    for remaining in range(matrix.shape[-2], 0, -1):
        row, matrix = matrix.split([1, remaining - 1], dim=-2)
        done.append(row * _inverse_norm(row[..., :width]))
        if remaining > 1:
            matrix = matrix - inner(matrix[..., :width], done[-1][..., :width]) * done[-1]
    return join_rows(done)


def pseudo_inverse(matrix: Tensor) -> Tensor:
    """The right inverse ``(..., M, N)`` of ``(..., N, M)``, without squaring its condition."""
    n_rows, width = matrix.shape[-2:]
    record = identity_like(matrix[..., :n_rows]).expand(*matrix.shape[:-1], n_rows)
    reduced = gram_schmidt(join_rows([matrix.mT, record]).mT, width)
    return product(reduced[..., :width].mH, reduced[..., width:])
