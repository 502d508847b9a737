"""FasterIVA as the paper writes it, for reading. The backends are tested against it.

It has no floors and no batch, so it needs complex128 and a recording of full rank.
"""

import torch
from torch import Tensor


def faster_iva(x: Tensor, n_iter: int = 10) -> Tensor:
    """Algorithm 1 of Brendel and Kellermann, from ``(mics, freq, frames)`` to as many sources."""
    x = x.transpose(0, 1)  # (freq, mics, frames): one matrix for each bin
    n_frames = x.shape[-1]

    q = inverse_sqrt(x @ x.mH / n_frames)  # Whitening
    z = q @ x
    w = torch.eye(x.shape[1]).to(x)
    for _ in range(n_iter):
        r = torch.linalg.vector_norm(w @ z, dim=0)  # (sources, frames)
        weights = 1 / r[:, None, None]  # The Laplace prior
        v = (weights * z) @ z.mH / n_frames  # (sources, freq, mics, mics)
        smallest = torch.linalg.eigh(v).eigenvectors[..., 0]
        w = smallest.conj().transpose(0, 1)  # Row k is source k's filter
        w = inverse_sqrt(w @ w.mH) @ w  # Orthogonalisation

    mixing = torch.linalg.inv(w @ q)
    y = mixing[:, 0, :, None] * (w @ z)  # Back-projection on to the first microphone
    return y.transpose(0, 1)


def inverse_sqrt(hermitian: Tensor) -> Tensor:
    """``A^(-1/2) = U Λ^(-1/2) Uᴴ``."""
    values, vectors = torch.linalg.eigh(hermitian)
    return (vectors * values.rsqrt().unsqueeze(-2)) @ vectors.mH
