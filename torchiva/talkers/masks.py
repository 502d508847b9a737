"""Time-frequency masks for talkers whose turns are known."""

import torch
from torch import Tensor

from ..linalg import identity_like, matmul, unit_rows
from ..linalg.basics import TINY
from .directions import unit_trace

_ITERATIONS = 5
_LOADING = 1e-3


def guided_masks(spectra: Tensor, active: Tensor) -> Tensor:
    """Posteriors ``(talkers, freq, frames)`` of a complex angular central Gaussian mixture.

    As in guided source separation (Boeddeker et al.), a talker has no part in the frames of
    ``(mics, freq, frames)`` in which they are not ``active`` ``(talkers, frames)``.
    """
    z, active = unit_rows(spectra.permute(1, 2, 0)).mT, active.unsqueeze(1)
    masks = weights = active.to(z.real) / active.sum(0).clamp_min(1)
    for _ in range(_ITERATIONS):
        models = unit_trace(matmul(z * weights.unsqueeze(-2), z.mH))
        models = models + _LOADING * identity_like(models)
        distances = (z.conj() * matmul(torch.linalg.inv(models), z)).real.sum(-2) + TINY
        scores = -z.shape[-2] * distances.log() - torch.linalg.slogdet(models)[1].unsqueeze(-1)
        masks = torch.where(active, scores, -1e9).softmax(0) * active
        weights = masks / distances
    return masks
