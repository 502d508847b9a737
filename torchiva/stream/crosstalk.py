"""How well filters separate a block, judged without references."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..frontend.stft import default_n_fft

_FRAME_SECONDS, _N_BINS = 0.016, 64  # Up to 4 kHz.
_TINY = 1e-100  # Keeps silence from dividing by zero.


def crosstalk(outputs: np.ndarray, microphone: np.ndarray, sample_rate: float) -> float:
    """How far ``(outputs, samples)`` and what they leave of ``microphone`` are correlated, in dB.

    Separated talkers are not. It is the parts' cross-spectra over their spectra, times their power
    over the microphone's, which grows where they cancel each other.
    """
    parts = np.vstack([outputs[outputs.any(1)], microphone - outputs.sum(0)])
    parts -= parts.mean(1, keepdims=True)
    parts /= np.abs(parts).max() + _TINY
    size = default_n_fft(sample_rate, _FRAME_SECONDS)
    frames = sliding_window_view(parts, size, 1)[:, :: size // 2]
    spectra = np.fft.rfft(frames * np.hanning(size))[..., 1:_N_BINS].transpose(2, 0, 1)
    # Neither the loudest few points nor the many that hold only noise decide.
    spectra /= np.cbrt((np.abs(spectra) ** 2).sum(1, keepdims=True) + _TINY)
    products = np.abs(spectra @ spectra.conj().swapaxes(1, 2)).sum(0) + _TINY
    excess = (np.square(parts).sum() + _TINY) / (np.square(parts.sum(0)).sum() + _TINY)
    return 10 * float(np.log10((products.sum() / products.trace() - 1 + 1e-3) * excess))
