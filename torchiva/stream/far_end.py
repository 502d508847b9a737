"""Acoustic echo cancellation: learns the path from a loudspeaker's feed to the microphones."""

import numpy as np
import torch

from ..frontend.reverb.regression import FRAMES_PER_COEFFICIENT, Regression
from ..frontend.stft import STFT
from .convolution import Convolver, convolved, partitions
from .history import AudioHistory, Block
from .layout import Layout
from .wiener import WienerHopf

ECHO_SECONDS = 0.512  # The length of the filter that models a loudspeaker's echo.
_FRAME_SECONDS, _ITERATIONS = 0.128, 10  # A fit's STFT frame, and its solver's iterations.
_FIRST_FIT, _GROWTH = 3, 0.3  # In blocks, and as a share of those remembered.
_SILENT, _PEAK_DECAY = 1e-4, 0.99  # Of the power of the loudest recent block.
# The path has changed if the filter adds this much power in so many blocks running.
_WORSE, _N_WORSE = 1.1, 3


class EchoPath:
    """The filter from the far end to each microphone, fitted to the last blocks that hold some.

    A regression in each bin finds the echo that the filter still leaves, and the filter learns to
    imitate that too. As in WPE, frames are weighted by one over the residual's power, so talking
    over the loudspeaker does little harm.
    """

    def __init__(self, layout: Layout, capacity: int) -> None:
        self._layout, self._n_mics, self._capacity = layout, len(layout.mics), capacity
        self._size = layout.samples(ECHO_SECONDS)
        self._convolver = Convolver(len(layout.far_end), layout.block, self._size)
        self._history, self._peak = AudioHistory([]), 0.0
        self._n_worse, self._wait = 0, _FIRST_FIT
        self._use(np.zeros((self._n_mics, len(layout.far_end), self._size), np.float32))

    def hear(self, number: int, audio: np.ndarray) -> np.ndarray:
        """The microphones without the echo, for the next block of all channels."""
        mics, far_end = np.split(audio, [self._n_mics])
        self._convolver.push(far_end)
        clean = mics - self._convolver.output(self._by_block)
        played, before, after = (np.square(x, dtype=float).sum() for x in (far_end, mics, clean))
        self._peak = max(played, _PEAK_DECAY * self._peak)
        if played > _SILENT * self._peak:
            self._n_worse = (self._n_worse + 1) * (after > _WORSE * before)
            blocks = [*self._history.blocks, Block(number, audio, np.zeros(0))]
            self._history.blocks, self._wait = blocks[-self._capacity :], self._wait - 1
            if self._n_worse == _N_WORSE:
                self._history.blocks, self._wait = blocks[-_N_WORSE:], 0
                self._use(np.zeros_like(self._taps))
        return clean

    def cancel(self, audio: np.ndarray) -> np.ndarray:
        """The same for remembered audio."""
        mics, far_end = np.split(audio, [self._n_mics])
        return mics - convolved(self._taps, torch.from_numpy(far_end)).numpy()

    def fit_if_due(self) -> None:
        if self._wait > 0:
            return
        self._wait, audio = max(round(_GROWTH * len(self._history)), 2), self._history.audio()
        parts = self.cancel(audio), audio[self._n_mics :]
        levels = [np.sqrt(np.square(part).mean()) + np.finfo(float).tiny for part in parts]
        mics, far_end = (
            torch.from_numpy(x / y).float() for x, y in zip(parts, levels, strict=True)
        )

        stft = STFT(self._layout.sample_rate, self._layout.samples(_FRAME_SECONDS))
        heard, played = stft(mics).unsqueeze(1), stft(far_end)
        most = 2 * heard.shape[-1] // (FRAMES_PER_COEFFICIENT * len(far_end))
        n_taps = max(min(self._size // stft.hop_length + 2, most), 1)
        job = Regression(n_taps, -1, 2, loading=1e-5, floor=1e-3, smoothing=0.3, one_target=True)
        rest = job(torch.cat([played.expand(len(mics), -1, -1, -1), heard], 1), None, None, "auto")
        echo = mics - stft.inverse(rest[:, 0], mics.shape[1])
        start = torch.from_numpy(np.zeros_like(self._taps))
        change = WienerHopf(far_end, echo, self._size, 0).solve(start, _ITERATIONS).numpy()
        self._use((self._taps + change * (levels[0] / levels[1])).astype(np.float32))

    def _use(self, taps: np.ndarray) -> None:
        self._taps = taps
        self.by_hop = partitions(taps, self._layout.hop)
        self._by_block = partitions(taps, self._layout.block)
