"""How far to stay near the microphone, because the filters do not hold the talkers apart."""

from typing import NamedTuple

import numpy as np
import torch

from ..frontend.denoise import shared_denoiser
from ..frontend.denoise.bands import ShortSTFT, as_pairs, gram
from ..linalg.basics import TINY

_SECONDS = 2.0  # Are judged at once.
# From the misplaced share to the doubt, and how much of a doubt outlasts the next judgement.
# All three were fitted on simulated people who sit, sway and walk.
_SLOPE, _HARMLESS, _LASTING = 1.5, 0.1, 0.6


class Doubt(NamedTuple):
    """Each output goes the ``share`` of the way to an equal part of the microphone.

    ``waiting`` are the blocks that have not been judged yet.
    """

    share: float = 0.0
    waiting: tuple[np.ndarray, ...] = ()

    def after(self, outputs: np.ndarray, microphone: np.ndarray, sample_rate: float) -> "Doubt":
        """With a further block, from before the filters have learnt from it."""
        waiting = *self.waiting, np.vstack([outputs, microphone])
        if len(waiting) * len(microphone) < _SECONDS * sample_rate:
            return Doubt(self.share, waiting)
        now = min(max(_SLOPE * (_misplaced(np.hstack(waiting), sample_rate) - _HARMLESS), 0), 1)
        return Doubt(max(now, _LASTING * self.share + (1 - _LASTING) * now))


def _misplaced(signals: np.ndarray, sample_rate: float) -> float:
    """The talkers' power on others' outputs over that on their own, as the denoiser hears it."""
    unit = torch.from_numpy(signals[signals.any(1)] / (np.abs(signals).max() + TINY)).float()
    if len(unit) < 3:  # A lone output, and the microphone.
        return 0.0
    pairs = as_pairs(ShortSTFT(sample_rate)(unit))
    products = gram(pairs[:-1], pairs[-1:])
    gains = shared_denoiser().networks.gains(products).sigmoid()
    own, elsewhere = (gains[:2] * products[:2]).sum((1, 2, 3))
    return float(elsewhere / (own + TINY))
