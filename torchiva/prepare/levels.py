"""The channels' levels over time, which show close microphones and dropouts."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..audio.activity import block_powers, noise_floor
from ..audio.spans import runs
from ..linalg.basics import CPU_FLOAT

# Low enough that a head or a phone between two microphones casts little shadow.
_BAND_HZ = (150, 1500)
_ABOVE_FLOOR = 10.0
_MOST_DB, _SILENT_DB = 100, 40
_FEWEST_BLOCKS, _LEAST_SHARE = 3, 0.01
# Shares of a channel's mean power. No two microphones of an array differ by so much.
_SILENT, _LOUD = 1e-3, 0.3


class Levels:
    """Takes in a recording, in parts of whole blocks."""

    def __init__(self, n_channels: int, sample_rate: float) -> None:
        self._sample_rate, self._parts = sample_rate, list[np.ndarray]()
        # For each pair, the blocks in which the first is loud, and so many decibels louder.
        self._counts = torch.zeros(n_channels, n_channels, 2 * _MOST_DB + 1, **CPU_FLOAT)

    def add(self, audio: Tensor) -> None:
        """Some seconds more, ``(channels, samples)``."""
        power = block_powers(audio, self._sample_rate, _BAND_HZ, None)[:, 0] + 1e-300
        self._parts.append(power.sqrt().float().numpy())
        loud = power > _ABOVE_FLOOR * noise_floor(power)
        loud &= power > 1e-2 * power.mean(-1, keepdim=True)
        level = 10 * power.log10()
        steps = (level.unsqueeze(1) - level).nan_to_num().round().clamp(-_MOST_DB, _MOST_DB)
        weights = loud.unsqueeze(1).expand_as(steps).to(self._counts)
        self._counts.scatter_add_(2, steps.long() + _MOST_DB, weights)

    def show_own_microphones(self, rows: Sequence[int], swing_db: float) -> bool:
        """Whether two of ``rows`` each swing widely against all others, whatever their gains."""
        above = self._counts[[*rows]][:, [*rows]].flip(-1).cumsum(-1)
        # Where only one of a pair is ever heard alone, the other has dropped out: that is no swing.
        alone = above[..., _MOST_DB - _SILENT_DB, None]
        is_one_way = (alone < _LEAST_SHARE * above[..., -1:]).transpose(0, 1)
        above = (above - alone * is_one_way).clamp_min(0)
        needed = (_LEAST_SHARE * above[..., -1:]).clamp_min(_FEWEST_BLOCKS)
        lead = (above >= needed).sum(-1) - _MOST_DB - 1
        heard = above[..., -1].diagonal() >= _FEWEST_BLOCKS
        wide = (lead + lead.T >= swing_db)[heard][:, heard]
        return int((wide.sum(-1) == max(len(wide) - 1, 1)).sum()) >= 2

    def dropouts(self, least_blocks: int) -> np.ndarray:
        """The silences ``(channels, blocks)`` through which another channel is loud for so long."""
        power = np.hstack(self._parts)
        power = np.square(power / (power.max() or 1))
        mean = power.mean(1, keepdims=True)
        power /= mean + 1e-4 * mean.max() + 1e-30
        silent, loud = power < _SILENT, power.max(0) > _LOUD
        for row in silent:
            for start, stop in runs(row).tolist():
                row[start:stop] = loud[start:stop].sum() >= least_blocks
        return silent
