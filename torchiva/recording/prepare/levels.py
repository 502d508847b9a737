"""The channels' levels over time, which show close microphones, dropouts and gates."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...base.runs import runs, widened
from ...frontend.activity import band_bins, block_powers, block_spectra
from ...iva.core.pauses import noise_floor
from ...linalg.basics import CPU_FLOAT
from .speech_like import speech_like

# Low enough that a head or a phone between two microphones casts little shadow.
_BAND_HZ = (150, 1500)
_ABOVE_FLOOR, _NEAR_FLOOR = 10.0, 3.0  # Power over the floor's: loud above, and silent below.
_MOST_DB, _SILENT_DB = 100, 40  # The largest level difference counted, and one that means silence.
# A level difference counts if it shows in so many blocks, and in this share of the loud ones.
_FEWEST_BLOCKS, _LEAST_SHARE = 3, 0.01
# Shares of a channel's mean power. No two microphones of an array differ by so much.
_SILENT, _LOUD = 1e-3, 0.3
_OFF = 1e-6  # No pause in a room is so quiet.
_LEAD, _LEAST_LED = 4.0, 0.1  # A ratio of powers, and a share of the channel's energy.
_UNDER_BLEED = 1e-2  # A close microphone that is so far under its usual bleed is off.
_ONE_TALKER = 0.03  # The product of the bleed both ways is less between two talkers.
# A gate closes so often, and for such a share of the time in which other channels have sound.
_AUDIBLE, _CLOSINGS, _CLOSED_SHARE = 0.03, 5, 0.04
# A channel's range of levels is taken over spans of so many blocks, and needs more spans than this.
_STEADY_BLOCKS, _FEWEST_SPANS = 8, 3
_CHANCE, _STEADY, _LIVELY = 1.25, 2.0, 3.0  # The greatest power over the tenth percentile.
_FOLLOWS = 0.6  # A correlation.


def uneven(batch: Tensor, sample_rate: float, swing_db: float) -> Tensor:
    """The items of ``(items, channels, samples)`` that could have close microphones or dropouts.

    In the others, no channel's level strays from another's by half of ``swing_db``.
    """
    spectra = block_spectra(batch, sample_rate)[..., band_bins(sample_rate, _BAND_HZ)]
    power = block_powers(spectra)[..., 0, :]
    power /= power.mean(-1, keepdim=True) + 1e-300
    loudest = power.amax(1)
    is_apart = (loudest > 1e-2) & (loudest >= 10 ** ((swing_db / 2 - 1) / 10) * power.amin(1))
    return is_apart.sum(-1) >= _FEWEST_BLOCKS


class Levels:
    """Takes in a recording, in parts of whole blocks."""

    def __init__(self, n_channels: int, sample_rate: float) -> None:
        self._sample_rate, self._parts = sample_rate, list[np.ndarray]()
        self._spoken = list[np.ndarray]()  # The blocks in which any channel holds speech.
        # For each pair, the blocks in which the first holds speech, and is so many decibels louder.
        self._counts = torch.zeros(n_channels, n_channels, 2 * _MOST_DB + 1, **CPU_FLOAT)

    def add(self, spectra: Tensor, running: np.ndarray | None = None) -> None:
        """Some seconds more of :func:`block_spectra`, and the blocks in which each recorder ran."""
        band = band_bins(self._sample_rate, _BAND_HZ)
        power = block_powers(spectra := spectra[..., band].cpu())[:, 0] + 1e-300
        self._parts.append(power.sqrt().float().numpy())
        loud = power > _ABOVE_FLOOR * noise_floor(power)
        loud &= power > 1e-2 * power.mean(-1, keepdim=True)
        loud = speech_like(spectra, band.start, self._sample_rate, loud)
        self._spoken.append(loud.any(0).numpy())
        level = 10 * power.log10()
        steps = (level.unsqueeze(1) - level).nan_to_num().round().clamp(-_MOST_DB, _MOST_DB)
        weights = loud.unsqueeze(1).expand_as(steps)
        if running is not None:
            weights = weights & torch.from_numpy(running[:, : steps.shape[-1]])
        self._counts.scatter_add_(2, steps.long() + _MOST_DB, weights.to(self._counts))

    def close_microphones(self, rows: Sequence[int], swing_db: float) -> list[int]:
        """Those of ``rows`` that swing widely against each other, whatever their gains.

        Against all others, which may be a room's microphones, they must swing half as far.
        """
        lead = self._leads(rows)
        heard = lead.diagonal() == 0
        swing = (lead + lead.T)[heard][:, heard]
        is_close = (swing >= swing_db / 2).sum(-1) == len(swing) - 1
        if not (swing[is_close][:, is_close] >= swing_db).any():
            return []
        # A pair that is never much louder than all of those is the room's, and nobody's own.
        live, is_own = np.array(rows)[heard.numpy()], is_close.numpy()
        power = self._power()[live]
        power /= power.mean(1, keepdims=True)
        led = (power * (power > _LEAD * power[is_own].max(0))).mean(1)
        return [row for row in rows if row not in live[~is_own & (led < _LEAST_LED)]]

    def steady(self) -> tuple[np.ndarray, np.ndarray]:
        """Which channels never change their level although others do, and by how much each does."""
        power = self._power()
        count = power.shape[1] // _STEADY_BLOCKS
        spans = power[:, : count * _STEADY_BLOCKS].reshape(len(power), count, _STEADY_BLOCKS)
        # Where a recorder starts or stops, the level does change.
        is_on = spans.min(-1) > 1e-12 * spans.max((1, 2), initial=0)[:, None]
        levels, ranges = np.log(spans.mean(-1) + 1e-30), np.full(len(power), np.nan)
        for row in np.flatnonzero(is_on.sum(1) > _FEWEST_SPANS):
            ranges[row] = np.exp(levels[row].max() - np.quantile(levels[row, is_on[row]], 0.1))
        is_steady = (ranges < _STEADY) & (ranges > _LIVELY).any()
        for row in np.flatnonzero(is_steady):
            # In loud noise a microphone's level changes little, but with that of the others.
            pair = levels[[row, np.nanargmax(ranges)]][:, is_on[row]]
            own, other = pair - pair.mean(1, keepdims=True)
            follows = own @ other > _FOLLOWS * np.linalg.norm(own) * np.linalg.norm(other)
            # Gain control evens speech out, but not from one block to the next.
            low, high = np.quantile(spans[row, is_on[row]], [0.05, 0.95])
            is_steady[row] = (not follows or ranges[row] < _CHANCE) and high < _LIVELY * low
        return is_steady, ranges

    def dropouts(
        self, least_blocks: int, rows: Sequence[int], bleed: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where ``rows`` fall silent while another of them is loud.

        Args:
            least_blocks: How many loud blocks a silence must hold.
            bleed: For close microphones, the power gain to each row from each.

        Returns:
            The silences ``(rows, blocks)``, and the rows that fall silent as often as gates do.
        """
        power = self._power()[[*rows]]
        mean = power.mean(1, keepdims=True)
        power /= (mean := mean + 1e-4 * mean.max() + 1e-30)
        loudest, leader = power.max(0), power.argmax(0)
        # A gust on one microphone is not missed at another, which merely hears a pause.
        counts = widened(np.hstack(self._spoken), 1, 1) | (power < _OFF)
        is_missed = counts & (loudest > _LOUD)
        if bleed is None:
            least, silent = np.full(power.shape, _SILENT), power < _SILENT
        else:
            # Beside a whisper, one talker is the loudest at both microphones and gives both gains.
            least_bleed = 10 ** (-self._leads(rows).numpy().T / 10)
            bleed = np.where(bleed * bleed.T > _ONE_TALKER, np.minimum(bleed, least_bleed), bleed)
            gains = bleed * mean.T / mean
            least = _UNDER_BLEED * gains[:, leader]
            # A switch on the microphone leaves the recorder's own noise.
            floors = noise_floor(torch.from_numpy(power), valid=torch.from_numpy(power > 0)).numpy()
            silent = power < np.maximum(
                _UNDER_BLEED * gains.max(1, keepdims=True), _NEAR_FLOOR * floors
            )
            is_missed = is_missed & (gains[:, leader] * loudest > _ABOVE_FLOOR * power)
        is_gated = np.zeros(len(power), bool)
        for k, row in enumerate(silent):
            for start, stop in runs(row).tolist():
                row[start:stop] = is_missed[k, start:stop].sum() >= least_blocks
            closed = (row | counts[k] & (power[k] < least[k] * loudest))[loudest > _AUDIBLE]
            is_gated[k] = len(runs(closed)) >= _CLOSINGS and closed.mean() > _CLOSED_SHARE
        return silent, is_gated

    def _leads(self, rows: Sequence[int]) -> Tensor:
        """By how many decibels each one's speech gets louder than each other channel."""
        above = self._counts[[*rows]][:, [*rows]].flip(-1).cumsum(-1)
        # Where only one of a pair is ever heard alone, the other has dropped out: that is no swing.
        alone = above[..., _MOST_DB - _SILENT_DB, None]
        is_one_way = (alone < _LEAST_SHARE * above[..., -1:]).transpose(0, 1)
        above = (above - alone * is_one_way).clamp_min(0)
        needed = (_LEAST_SHARE * above[..., -1:]).clamp_min(_FEWEST_BLOCKS)
        return (above >= needed).sum(-1) - _MOST_DB - 1

    def _power(self) -> np.ndarray:
        amplitudes = np.hstack(self._parts)
        return np.square(amplitudes / (amplitudes.max() or 1))
