"""Tells the clips that can be separated from those that must be left alone."""

import torch
from torch import Tensor

from ..checks import length_mask

# A channel 80 dB below the loudest is dead.
_DEAD = 1e-4
# Channels that correlate this well are copies. Microphones 1 cm apart stay well below it.
_COPY = 1 - 1e-5


def separable(clips: Tensor, lengths: Tensor | None, n_src: int, ref_mic: int) -> Tensor:
    """Which of ``(B, mics, samples)`` have a live reference and enough distinct channels.

    NaN or infinity in the valid samples rules a clip out. The answer ``(B,)`` is on the host.
    """
    if clips.is_meta:
        return torch.ones(len(clips), dtype=torch.bool, device="cpu")
    centred = _centred(clips.detach(), lengths)
    # sum() stays accurate over long clips, where a matrix product would hide a copy in rounding.
    products = torch.stack([(centred * channel).sum(-1) for channel in centred.split(1, 1)], -1)
    levels = products.diagonal(dim1=-2, dim2=-1).sqrt()
    # NaN and infinity spread to the maximum, and then no channel compares as live.
    live = levels > _DEAD * levels.amax(-1, keepdim=True)
    alike = products.abs() > _COPY * levels.unsqueeze(-1) * levels.unsqueeze(-2)
    distinct = live & ~(alike & live.unsqueeze(-2)).tril(-1).any(-1)
    return (live[:, ref_mic] & (distinct.sum(-1) >= max(n_src, 2))).cpu()


def _centred(clips: Tensor, lengths: Tensor | None) -> Tensor:
    """Without the padding and the offset, which would make any two channels look alike."""
    if lengths is None:
        return clips - clips.mean(-1, keepdim=True)
    valid = length_mask(lengths, clips.shape[-1]).unsqueeze(-2)
    mean = torch.where(valid, clips, 0).sum(-1, keepdim=True) / lengths.view(-1, 1, 1)
    return torch.where(valid, clips - mean, 0)
