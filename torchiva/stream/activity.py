"""Tells sound that is worth learning from apart from silence and steady noise."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from ..audio.activity import noise_floor

_BANDS = 12
_FLOOR_BLOCKS = 32
_ABOVE_FLOOR = 3.0
_SALIENT = 2.0
# Short gaps between words are kept: the priors learn most from where a talker is quiet.
_HANGOVER_BLOCKS = 2


class Activity:
    """Compares each block with the quietest that each band has been of late.

    Attributes:
        salient: Whether most of the last block's sound was above that floor.
    """

    def __init__(self) -> None:
        self._bands = torch.empty(0, _BANDS, dtype=torch.float64, device="cpu")
        self._quiet_blocks = 0
        self.salient = False

    def is_active(self, power: Tensor) -> bool:
        """Whether the next block stands out, given its power ``(bins,)``, which is not all zero."""
        bands = adaptive_avg_pool1d(power[None], _BANDS) + 1e-6 * power.mean()
        self._bands = torch.cat([self._bands[-_FLOOR_BLOCKS:], bands])
        floor = noise_floor(self._bands.mT, percentile=0).flatten()
        self.salient = float(bands.sqrt().sum()) > _SALIENT * float(floor.sqrt().sum())
        loud = float((bands / floor).mean()) > _ABOVE_FLOOR
        self._quiet_blocks = 0 if loud else self._quiet_blocks + 1
        return self._quiet_blocks <= _HANGOVER_BLOCKS
