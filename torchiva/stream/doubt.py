"""How far to stay near the microphone, because the filters do not hold the talkers apart."""

from typing import NamedTuple

import numpy as np
import torch

from ..frontend.denoise import shared_denoiser
from ..frontend.denoise.bands import ShortSTFT, as_pairs, gram
from ..linalg.basics import TINY
from .layout import Layout

_SECONDS = 1.2  # Are judged at once.
_NEGLIGIBLE, _IDLE_SECONDS = 0.05, 4.0  # After so little doubt, the next judgement can wait.
# The rest were fitted on people who sit, sway and walk: the slope on live ones, else simulated.
# From the misplaced share to the doubt, and how much of a doubt outlasts the next judgement.
_SLOPE, _HARMLESS, _LASTING = 2.0, 0.1, 0.6
# The lean is full from so many decibels of contrast, if the microphones' correlation allows.
_FULL_LEAN, _CONTRAST_DB, _CONTRAST_LASTING, _CORRELATION = 0.5, 3.0, 0.75, (0.55, 0.85)
_N_FRAMES = 40  # In which the levels are compared.


class Doubt(NamedTuple):
    """Each output goes the ``share`` of the way to an equal part of the microphone.

    Attributes:
        lean: Weights of a pair's microphones and of a constant. That share of their sum goes from
            the second output to the first, which takes each towards its talker's better microphone.
        moments: The covariance of the outputs' balance with the microphones', and its variance.
        waiting: The blocks that have not been judged yet.
        n_idle: For how many more blocks nothing is judged, as long as all is calm.
    """

    share: float = 0.0
    lean: np.ndarray = np.zeros(3)
    moments: np.ndarray = np.zeros(2)
    waiting: tuple[np.ndarray, ...] = ()
    n_idle: int = 0

    def after(self, signals: np.ndarray, layout: Layout, is_calm: bool) -> "Doubt":
        """With a block of the outputs, the microphone in time with them, and any pair as it came.

        The filters have not learnt from it yet.
        """
        if self.n_idle and is_calm:
            return self._replace(n_idle=self.n_idle - 1)
        waiting = *self.waiting, signals
        if len(waiting) < layout.blocks(_SECONDS):
            return self._replace(waiting=waiting, n_idle=0)
        parts, pair = np.split(np.hstack(waiting), [layout.n_outputs + 1])
        now = min(max(_SLOPE * (_misplaced(parts, layout.sample_rate) - _HARMLESS), 0), 1)
        share = max(now, _LASTING * self.share + (1 - _LASTING) * now)
        if share < _NEGLIGIBLE:
            return Doubt(n_idle=layout.blocks(_IDLE_SECONDS))
        if not len(pair) or not np.ptp([*parts, *pair], axis=1).all():
            return Doubt(share)
        pair = np.roll(pair, layout.lead, 1)
        moments = _CONTRAST_LASTING * self.moments + _moments(parts[:2], pair)
        return Doubt(share, _lean(moments, pair), moments)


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


def _moments(outputs: np.ndarray, pair: np.ndarray) -> np.ndarray:
    frames = np.array_split(np.vstack([outputs, pair]) / pair.std(), _N_FRAMES, 1)
    ours, theirs, first, second = np.transpose([frame.var(1) for frame in frames]) + TINY
    balance, decibels = (ours - theirs) / (ours + theirs), 10 * np.log10(second / first)
    weights = np.sqrt(first / first.sum() + second / second.sum())
    return np.cov(decibels, balance, aweights=weights, bias=True)[1]


def _lean(moments: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """Taking one microphone from the other cancels a talker only if the two are correlated."""
    contrast = 2 * moments[0] / (moments[1] + TINY)
    most = np.interp(np.corrcoef(pair)[0, 1], _CORRELATION, (0, _FULL_LEAN))
    difference = np.array([-1, pair[0].std() / pair[1].std()])
    weights = most * np.clip(contrast / _CONTRAST_DB, -1, 1) * difference
    return np.append(weights, -weights @ pair.mean(1))
