"""The gains after the linear filters, which follow the sound from one hop to the next."""

from typing import Any

import numpy as np

from ..base.choices import NOISE_LIMIT_DB
from .layout import Layout

# How often the gains are updated, and the time constants of the two smoothed powers.
_UPDATE_SECONDS, _FAST_SECONDS, _SLOW_SECONDS = 0.016, 0.02, 0.2
# Uncorrelated parts add up to the microphone's power, within this factor.
_TOLERANCE = 1.2
# The noise floor is the least slow power. It rises by so many nats a second, and out of digital
# silence by this share of the power.
_FLOOR_RISE, _FLOOR_START = 0.5, 2e-3
_FLOOR_TO_NOISE = 1.5  # The noise is taken to have so many times the floor's power.
_LEAST_GAIN = 10 ** (-NOISE_LIMIT_DB / 20)
# A talker speaks if the bins that they dominate hold this share of all that is heard, and of the
# recent peak, which decays over so many seconds.
_OF_PRESENT, _OF_PEAK, _PEAK_SECONDS = 0.05, 3e-3, 10.0
_OVER_FLOOR = 4.0  # A track's own sound has over so many times the floor's power.
_TINY = 1e-200  # Keeps the powers, which are divided by, above zero.


class Gains:
    """Keeps filters that no longer fit from making things worse, and turns steady noise down.

    The microphone x is the outputs y plus a rest r. Separated talkers are uncorrelated, so the
    parts' powers add up to x's. Where they exceed it, the parts cancel each other, and each
    output gives way to its share s of the microphone by power::

        g = min(1, |x|² / (Σ |y|² + |r|²))⁴        output = a (g y + g b s r + (1 − g) s x)

    a and b are Wiener gains against the noise floor. The window is flat, with a sine's slopes
    where frames overlap, and the output is late by that overlap.

    Attributes:
        keeps_rest: Whether r is given back. If not, b is zero.
        doubt: How far the outputs then go towards equal shares of the microphone, from 0 to 1.
        has_own: Whether each output is at a microphone of its own, and x is no measure for them.
    """

    doubt, has_own, _evened, _tolerance = 0.0, False, 0.0, 1.1  # As in the pickles of 0.4.

    def __init__(self, layout: Layout, denoises: bool) -> None:
        self.keeps_rest, self._denoises, self._tolerance = False, denoises, _TOLERANCE
        n_outputs, size = layout.n_outputs, layout.hop + layout.overlap
        slope = np.sin(np.pi / 2 * (np.arange(layout.overlap) + 0.5) / layout.overlap)
        self._window = np.concatenate([slope, np.ones(layout.hop - len(slope)), slope[::-1]])
        # In float64, which holds the square of any sample. The rows are y, r and x.
        self._frame = np.zeros((n_outputs + 2, size))
        self._tail = np.zeros((n_outputs, layout.overlap))
        self._period = max(round(_UPDATE_SECONDS * layout.sample_rate / layout.hop), 1)
        self._step = self._period * layout.hop / layout.sample_rate
        self._rates = -np.expm1(-self._step / np.array([_FAST_SECONDS, _SLOW_SECONDS]))[
            :, None, None
        ]
        self._power = np.zeros((2, n_outputs + 2, size // 2 + 1))
        self._floor = np.full((n_outputs + 2, size // 2 + 1), np.inf)
        self._recent = np.zeros_like(self._floor)
        self._peak, self._offset, self._n_hops = 0.0, 0.0, 0
        self._gains: tuple[Any, ...] = 1, 0, 0, 0

    def __call__(self, outputs: np.ndarray, microphone: np.ndarray) -> np.ndarray:
        """From the next hop of ``(outputs, hop)`` and ``(hop,)``, a hop of the result."""
        frame, hop, overlap = self._frame, len(microphone), self._tail.shape[1]
        frame[:, :overlap] = frame[:, hop:]
        frame[:-2, overlap:], frame[-1, overlap:] = outputs, microphone - self._offset
        frame[-2, overlap:] = frame[-1, overlap:] - outputs.sum(0)
        spectra = np.fft.rfft(frame * self._window)
        self._recent += np.abs(spectra) ** 2
        self._n_hops += 1
        if self._n_hops % self._period == 0:
            self._update()
        own, shares, of_rest, of_microphone = self._gains
        result = own * spectra[:-2] + shares * (of_rest * spectra[-2] + of_microphone * spectra[-1])
        if self._evened:
            sounds = outputs.any(1)
            even = result.sum(0) if self._denoises else spectra[-1]
            result[sounds] += self._evened * (even / max(sounds.sum(), 1) - result[sounds])
        samples = np.fft.irfft(result) * self._window
        samples[:, :overlap] += self._tail
        self._tail = samples[:, hop:]
        return samples[:, :hop]

    def speaking(self) -> list[int]:
        """The outputs that stand out from the noise, the other outputs and reverberation."""
        power = self._power[:, :-2].mean(0)
        is_own = (power > _OVER_FLOOR * self._floor[:-2]) & (power > power.sum(0) / 2)
        least = max(_OF_PRESENT * power.sum(), _OF_PEAK * self._peak)
        return np.flatnonzero((power * is_own).sum(1) > least).tolist()

    def _update(self) -> None:
        self._power += self._rates * (self._recent + _TINY - self._power)
        self._recent.fill(0)
        # An offset that the filters have dropped would come back with the shares' rhythm.
        self._offset += self._step / _SLOW_SECONDS * float(self._frame[-2].mean())
        (fast, slow), wiener = self._power, np.ones_like(self._recent)
        self._peak = max((1 - self._step / _PEAK_SECONDS) * self._peak, slow[:-2].sum())
        if self._n_hops // self._period * self._step > _SLOW_SECONDS:
            raised = (1 + _FLOOR_RISE * self._step) * self._floor + _FLOOR_START * self._step * slow
            self._floor = np.minimum(raised, slow)
            if self._denoises or self.keeps_rest:
                wiener = np.maximum(1 - _FLOOR_TO_NOISE * self._floor / fast, 0)
        trust = np.minimum(self._tolerance * slow[-1] / slow[:-1].sum(0), 1) ** 4
        if self.has_own:
            trust[:] = 1
        self._evened += min(max(self.doubt - self._evened, -self._step), self._step)
        own, shares = trust, fast[:-2] / fast[:-2].sum(0)
        if self._denoises:
            kept = np.maximum(wiener[:-2], _LEAST_GAIN)
            own, shares = own * kept, shares * kept
        self._gains = own, shares, self.keeps_rest * trust * wiener[-2], 1 - trust
