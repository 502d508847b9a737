"""The tensor backend's solvers: closed forms and fixed numbers of steps.

Nothing here reads a value on the host or needs float64. Callers scale their matrices to a
norm of at most about one.
"""

import math

import torch
from torch import Tensor

from .basics import (
    TINY,
    gather,
    identity_like,
    index_select,
    matrix_first,
    matrix_last,
    product,
    squared_magnitude,
    trace,
    unit_rows,
)


def _is_single(matrix: Tensor) -> bool:
    return matrix.dtype == torch.complex64


def _parts(matrix: Tensor) -> tuple[Tensor, ...]:
    """The eight real numbers of a 2×2 matrix. Compilers fuse real arithmetic, not complex."""
    return torch.view_as_real(matrix_first(matrix)).movedim(-1, 2).flatten(0, 2).unbind()


def _from_parts(real: Tensor, imag: Tensor) -> Tensor:
    """Matrices of two rows from their entries, stacked row by row along the first dimension."""
    return matrix_last(torch.complex(real, imag).unflatten(0, (2, -1)))


def eigh(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues ``(..., K)`` and eigenvectors ``(..., K, K)``, by Jacobi rotations."""
    size = hermitian.shape[-1]
    n_sweeps = math.ceil(math.log2(size)) + (3 if _is_single(hermitian) else 5)
    n_rounds = size - 1 if size <= 2 else size * n_sweeps
    index = torch.arange(size, device=hermitian.device)
    matrix = hermitian.reshape(-1, size, size).permute(1, 2, 0).contiguous()
    vectors = identity_like(hermitian).unsqueeze(-1).expand_as(matrix)
    for turn in range(1, n_rounds + 1):
        # Every index rotates with its partner at once; `size` rounds visit all pairs.
        partner = (turn - index) % size
        side = (partner - index).sign().unsqueeze(-1)
        diagonal = matrix.diagonal().real.T
        gap = diagonal - diagonal[partner]
        crossed = index_select(matrix, 1, partner)
        upper = crossed.diagonal().T
        coupling = (index_select(upper, 0, partner) + upper.conj()) * side.abs()
        strength = squared_magnitude(coupling)
        radius = (torch.addcmul(strength, gap, gap) + TINY).sqrt()
        reach = gap + radius.copysign(torch.where(gap == 0, side, gap))
        cosine = (1 + strength / reach.square()).rsqrt()
        sine = coupling * (cosine / reach)
        vectors = torch.addcmul(vectors * cosine, index_select(vectors, 1, partner), sine)
        matrix = torch.addcmul(matrix * cosine, crossed, sine)
        crossed = index_select(matrix, 0, partner)
        matrix = torch.addcmul(matrix * cosine[:, None], crossed, sine.conj()[:, None])
    values, order = matrix.diagonal().real.sort(dim=-1)
    vectors = gather(vectors.permute(2, 0, 1), 2, order.unsqueeze(-2))
    return values.reshape(hermitian.shape[:-1]), vectors.reshape(hermitian.shape)


def inverse(hermitian: Tensor) -> Tensor:
    """The inverse of positive definite matrices, by one rank-one update for each pivot."""
    swept = matrix_first(hermitian).clone(memory_format=torch.contiguous_format)
    damping = (torch.finfo(hermitian.dtype).eps / 8) ** 2
    for k in range(len(swept)):
        column, pivot = swept[:, k].clone(), swept[k, k].real
        column[k].sub_(1)
        swept.addcmul_((column * (pivot / (-damping - pivot * pivot))).unsqueeze(1), column.conj())
    swept.neg_().diagonal().add_(2)
    return matrix_last(swept)


def smallest_eigenvector(hermitian: Tensor) -> Tensor:
    """The unit eigenvector ``(..., K, 1)`` of the smallest eigenvalue.

    Above 2×2 the matrices must be positive semidefinite.
    """
    size = hermitian.shape[-1]
    if size == 2:
        return _smallest_eigenvector_2x2(hermitian)
    shifted = matrix_first(hermitian).clone(memory_format=torch.contiguous_format)
    # No eigenvalue lies further than sqrt(K - 1) standard deviations below their mean.
    mean = trace(hermitian)[..., 0] / size
    shifted.diagonal().sub_(mean)
    variance = squared_magnitude(shifted).sum((0, 1)).unsqueeze(-1) / size
    margin = torch.minimum(1.01 * (variance * (size - 1)).sqrt(), mean)
    shifted.diagonal().add_(margin + 4 * torch.finfo(hermitian.dtype).eps)

    # High powers of the shifted inverse tend to the projector on the eigenvector.
    projector = inverse(matrix_last(shifted))
    for k in range(10 if _is_single(hermitian) else 18):
        if k % 4 == 0:
            projector = projector * trace(projector).reciprocal()
        projector = product(projector, projector)
    projector = matrix_first(projector)
    strongest = projector.diagonal().real.max(-1).indices
    row = matrix_last(gather(projector, 0, strongest[None, None]))
    for _ in range(3):  # As good as two more squarings, and cheaper.
        row = unit_rows(product(row, matrix_last(projector)))
    return row.mH.resolve_conj()


def _smallest_eigenvector_2x2(hermitian: Tensor) -> Tensor:
    first, _, real, imag, _, _, second, _ = _parts(hermitian)
    half_gap = (first - second) / 2
    coupling = torch.addcmul(real * real, imag, imag)
    major = torch.addcmul(coupling, half_gap, half_gap).sqrt() + half_gap.abs() + TINY**0.5
    # Of the two equivalent forms, take the one without cancellation.
    swapped = half_gap > 0
    vector = torch.stack([-major, real, torch.zeros_like(real), imag]).unflatten(0, (2, 2))
    vector = vector * torch.addcmul(coupling, major, major).rsqrt()
    return _from_parts(
        torch.where(swapped, vector[0].flip(0), vector[0]),
        torch.where(swapped, vector[1].flip(0), -vector[1]),
    )


def nearest_unitary(matrix: Tensor) -> Tensor:
    """The polar factor of ``(..., N, M)`` matrices whose singular values are at most one."""
    if matrix.shape[-2] == 1:
        return unit_rows(matrix)
    if matrix.shape[-2:] == (2, 2):
        return _nearest_unitary_2x2(matrix)
    for shift, direct, inverted in _halley_steps(torch.finfo(matrix.dtype).eps):
        gram = product(matrix, matrix.mH)
        gram.diagonal(dim1=-2, dim2=-1).add_(shift)
        matrix = torch.add(matrix * direct, product(inverse(gram), matrix), alpha=inverted)
    return matrix


def _halley_steps(eps: float) -> list[tuple[float, float, float]]:
    """Steps ``W ← direct W + inverted (W Wᴴ + shift)⁻¹ W`` that lift all singular values to one.

    These are the dynamically weighted Halley steps of Nakatsukasa, Bai and Gygi, held back so
    that the shift stays far above rounding noise. Each gains up to a factor of 120.
    """
    steps, smallest = [], eps / 32
    while 1 - smallest > eps:
        low = max(smallest, 3e-3) ** 2
        d = (4 * (1 - low) / low**2) ** (1 / 3)
        root = math.sqrt(1 + d)
        a = root + math.sqrt(2 - d + 2 * (2 - low) / (low * root))
        b = (a - 1) ** 2 / 4
        c = a + b - 1
        steps.append((1 / c, b / c, (a - b / c) / c))
        smallest *= (a + b * smallest**2) / (1 + c * smallest**2)
    return steps


def _nearest_unitary_2x2(matrix: Tensor) -> Tensor:
    """``W + e^(i arg det W) adj(W)ᴴ``, scaled."""
    ar, ai, br, bi, cr, ci, dr, di = _parts(matrix)
    cos = (ar * dr - ai * di) - (br * cr - bi * ci) + TINY**0.5
    sin = (ar * di + ai * dr) - (br * ci + bi * cr)
    scale = torch.addcmul(cos * cos, sin, sin).rsqrt()
    cos, sin = cos * scale, sin * scale
    real, imag = torch.stack([dr, -cr, -br, ar]), torch.stack([-di, ci, bi, -ai])
    real, imag = (
        torch.stack([ar, br, cr, dr]).addcmul(cos, real).addcmul(sin, imag, value=-1),
        torch.stack([ai, bi, ci, di]).addcmul(sin, real).addcmul(cos, imag),
    )
    scale = torch.addcmul(real * real, imag, imag)[:2].sum(0).rsqrt()
    return _from_parts(real * scale, imag * scale)
