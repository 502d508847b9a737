"""The differentiable face of the solvers, with backward rules written once for both families.

The stock backward of ``eigh`` divides by every gap between eigenvalues, and objects to their
arbitrary phases. These rules use only the gaps that matter, and let the gradient fade to zero
where a gap is down to rounding noise, since no direction is defined there.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from . import lapack, sweeps
from .basics import TINY, identity_like, product, row_sums, squared_magnitude, trace


@dataclass(frozen=True)
class Solvers:
    """Solvers for ``(..., K, K)`` matrices, on LAPACK or on fixed sweeps."""

    use_lapack: bool

    def eigh(self, hermitian: Tensor) -> tuple[Tensor, Tensor]:
        """Ascending eigenvalues and their eigenvectors in columns, without gradient."""
        return _family(self.use_lapack).eigh(hermitian.detach())

    def inverse_root(self, hermitian: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
        """``A^(-1/2)`` of a positive definite ``A`` whose eigenpairs are at hand."""
        return _InverseRoot.apply(hermitian, values.sqrt(), vectors)

    def inverse(self, hermitian: Tensor) -> Tensor:
        """The inverse of positive definite matrices of norm at most about one."""
        return _Inverse.apply(hermitian, self.use_lapack)

    def eigenvectors(self, hermitian: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
        """The ``vectors`` that ``eigh`` gave for ``hermitian``, with their gradient."""
        return _Eigenvectors.apply(hermitian, values, vectors)

    def smallest_eigenvector(self, hermitian: Tensor) -> Tensor:
        """The eigenvector ``(..., K, 1)`` of the smallest eigenvalue, in an arbitrary phase.

        The matrices have a norm of at most about one, and above 2×2 no negative eigenvalue.
        """
        return _SmallestEigenvector.apply(hermitian, self.use_lapack)

    def nearest_unitary(self, matrix: Tensor) -> Tensor:
        """The matrix with orthonormal rows that is nearest to ``(..., N, M)``, N ≤ M."""
        energy = row_sums(row_sums(squared_magnitude(matrix.detach())).mT)
        matrix = matrix * (1.001 * energy + TINY).rsqrt()
        # A singular matrix has many answers. A nudge the size of rounding noise picks one; its
        # unequal phases keep it from cancelling against symmetric input.
        angles = torch.arange(1, matrix.shape[-1] + 1, dtype=energy.dtype, device=energy.device)
        size = max(torch.finfo(matrix.dtype).eps / 2, 1e-13)
        nudge = identity_like(matrix) * torch.complex(angles.cos() * size, angles.sin() * size)
        return _NearestUnitary.apply(matrix + nudge, self.use_lapack)


LAPACK = Solvers(use_lapack=True)
SWEEPS = Solvers(use_lapack=False)


def _family(use_lapack: bool) -> Any:
    return lapack if use_lapack else sweeps


def refuse_second_derivative() -> None:
    """For a backward rule. ``once_differentiable`` would do, but torch.compile cannot trace it."""
    if torch.is_grad_enabled():
        raise RuntimeError("torchiva has no second derivatives. Drop create_graph=True.")


def _saved(ctx: Any) -> tuple[Tensor, ...]:
    refuse_second_derivative()
    return ctx.saved_tensors


def _noise_floor(matrix: Tensor) -> float:
    return max(8 * torch.finfo(matrix.dtype).eps, 1e-11)


def _fading_reciprocal(gaps: Tensor) -> Tensor:
    """``1 / gaps``, fading to zero at the noise floor."""
    ratio = (gaps / _noise_floor(gaps)).square()
    return gaps * ratio / (_noise_floor(gaps) ** 2 * (1 + ratio.square()))


def _scale_in_basis(matrix: Tensor, basis: Tensor, factors: Tensor) -> Tensor:
    """Multiply the entries that ``matrix`` has in an orthonormal basis by ``factors``."""
    adjoint = basis.mH.resolve_conj()
    return product(product(basis, product(product(adjoint, matrix), basis) * factors), adjoint)


def _hermitian_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) * 0.5


class _InverseRoot(Function):
    @staticmethod
    def forward(ctx: Any, hermitian: Tensor, roots: Tensor, vectors: Tensor) -> Tensor:
        ctx.save_for_backward(roots, vectors)
        return product(vectors * roots.reciprocal().unsqueeze(-2), vectors.mH)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        roots, vectors = _saved(ctx)
        left, right = roots.unsqueeze(-1), roots.unsqueeze(-2)
        # The divided differences of x^(-1/2), with the gap cancelled by hand.
        slopes = -1 / (left * right * (left + right))
        return _scale_in_basis(_hermitian_part(grad), vectors, slopes), None, None


class _Inverse(Function):
    @staticmethod
    def forward(ctx: Any, hermitian: Tensor, use_lapack: bool) -> Tensor:
        inverse = _family(use_lapack).inverse(hermitian)
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (inverse,) = _saved(ctx)
        return -product(product(inverse, grad), inverse), None


class _Eigenvectors(Function):
    @staticmethod
    def forward(ctx: Any, hermitian: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
        ctx.save_for_backward(values, vectors)
        return vectors.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        values, vectors = _saved(ctx)
        left, right = values.unsqueeze(-1), values.unsqueeze(-2)
        scale = torch.maximum(left, right).clamp_min(_noise_floor(values))
        turn = product(vectors.mH, grad) * (_fading_reciprocal((right - left) / scale) / scale)
        return _hermitian_part(product(product(vectors, turn), vectors.mH)), None, None


class _SmallestEigenvector(Function):
    @staticmethod
    def forward(ctx: Any, hermitian: Tensor, use_lapack: bool) -> Tensor:
        vector = _family(use_lapack).smallest_eigenvector(hermitian)
        ctx.save_for_backward(hermitian, vector)
        ctx.use_lapack = use_lapack
        return vector

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        """``dv = -(A - λI)⁺ dA v``, where the part along ``v`` is only a phase."""
        hermitian, vector = _saved(ctx)
        row = vector.mH.resolve_conj()
        value = product(row, product(hermitian, vector)).real
        change = grad - vector * product(row, grad)
        if hermitian.shape[-1] == 2:
            change = change * _fading_reciprocal(trace(hermitian) - 2 * value)
        else:
            floor = _noise_floor(hermitian)
            shifted = hermitian + vector * row + (floor - value) * identity_like(hermitian)
            resolvent = _family(ctx.use_lapack).inverse(shifted)
            change = product(resolvent, change)
            change = change - floor * product(resolvent, change)  # gap / (gap + floor)²
        return _hermitian_part(change * -row), None


class _NearestUnitary(Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, use_lapack: bool) -> Tensor:
        unitary = _family(use_lapack).nearest_unitary(matrix)
        ctx.save_for_backward(matrix, unitary)
        ctx.use_lapack = use_lapack
        return unitary

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        """With ``W = H U``, a turn ``S`` of ``U`` solves ``H S + S H = dW Uᴴ - U dWᴴ``."""
        matrix, unitary = _saved(ctx)
        adjoint = unitary.mH.resolve_conj()
        singular, basis = _family(ctx.use_lapack).eigh(_hermitian_part(product(matrix, adjoint)))
        within = product(grad, adjoint)
        slopes = _fading_reciprocal(singular.unsqueeze(-1) + singular.unsqueeze(-2))
        result = product(_scale_in_basis(within - within.mH, basis, slopes), unitary)
        if matrix.shape[-2] < matrix.shape[-1]:
            inverse = product(basis * _fading_reciprocal(singular).unsqueeze(-2), basis.mH)
            result = result + product(inverse, grad - product(within, unitary))
        return result, None
