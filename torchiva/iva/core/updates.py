"""The update rules. Each maps demixing matrices and weighted covariances to better matrices.

Throughout, ``demixing`` is W, shaped ``(..., N, M)``, whose rows are the filters wᴴ of the N
sources on M whitened channels. ``covariances`` holds each source's V, shaped ``(N, ..., M, M)``.
The phase of a row is arbitrary.
"""

from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor

from ...linalg import (
    Solvers,
    gram_schmidt,
    identity_like,
    inner,
    join_rows,
    product,
    trace,
    unit_rows,
)


def evd(demixing: Tensor, covariances: Tensor, solvers: Solvers) -> Tensor:
    """FasterIVA (Brendel and Kellermann): smallest eigenvectors, then orthogonalisation."""
    filters = solvers.smallest_eigenvector(_unit_trace(covariances))
    return solvers.nearest_unitary(_as_rows(filters.mH))


def pairwise(demixing: Tensor, covariances: Tensor, solvers: Solvers) -> Tensor:
    """Minimise FasterIVA's surrogate exactly over each pair of rows, so the cost cannot rise."""
    rows, each = list(demixing.split(1, dim=-2)), covariances.unbind()
    sizes = trace(covariances.detach()).unbind()
    for a, b in combinations(range(len(rows)), 2):
        contrast = (each[a] - each[b]) * (sizes[a] + sizes[b]).reciprocal()
        rows[a], rows[b] = _best_rotation(join_rows([rows[a], rows[b]]), contrast, solvers)
    if len(rows) < demixing.shape[-1]:
        for k, covariance in enumerate(_unit_trace(covariances).unbind()):
            rows[k] = _turn_outwards(rows[k], join_rows(rows), covariance, solvers)
    return join_rows(rows)


def fixed_point(demixing: Tensor, covariances: Tensor, solvers: Solvers, shift: Tensor) -> Tensor:
    """FastIVA (Lee, Kim and Lee). ``shift`` is E[G′ + |y|² G″], shaped ``(..., N, 1)``."""
    pull = _as_rows(product(by_source(demixing), covariances))
    size = trace(covariances.detach()).amax(0)
    return solvers.nearest_unitary((shift * demixing - pull) * size.reciprocal())


def ip(demixing: Tensor, covariances: Tensor, solvers: Solvers) -> Tensor:
    """AuxIVA's iterative projection (Ono): ``w = (W V)⁻¹ e`` for one source after another."""
    rows, each = list(demixing.split(1, dim=-2)), covariances.unbind()
    for k, inverse in enumerate(solvers.inverse(_unit_trace(covariances)).unbind()):
        rows[k] = _unit_variance(product(_free_directions(rows, [k]), inverse), each[k])
    return join_rows(rows)


def ip2(demixing: Tensor, covariances: Tensor, solvers: Solvers) -> Tensor:
    """Iterative projection of two sources at once (Ono; Scheibler and Ono), round the ring."""
    rows, each = list(demixing.split(1, dim=-2)), covariances.unbind()
    n_src = len(rows)
    if n_src == 1:
        return _unit_variance(solvers.smallest_eigenvector(_unit_trace(each[0])).mH, each[0])
    inverses = solvers.inverse(_unit_trace(covariances)).unbind()
    for a in range(n_src if n_src > 2 else 1):
        b = (a + 1) % n_src
        free = _free_directions(rows, [a, b])
        reach_a, reach_b = product(free, inverses[a]), product(free, inverses[b])
        # The generalised eigenvectors of the two 2×2 matrices say how to share the plane out.
        basis = _inverse_root_2x2(product(reach_b, free.mH))
        contrast = product(product(basis, product(reach_a, free.mH)), basis)
        weak, strong = _eigenrows_2x2(_unit_trace(contrast), solvers)
        rows[a] = _unit_variance(product(product(strong, basis), reach_a), each[a])
        rows[b] = _unit_variance(product(product(weak, basis), reach_b), each[b])
    return join_rows(rows)


RULES: dict[str, Callable[..., Tensor]] = {
    "evd": evd,
    "pairwise": pairwise,
    "fixed_point": fixed_point,
    "ip": ip,
    "ip2": ip2,
}
UNITARY_RULES = ("evd", "pairwise", "fixed_point")


def quadratic_form(rows: Tensor, hermitian: Tensor) -> Tensor:
    """``wᴴ V w`` for rows ``(..., 1, M)``, shaped ``(..., 1, 1)``."""
    return inner(product(rows, hermitian), rows).real


def by_source(demixing: Tensor) -> Tensor:
    """The rows of ``(..., N, M)`` as ``(N, ..., 1, M)``, to go with the covariances."""
    return demixing.movedim(-2, 0).unsqueeze(-2)


def _as_rows(rows: Tensor) -> Tensor:
    """Undo :func:`by_source`."""
    return rows.squeeze(-2).movedim(0, -2)


def _unit_trace(hermitian: Tensor) -> Tensor:
    # No rule depends on this scale, so it carries no gradient.
    return hermitian * trace(hermitian.detach()).reciprocal()


def _unit_variance(row: Tensor, covariance: Tensor) -> Tensor:
    """Scale a row to ``wᴴ V w = 1``."""
    row, size = unit_rows(row), trace(covariance.detach())
    variance = (quadratic_form(row, covariance) / size).clamp_min(torch.finfo(size.dtype).eps)
    return row * (variance.rsqrt() * size.rsqrt())


def _free_directions(rows: list[Tensor], chosen: list[int]) -> Tensor:
    """An orthonormal basis of the chosen rows with all the others projected out."""
    if len(chosen) == rows[0].shape[-1]:
        pair = join_rows(rows)
        return identity_like(pair).expand_as(pair)
    others = [row for k, row in enumerate(rows) if k not in chosen]
    return gram_schmidt(join_rows(others + [rows[k] for k in chosen]))[..., len(others) :, :]


def _inverse_root_2x2(hermitian: Tensor) -> Tensor:
    """``A^(-1/2)`` up to a factor: the adjugate plus the root of the determinant."""
    hermitian = _unit_trace(hermitian)
    (first, upper), (lower, second) = (row.unbind(-1) for row in hermitian.unbind(-2))
    determinant = (first * second - upper * lower).real[..., None, None]
    root = determinant.clamp_min(torch.finfo(hermitian.dtype).eps).sqrt()
    return (trace(hermitian) + root) * identity_like(hermitian) - hermitian


def _eigenrows_2x2(hermitian: Tensor, solvers: Solvers) -> tuple[Tensor, Tensor]:
    """The conjugated eigenvectors as rows ``(..., 1, 2)``, the smaller eigenvalue first."""
    vector = solvers.smallest_eigenvector(hermitian)
    first, second = vector.split(1, dim=-2)
    return vector.mH, join_rows([-second, first]).mT


def _best_rotation(pair: Tensor, contrast: Tensor, solvers: Solvers) -> tuple[Tensor, Tensor]:
    """Rotate two orthonormal rows so that the first has the least ``wᴴ contrast w``."""
    low, high = _eigenrows_2x2(product(product(pair, contrast), pair.mH), solvers)
    return product(low, pair), product(high, pair)


def _turn_outwards(row: Tensor, demixing: Tensor, covariance: Tensor, solvers: Solvers) -> Tensor:
    """Pair a row with the steepest of the directions that no source holds."""
    steepest = product(row, covariance)
    for _ in range(2):  # Once leaves rounding noise that normalising would magnify.
        steepest = steepest - product(product(steepest, demixing.mH), demixing)
    moves = inner(steepest, steepest).real > 1e-8
    pair = join_rows([row, unit_rows(torch.where(moves, steepest, row))])
    return torch.where(moves, _best_rotation(pair, covariance, solvers)[0], row)
