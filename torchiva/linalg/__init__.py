"""Solvers for batches of small complex matrices, with gradients that stay finite."""

from .basics import (
    gram_schmidt,
    identity_like,
    inner,
    join_rows,
    matrix_first,
    matrix_last,
    product,
    pseudo_inverse,
    squared_magnitude,
    trace,
    unit_rows,
)
from .precision import matmul
from .solvers import LAPACK, SWEEPS, Solvers

__all__ = [
    "LAPACK",
    "SWEEPS",
    "Solvers",
    "gram_schmidt",
    "identity_like",
    "inner",
    "join_rows",
    "matmul",
    "matrix_first",
    "matrix_last",
    "product",
    "pseudo_inverse",
    "squared_magnitude",
    "trace",
    "unit_rows",
]
