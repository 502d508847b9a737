"""Reads a recording once, for all that the channel check goes by."""

import numpy as np
import torch

from ...base.runs import runs
from ...frontend.activity import band_bins, block_powers, block_spectra
from ...frontend.framing import block_samples, in_blocks
from ...io.signal import Signal
from .clipping import clipped_shares
from .gain_control import GainSwings
from .levels import Levels

# The recording is read in parts. Few are excerpted, and fewer where they hold many samples in all.
_PART_SECONDS, _MOST_EXCERPTS, _EXCERPT_SAMPLES = 12, 6, 2**23
_TREBLE_HZ = (1000, 4000)


class Survey:
    """``running`` has the blocks in which each channel's recorder ran, or is None for all.

    Attributes:
        covariance: The channels' products, summed over time.
        treble: The part of its diagonal that lies from 1 to 4 kHz.
        clipped: Each channel's share of clipped samples.
    """

    def __init__(self, signal: Signal, running: np.ndarray | None) -> None:
        self.signal, self.running = signal, running
        count, rate = signal.n_channels, signal.sample_rate
        block = block_samples(rate)
        self.covariance, self.levels = np.zeros((count, count)), Levels(count, rate)
        self.treble, self.clipped = np.zeros((2, count))
        self.gains = GainSwings(count, rate)
        self._blocks, energies = in_blocks(_PART_SECONDS, rate), []
        for number, audio in enumerate(signal.blocks(self._blocks * block)):
            centred = audio - audio.mean(axis=1, keepdims=True, dtype=np.float64)
            self.covariance += (products := centred @ centred.T)
            ran = None if running is None else running[:, number * self._blocks :]
            self.levels.add(spectra := block_spectra(torch.from_numpy(audio), rate), ran)
            self.gains.add(spectra)
            bands = block_powers(spectra[..., band_bins(rate, _TREBLE_HZ)])
            self.treble += bands.sum((1, 2)).numpy() * (16 / 3 / block)
            self.clipped += clipped_shares(audio) * (audio.shape[1] / signal.n_samples)
            energies.append(products.diagonal())
        self._energies = np.array(energies)

    def dropouts(
        self, least_blocks: int, rows: list[int], bleed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As :meth:`Levels.dropouts`, but for the time in which a recorder did not run."""
        silent, is_gated = self.levels.dropouts(least_blocks, rows, bleed)
        if self.running is not None:
            silent &= self.running[rows, : silent.shape[1]]
        return silent, is_gated

    def excerpts(self, rows: list[int]) -> np.ndarray:
        """``(rows, samples)`` in which all of them ran, with the loudest part of each."""
        block, size = block_samples(self.signal.sample_rate), self._blocks
        ran = np.arange(len(self._energies) * size) < -(-self.signal.n_samples // block)
        if self.running is not None and self.running[rows].all(0).any():
            ran[: self.running.shape[1]] = self.running[rows].all(0)
        energies = self._energies[:, rows] * ran.reshape(-1, size).mean(1, keepdims=True)
        most = int(np.clip(_EXCERPT_SAMPLES // (len(rows) * size * block), 1, _MOST_EXCERPTS))
        parts = [*dict.fromkeys(energies.argmax(0).tolist())][:most]
        spans = runs(ran & np.isin(np.arange(len(ran)) // size, parts)) * block
        read = self.signal.channels(rows).read
        return np.hstack([read(*span) for span in spans.clip(max=self.signal.n_samples).tolist()])
