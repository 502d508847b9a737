"""Notices that sound has begun to come from a new place.

A block's *signature* holds the differences in phase and level between neighbouring microphones,
bin by bin. While nobody moves, a new signature is a blend of old ones plus noise, whoever is
talking. After a move, what the old ones leave unexplained is alike from one block to the next.
"""

import torch
from torch import Tensor

_THRESHOLD = 0.13
# Few old signatures explain little, so what they leave is alike even if nobody has moved.
_ALLOWANCE = 1.2
# Copes with signatures that are all the same, as dual mono gives.
_RIDGE = 1e-3


def signature(spectra: Tensor, power: Tensor) -> Tensor:
    """A flat real vector in which every bin has the same weight.

    ``spectra`` are ``(mics, frames, freq)``, and ``power`` is their sum of squares over frames.
    """
    cross = 2 * (spectra[:-1] * spectra[1:].conj()).sum(1)
    parts = torch.stack([cross.real, cross.imag, power[:-1] - power[1:]])
    total = (power[:-1] + power[1:]).clamp_min(torch.finfo(power.dtype).tiny)
    return (parts / total).flatten()


def has_changed(products: Tensor, n_new: int, n_src: int) -> bool:
    """Whether the last ``n_new`` signatures share something that the others lack.

    ``products`` ``(blocks, blocks)`` holds the mean products of the signatures, oldest first.
    Neighbouring blocks overlap and so are always alike; they are not compared.
    """
    products = products.clone()
    products.diagonal().add_(_RIDGE)
    n_old = len(products) - n_new - 1
    shared = products[:n_old, -n_new:]
    blends = torch.cholesky_solve(shared, torch.linalg.cholesky(products[:n_old, :n_old]))
    unexplained = products[-n_new:, -n_new:] - shared.mT @ blends
    scale = unexplained.diagonal().rsqrt()
    n_pairs = (n_new - 1) * (n_new - 2) / 2
    likeness = float((unexplained * scale * scale[:, None]).triu(2).sum()) / n_pairs
    # One mover among many talkers changes less of the sound.
    return likeness > _THRESHOLD * min(2 / n_src, 1) ** 0.5 + _ALLOWANCE / n_old
