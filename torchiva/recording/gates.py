"""Decides where in a segment each talker's track sounds."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..base.checks import NonNegativeFields
from ..base.names import public
from ..base.runs import widened
from ..frontend.activity import decayed, speech_bands
from ..frontend.framing import block_samples, in_blocks, per_sample
from ..frontend.stft import STFT
from ..iva.core.pauses import noise_floor
from .talkers.masks import posteriors, unit_points

# Own sound has so many bands above the floor plus so many times the crosstalk's power.
_LEAST_BANDS, _OVER_CROSSTALK = 2, 6.0
_FAINT = 3.0  # Times the floor: a talker no louder than the noise, who cannot be heard to stop.


@public("torchiva.steps")
@dataclass(frozen=True)
class Gate(NonNegativeFields):
    """Silences a track outside its talker's turns, unless the separated talker is heard there.

    Args:
        before: The seconds for which it is open ahead of a turn, for a soft start.
        after: The same after a turn, for the reverberation.
        margin_db: A talker is heard if some bands are so far over the noise and crosstalk.
        range_db: Sound that is so far under the talker's usual level does not count.
    """

    before: float = 0.19
    after: float = 0.38
    margin_db: float = 3.0
    range_db: float = 13.0

    def __call__(
        self, sources: Tensor, active: np.ndarray, sample_rate: float, is_given: bool
    ) -> np.ndarray:
        """The open blocks, like ``active`` ``(talkers, blocks)``. Given turns are not doubted."""
        if not is_given:
            active = active | self._heard(speech_bands(sources, sample_rate), active)
        return widened(active, *(in_blocks(s, sample_rate) for s in (self.before, self.after)))

    def _heard(self, power: Tensor, active: np.ndarray) -> np.ndarray:
        """A talker who is near the noise floor is always in doubt, and so mostly heard."""
        in_turn = torch.from_numpy(active).unsqueeze(1)
        floor, others = noise_floor(power, 20), decayed((power.sum(0) - power).clamp_min(0))
        # What comes through of the others is measured while only they have a turn.
        leak = noise_floor(power / others, 75, ~in_turn & (others > 10 * floor))
        crosstalk = _OVER_CROSSTALK * leak.nan_to_num(posinf=0.01).clamp_max(0.1) * others
        is_above = power > 10 ** (self.margin_db / 10) * floor + crosstalk
        usual = (power * in_turn).sum((1, 2)) / in_turn.sum((1, 2)).clamp_min(1)
        is_loud = (power * is_above).sum(1) > 10 ** (-self.range_db / 10) * usual.unsqueeze(1)
        is_faint = usual.unsqueeze(1) < _FAINT * floor.sum(1)
        return (is_faint | (is_loud & (is_above.sum(1) >= _LEAST_BANDS))).numpy()


def gated(sources: Tensor, is_open: np.ndarray) -> Tensor:
    """With ramps of one block."""
    return sources * per_sample(torch.from_numpy(is_open).to(sources), sources.shape[-1])


def shared_with(
    waiting: np.ndarray, tracks: Tensor, mixture: Tensor, active: np.ndarray, sample_rate: float
) -> Tensor:
    """Give the ``waiting`` talkers, for whom there was no output, their share of the others'.

    The ``tracks`` keep their sum. They end with ``mixture``, whose blocks ``active`` has.
    """
    block, rows = block_samples(sample_rate), np.flatnonzero(active.any(1)).tolist()
    stft = STFT(sample_rate, 2 * block, block // 2)
    spectra = stft(mixture / mixture.abs().max().clamp_min(1e-30))
    turns = torch.from_numpy(widened(active[rows], 1, 1)).to(mixture)[None]
    turns = interpolate(turns, spectra.shape[-1])[0].unsqueeze(1)
    # As in guided source separation (Boeddeker et al.), nobody has a part outside their turns.
    start = (turns / turns.sum(0).clamp_min(1)).expand(-1, spectra.shape[1], -1)
    masks = posteriors(unit_points(spectra), start, 1e4 * (turns - 1), 5, math.inf) * turns
    spectra, takes = stft(tracks[rows]), torch.from_numpy(waiting[rows]).to(masks).view(-1, 1, 1)
    masks = takes * masks[..., -spectra.shape[-1] :]
    change = masks * spectra.sum(0) - masks.sum(0) * spectra
    tracks[rows] += stft.inverse(change, tracks.shape[-1])
    return tracks
