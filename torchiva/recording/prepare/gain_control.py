"""Finds automatic gain at close microphones, by the sound in the gaps between syllables.

That is noise and reverberation, which reach all microphones alike. So with fixed gains a talker's
own microphone is no fainter there than usual. Automatic gain has turned it down, and the others up.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...frontend.activity import band_bins, block_powers

_SPAN, _ENDS = 8, 2  # A span's blocks, and how many of them are its quietest and its loudest.
_BAND_HZ, _BAND_BINS = (250, 7000), 16
# Wind on one microphone also fills its gaps. It shows as more bass than this share of the band.
_BASS_HZ, _MOST_BASS = (15, 90), 0.25
_LEAD_DB = 2.0  # A talker's syllables stand so much further out at their own microphone.
_FEWEST_SPANS = 4


class GainSwings:
    """Takes in a recording, and compares each channel with the next."""

    def __init__(self, n_channels: int, sample_rate: float) -> None:
        self._sample_rate = sample_rate
        # For each pair and span: their difference in the gaps, and how much more it is in sound.
        self._parts = [np.empty((2, n_channels - 1, 0))]

    def add(self, spectra: Tensor) -> None:
        """Some seconds more of :func:`block_spectra`."""
        if spectra.shape[1] < _SPAN:
            return
        power, bass = (
            block_powers(spectra[..., band_bins(self._sample_rate, band_hz)], width)
            for band_hz, width in ((_BAND_HZ, _BAND_BINS), (_BASS_HZ, None))
        )
        levels, power, bass = (
            x.unfold(-1, _SPAN, _SPAN // 2) for x in (10 * power.log10(), power, bass)
        )
        differences = (levels[:-1] - levels[1:]).gather(-1, (levels[:-1] + levels[1:]).argsort(-1))
        gaps, sounds = differences[..., :_ENDS].mean((1, 3)), differences[..., -_ENDS:].mean((1, 3))
        is_calm = bass.sum((1, 3)) < _MOST_BASS * power.sum((1, 3))
        counts = is_calm[:-1] & is_calm[1:] & gaps.isfinite()
        self._parts.append(torch.stack([gaps, (sounds - gaps).where(counts, 0)]).numpy())

    def swing_db(self, channel: int) -> float:
        """How far its gain falls against the next one's, from that one's talker to its own."""
        gaps, leads = np.concatenate(self._parts, -1)[:, channel]
        gaps, sides = gaps[abs(leads) > _LEAD_DB], np.sign(leads[abs(leads) > _LEAD_DB])
        own, others = gaps[sides > 0], gaps[sides < 0]
        if min(len(own), len(others)) < _FEWEST_SPANS:
            return 0.0
        # A knob that is turned once can look the same overall, but not at most changes of turn.
        changes = np.flatnonzero(np.diff(sides)) + 1
        turns = np.split(gaps, changes)
        falls = -sides[changes] * np.diff([*map(np.median, turns)])
        weighted = falls.repeat([min(map(len, pair)) for pair in pairwise(turns)])
        usual = np.quantile(weighted, 0.5, method="lower") if len(falls) > 1 else 0.0
        return float(min(np.median(others) - np.median(own), usual))
