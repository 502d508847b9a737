"""The tensor backend's solvers: closed forms and fixed numbers of steps.

Nothing here reads a value on the host or needs float64. Callers scale their matrices to a
norm of at most about one.
"""

import math

import torch
from torch import Tensor

from .basics import TINY, identity_like, product, squared_magnitude, trace, unit_rows


def _is_single(matrix: Tensor) -> bool:
    return matrix.dtype == torch.complex64


def _batch_innermost(matrix: Tensor) -> Tensor:
    """The same values laid out so that elementwise operations run along the batch."""
    return matrix.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def _parts(matrix: Tensor) -> tuple[Tensor, ...]:
    """The eight real numbers of a 2×2 matrix. Compilers fuse real arithmetic, not complex."""
    return torch.view_as_real(matrix.resolve_conj()).flatten(-3).unbind(-1)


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
        coupling = (matrix[partner, index] + matrix[index, partner].conj()) * side.abs()
        strength = squared_magnitude(coupling)
        radius = (torch.addcmul(strength, gap, gap) + TINY).sqrt()
        reach = gap + radius.copysign(torch.where(gap == 0, side, gap))
        cosine = (1 + strength / reach.square()).rsqrt()
        sine = coupling * (cosine / reach)
        vectors = torch.addcmul(vectors * cosine, vectors[:, partner], sine)
        matrix = torch.addcmul(matrix * cosine, matrix[:, partner], sine)
        matrix = torch.addcmul(matrix * cosine[:, None], matrix[partner], sine.conj()[:, None])
    values, order = matrix.diagonal().real.sort(dim=-1)
    vectors = vectors.permute(2, 0, 1).gather(-1, order.unsqueeze(-2).expand(-1, size, -1))
    return values.reshape(hermitian.shape[:-1]), vectors.reshape(hermitian.shape)


def inverse(hermitian: Tensor) -> Tensor:
    """The inverse of positive definite matrices, by one rank-one update for each pivot."""
    eye = identity_like(hermitian)
    damping = (torch.finfo(hermitian.dtype).eps / 8) ** 2
    swept = _batch_innermost(hermitian)
    for k in range(hermitian.shape[-1]):
        column = swept[..., k : k + 1]
        pivot = column[..., k : k + 1, :].real
        column = column - eye[:, k : k + 1]
        swept = torch.addcmul(swept, column * (pivot / (-damping - pivot * pivot)), column.mH)
    return 2 * eye - swept


def smallest_eigenvector(hermitian: Tensor) -> Tensor:
    """The unit eigenvector ``(..., K, 1)`` of the smallest eigenvalue.

    Above 2×2 the matrices must be positive semidefinite.
    """
    size = hermitian.shape[-1]
    if size == 2:
        return _smallest_eigenvector_2x2(hermitian)
    hermitian, eye = _batch_innermost(hermitian), identity_like(hermitian)
    # No eigenvalue lies further than sqrt(K - 1) standard deviations below their mean.
    mean = trace(hermitian) / size
    variance = squared_magnitude(hermitian - mean * eye).mean((-2, -1), keepdim=True) * size
    bound = (mean - 1.01 * (variance * (size - 1)).sqrt()).clamp_min(0)
    # High powers of the shifted inverse tend to the projector on the eigenvector.
    projector = inverse(hermitian - (bound - 4 * torch.finfo(hermitian.dtype).eps) * eye)
    for _ in range(3 if _is_single(hermitian) else 5):
        projector = projector * trace(projector).reciprocal()
        for _ in range(4):
            projector = product(projector, projector)
    strongest = projector.diagonal(dim1=-2, dim2=-1).real.argmax(-1)[..., None, None]
    row = projector.gather(-2, strongest.expand(*strongest.shape[:-1], size))
    return unit_rows(row * trace(projector).reciprocal()).mH.resolve_conj()


def _smallest_eigenvector_2x2(hermitian: Tensor) -> Tensor:
    first, _, real, imag, _, _, second, _ = _parts(hermitian)
    half_gap = (first - second) / 2
    coupling = torch.addcmul(real * real, imag, imag)
    major = torch.addcmul(coupling, half_gap, half_gap).sqrt() + half_gap.abs() + TINY**0.5
    scale = -torch.addcmul(coupling, major, major).rsqrt()
    major, real, imag, zero = major * scale, real * scale, imag * scale, torch.zeros_like(scale)
    # Of the two equivalent forms, take the one without cancellation.
    vector = torch.where(
        half_gap.unsqueeze(-1) > 0,
        torch.stack([real, imag, -major, zero], dim=-1),
        torch.stack([-major, zero, real, -imag], dim=-1),
    )
    return torch.view_as_complex(vector.unflatten(-1, (2, 1, 2)))


def nearest_unitary(matrix: Tensor) -> Tensor:
    """The polar factor of ``(..., N, M)`` matrices whose singular values are at most one."""
    if matrix.shape[-2] == 1:
        return unit_rows(matrix)
    if matrix.shape[-2:] == (2, 2):
        return _nearest_unitary_2x2(matrix)
    # Newton-Schulz steps lift small singular values without ever dividing by them.
    matrix = _batch_innermost(matrix)
    eye = identity_like(matrix[..., : matrix.shape[-2]])
    eps = torch.finfo(matrix.dtype).eps
    smallest = eps / 32
    while 1 - smallest > eps:
        # A larger boost would crush the large singular values, and their precision with them.
        boost = min(math.sqrt(3 / (1 + smallest + smallest**2)), 1.65)
        step = torch.add(eye * (1.5 * boost), product(matrix, matrix.mH), alpha=-0.5 * boost**3)
        matrix = product(step, matrix)
        smallest = min(x * (3 - x * x) / 2 for x in (boost * smallest, boost))
    return matrix


def _nearest_unitary_2x2(matrix: Tensor) -> Tensor:
    """``W + e^(i arg det W) adj(W)ᴴ``, scaled."""
    ar, ai, br, bi, cr, ci, dr, di = _parts(matrix)
    cos = (ar * dr - ai * di) - (br * cr - bi * ci) + TINY**0.5
    sin = (ar * di + ai * dr) - (br * ci + bi * cr)
    scale = torch.addcmul(cos * cos, sin, sin).rsqrt()
    cos, sin = cos * scale, sin * scale
    ar, ai = ar + cos * dr + sin * di, ai + sin * dr - cos * di
    br, bi = br - cos * cr - sin * ci, bi - sin * cr + cos * ci
    cr, ci = -(cos * br + sin * bi), cos * bi - sin * br
    dr, di = cos * ar + sin * ai, sin * ar - cos * ai
    scale = (ar * ar + ai * ai + br * br + bi * bi).rsqrt().unsqueeze(-1)
    parts = torch.stack([ar, ai, br, bi, cr, ci, dr, di], dim=-1) * scale
    return torch.view_as_complex(parts.unflatten(-1, (2, 2, 2)))
