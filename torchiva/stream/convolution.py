"""Long filters with a short delay. NumPy's calls cost less than torch's on blocks this small."""

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from ..frontend.stft import default_n_fft


def convolved(taps: np.ndarray, signals: Tensor, lead: int = 0) -> Tensor:
    """All of ``(inputs, samples)`` through ``(outputs, inputs, taps)``, ``lead`` samples early."""
    n_taps, size = taps.shape[-1], default_n_fft(taps.shape[-1], 4)
    spectra = rfft(pad(signals, (n_taps, size + lead)).unfold(1, size, size - n_taps))
    filters = rfft(torch.from_numpy(taps).to(signals), size).unsqueeze(2)
    frames = irfft(torch.stack([(row * spectra).sum(0) for row in filters]))
    return frames[..., n_taps:].flatten(1)[:, lead : lead + signals.shape[1]]


def partitions(taps: np.ndarray, size: int) -> np.ndarray:
    """A filter ``(outputs, inputs, taps)``, as a :class:`Convolver` of this ``size`` takes it."""
    taps = np.pad(taps, ((0, 0), (0, 0), (0, -taps.shape[-1] % size)))
    spectra = np.fft.rfft(taps.reshape(*taps.shape[:2], -1, size), 2 * size)
    spectra = np.ascontiguousarray(spectra.transpose(3, 0, 2, 1), np.complex64)
    return spectra.reshape(size + 1, len(taps), -1)


class Convolver:
    """Uniformly partitioned overlap-save convolution, for filters of up to ``n_taps``.

    It holds the input's past, and no filter, so several can be tried on the same block.
    """

    def __init__(self, n_inputs: int, size: int, n_taps: int) -> None:
        self.size, self._n_inputs = size, n_inputs
        self._frame = np.zeros((n_inputs, 2 * size), np.float32)
        # A ring that is written twice, so that the past is one slice, the newest block first.
        self._width = n_inputs * -(-n_taps // size)
        self._past = np.zeros((size + 1, 2, self._width), np.complex64)
        self._newest = 0

    def push(self, block: np.ndarray) -> None:
        """Take the next ``(inputs, size)``."""
        self._frame[:, : self.size] = self._frame[:, self.size :]
        self._frame[:, self.size :] = block
        self._newest = first = (self._newest - self._n_inputs) % self._width
        self._past[:, :, first : first + self._n_inputs] = np.fft.rfft(self._frame).T[:, None]

    def output(self, partitions: np.ndarray) -> np.ndarray:
        """``(outputs, size)`` for the last block."""
        span = slice(self._newest, self._newest + partitions.shape[-1])
        past = self._past.reshape(self.size + 1, -1, 1)[:, span]
        return np.fft.irfft((partitions @ past)[..., 0].T)[:, self.size :]


class FadingFilter:
    """Filters consecutive blocks, and cross-fades over ``n_fade`` blocks to each new filter."""

    def __init__(self, convolver: Convolver, partitions: np.ndarray, n_fade: int) -> None:
        self._convolver = convolver
        self._before = self._now = self.wanted = partitions
        steps = np.linspace(0, np.pi / 2, n_fade * convolver.size, dtype=np.float32)
        self._ramps, self._n_faded = np.sin(steps).reshape(n_fade, -1) ** 2, n_fade

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if self._n_faded == len(self._ramps) and self.wanted is not self._now:
            self._before, self._now, self._n_faded = self._now, self.wanted, 0
        self._convolver.push(block)
        output = self._convolver.output(self._now)
        if self._n_faded == len(self._ramps):
            return output
        before = self._convolver.output(self._before)
        self._n_faded += 1
        return before + self._ramps[self._n_faded - 1] * (output - before)
