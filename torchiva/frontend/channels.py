"""Which channels are alive, and which microphones of a large array to use."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import length_mask

DEAD_DB = 40.0  # No working microphone of an array is so far under another.


def least_level(levels: Any, dead_db: float = DEAD_DB) -> Any:
    """The amplitude up to which a channel is dead, from those of all, ``(channels, ...)``."""
    loudest = levels.amax(0) if isinstance(levels, Tensor) else levels.max(0, initial=0)
    return 10 ** (-dead_db / 20) * loudest


def is_alive(levels: Any, dead_db: float = DEAD_DB) -> Any:
    """For the amplitudes ``(channels, ...)``, in an array or a tensor."""
    return levels > least_level(levels, dead_db)


def live_and_copied(
    covariance: Tensor, *, dead_db: float = DEAD_DB, copy_db: float
) -> tuple[Tensor, Tensor]:
    """Which channels are live, ``(..., mics)``, and which copy which, ``(..., mics, mics)``.

    Entry ``[b, a]`` of the second is true if both are live, ``a < b``, and ``b`` is a copy of ``a``
    at any gain. With NaN or infinity in the covariance, no channel is live.

    Args:
        covariance: Of the centred channels, ``(..., mics, mics)``, at any scale.
        dead_db: A channel this far below the strongest is dead.
        copy_db: A channel is a copy if what another leaves unexplained of it is this far down.
    """
    levels = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    live = is_alive(levels.movedim(-1, 0), dead_db).movedim(0, -1)
    correlation = math.sqrt(1 - 10 ** (-copy_db / 10))
    alike = covariance.abs() > correlation * levels.unsqueeze(-1) * levels.unsqueeze(-2)
    return live, (alike & live.unsqueeze(-1) & live.unsqueeze(-2)).tril(-1)


def channel_covariance(clips: Tensor, lengths: Tensor | None) -> Tensor:
    """The covariance ``(B, mics, mics)`` of ``(B, mics, samples)``, summed over valid samples."""
    # An offset would make any two channels look alike.
    if lengths is None:
        centred = clips - clips.mean(-1, keepdim=True)
    else:
        valid = length_mask(lengths, clips.shape[-1]).unsqueeze(-2)
        mean = torch.where(valid, clips, 0).sum(-1, keepdim=True) / lengths.view(-1, 1, 1)
        centred = torch.where(valid, clips - mean, 0)
    # sum() stays accurate over long clips, where a matrix product would hide a copy in rounding.
    return torch.stack([(centred * channel).sum(-1) for channel in centred.split(1, 1)], -1)


def spread_out(rows: list[int], count: int, reference: Any = None) -> list[int]:
    """At most ``count`` of a large array's ``rows``, evenly spaced, with the ``reference``."""
    places = np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)
    if reference in rows:
        places[np.abs(places - rows.index(reference)).argmin()] = rows.index(reference)
    return [rows[place] for place in places]
