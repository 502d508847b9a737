"""Elementary operations on batches of small matrices, shaped ``(..., rows, columns)``."""

import torch
from torch import Tensor

from .precision import matmul

TINY = 1e-30
# Below this inner size a few elementwise passes beat a batched matrix product.
_SMALLEST_MATMUL = 8


def identity_like(matrix: Tensor) -> Tensor:
    """One identity matrix with the size, dtype and device of those in ``matrix``."""
    return torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)


def squared_magnitude(values: Tensor) -> Tensor:
    """``|values|²``, without the square root and the kink of ``abs``."""
    real, imag = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return torch.addcmul(real * real, imag, imag)


def trace(hermitian: Tensor) -> Tensor:
    """The real trace, shaped ``(..., 1, 1)``."""
    return hermitian.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]


def inner(rows: Tensor, others: Tensor) -> Tensor:
    """Each row times the conjugate of its counterpart, shaped ``(..., rows, 1)``."""
    return (rows * others.conj()).sum(-1, keepdim=True)


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for small matrices. It keeps their memory layout."""
    if a.shape[-1] >= _SMALLEST_MATMUL:
        return matmul(a, b)
    columns = a.resolve_conj().unsqueeze(-1).unbind(-2)
    rows = b.resolve_conj().unsqueeze(-3).unbind(-2)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total = torch.addcmul(total, column, row)
    return total


def _inverse_norm(rows: Tensor) -> Tensor:
    return squared_magnitude(rows).sum(-1, keepdim=True).clamp_min(TINY).rsqrt()


def unit_rows(matrix: Tensor) -> Tensor:
    """Scale every row to norm one."""
    return matrix * _inverse_norm(matrix)


def gram_schmidt(matrix: Tensor, width: int | None = None) -> Tensor:
    """Orthonormalise the rows from first to last. Columns past ``width`` are carried along."""
    done = []
    for remaining in range(matrix.shape[-2], 0, -1):
        row, matrix = matrix.split([1, remaining - 1], dim=-2)
        done.append(row * _inverse_norm(row[..., :width]))
        if remaining > 1:
            matrix = matrix - inner(matrix[..., :width], done[-1][..., :width]) * done[-1]
    return torch.cat(done, dim=-2)


def pseudo_inverse(matrix: Tensor) -> Tensor:
    """The right inverse ``(..., M, N)`` of ``(..., N, M)``, without squaring its condition."""
    n_rows, width = matrix.shape[-2:]
    record = identity_like(matrix[..., :n_rows]).expand(*matrix.shape[:-1], n_rows)
    reduced = gram_schmidt(torch.cat([matrix, record], dim=-1), width)
    return product(reduced[..., :width].mH, reduced[..., width:])
