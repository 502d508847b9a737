"""The reference backend's solvers: ``torch.linalg.eigh`` and the inverse square root."""

from functools import cache

import torch
from torch import Tensor

from .basics import identity_like
from .precision import matmul

# Batched eigh on CUDA is reported to fail above about 32,000 matrices, and to take about
# 0.27 MB of workspace for each.
_CHUNK_SIZES = {"cuda": 2048}


def eigh(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues ``(..., K)`` and eigenvectors in columns ``(..., K, K)``."""
    # One NaN would make LAPACK raise for the whole batch.
    matrices = torch.where(hermitian.isfinite(), hermitian, 0).flatten(end_dim=-3)
    if matrices.is_cuda:
        _check_eigh(matrices.device, matrices.dtype, matrices.shape[-1])
    chunks = matrices.split(_CHUNK_SIZES.get(matrices.device.type, len(matrices)))
    values, vectors = (
        torch.cat(part) for part in zip(*map(torch.linalg.eigh, chunks), strict=True)
    )
    return values.reshape(hermitian.shape[:-1]), vectors.reshape(hermitian.shape)


@cache
def _check_eigh(device: torch.device, dtype: torch.dtype, size: int) -> None:
    """With cuSOLVER 11.7.1, large complex64 batches are reported to come out wrong, silently."""
    generator = torch.Generator().manual_seed(0)
    roots = torch.randn(512, size, size, dtype=dtype, device="cpu", generator=generator)
    matrices = roots + roots.mH
    values, vectors = (part.cpu() for part in torch.linalg.eigh(matrices.to(device)))
    skew = matmul(vectors.mH, vectors) - identity_like(vectors)
    residual = matmul(matrices, vectors) - vectors * values.unsqueeze(-2)
    if not (error := float(torch.cat([skew, residual / size]).abs().max())) < 1e-3:
        raise RuntimeError(
            f"torch.linalg.eigh is wrong by {error:.1e} on {device}, so backend='reference' cannot "
            "run there. Upgrade torch to a build with a cuSOLVER after 11.7.1, as for CUDA 13, or "
            "use backend='tensor'."
        )


def inverse(hermitian: Tensor) -> Tensor:
    """The inverse of each matrix."""
    return torch.linalg.inv_ex(hermitian).inverse


def smallest_eigenvector(hermitian: Tensor) -> Tensor:
    """The unit eigenvector ``(..., K, 1)`` of the smallest eigenvalue."""
    return eigh(hermitian)[1][..., :1].contiguous()


def nearest_unitary(matrix: Tensor) -> Tensor:
    """``(W Wᴴ)^(-1/2) W`` for a ``W`` of norm about one."""
    # W is nearly singular on real audio, and W Wᴴ squares that: single precision cannot hold it.
    rows = matrix.cpu() if matrix.is_mps else matrix
    rows = rows.to(torch.complex128)
    for _ in range(2):  # The second pass restores what the floor and rounding took.
        values, vectors = eigh(rows @ rows.mH)
        inverse_root = (vectors * values.clamp_min(1e-15).rsqrt().unsqueeze(-2)) @ vectors.mH
        rows = inverse_root @ rows
    return rows.to(matrix.dtype).to(matrix.device)
