"""The power of a waveform in bands and blocks, by which the gates and the checks decide."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..iva.core.pauses import noise_floor
from ..linalg import squared_magnitude
from .framing import block_samples

_BAND_BINS = 16  # Frequency bins that are pooled into one band.
_REVERB_DECAY = 0.6  # Nats in a block, which is 60 dB in 1.5 s.


def block_powers(
    audio: Tensor, sample_rate: float, band_hz: tuple[float, float], width: int | None
) -> Tensor:
    """The power of ``(channels, samples)`` in whole blocks, ``(channels, bands, blocks)``.

    Each band has ``width`` bins, or all of ``band_hz``. The result is in float64, on the host.
    """
    size = block_samples(sample_rate)
    low, high = (round(hertz * size / sample_rate) for hertz in band_hz)
    frames = pad(audio.detach(), (0, max(size - audio.shape[-1], 0))).unfold(-1, size, size)
    window = torch.hann_window(size, dtype=audio.dtype, device=audio.device)
    spectra = torch.fft.rfft(frames * window)[..., max(min(low, size // 8), 1) : high]
    power = squared_magnitude(spectra.cpu().to(torch.complex128))
    width = min(width or size, power.shape[-1])
    return power.unfold(-1, width, width).sum(-1).mT


def speech_bands(audio: Tensor | np.ndarray, sample_rate: float) -> Tensor:
    """:func:`block_powers` in bands of 250 Hz, scaled to add up to about the mean square."""
    audio, size = torch.as_tensor(audio, device="cpu"), block_samples(sample_rate)
    if not len(audio):
        audio = audio.new_zeros(1, audio.shape[1])
    return block_powers(audio, sample_rate, (120, 4200), _BAND_BINS) * (16 / 3 / size**2)


def least_speech(power: Tensor, margin_db: float) -> Tensor:
    """The level above which :func:`speech_bands` could be speech, and not their steady noise."""
    return 10 ** (margin_db / 10) * noise_floor(power, valid=power > 0)


def decayed(power: Tensor) -> Tensor:
    """The most that ``power`` ``(..., blocks)`` can be, with the longest reverberation added."""
    fall = _REVERB_DECAY * torch.arange(power.shape[-1], dtype=power.dtype, device=power.device)
    return ((power.log() + fall).cummax(-1).values - fall).exp()
