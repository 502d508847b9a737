"""The power of a waveform in bands and blocks, by which the gates and the checks decide."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..iva.core.pauses import noise_floor
from .framing import block_samples

_BAND_BINS = 16  # Frequency bins that are pooled into one band.
_REVERB_DECAY = 0.6  # Nats in a block, which is 60 dB in 1.5 s.


def block_spectra(audio: Tensor, sample_rate: float) -> Tensor:
    """Of ``(channels, samples)`` in whole blocks, ``(channels, blocks, bins)``."""
    size = block_samples(sample_rate)
    audio = (
        audio.detach()
        if audio.shape[-1] >= size
        else pad(audio.detach(), (0, size - audio.shape[-1]))
    )
    window = torch.hann_window(size, dtype=audio.dtype, device=audio.device)
    return torch.fft.rfft(audio.unfold(-1, size, size) * window)


def band_bins(sample_rate: float, band_hz: tuple[float, float]) -> slice:
    """Those of :func:`block_spectra`. Even at the lowest rates there are some."""
    size = block_samples(sample_rate)
    low, high = (round(hertz * size / sample_rate) for hertz in band_hz)
    return slice(max(min(low, size // 8), 1), high)


def block_powers(spectra: Tensor, width: int | None = None) -> Tensor:
    """``(channels, bands, blocks)`` in float64, on the host. A band is ``width`` bins, or all."""
    squares = torch.view_as_real(spectra).flatten(-2).cpu().double().square()
    size = min(2 * (width or spectra.shape[-1]), squares.shape[-1])
    return squares.unfold(-1, size, size).sum(-1).mT


def speech_bands(audio: Tensor | np.ndarray, sample_rate: float) -> Tensor:
    """:func:`block_powers` in bands of 250 Hz, scaled to add up to about the mean square."""
    audio, size = torch.as_tensor(audio, device="cpu"), block_samples(sample_rate)
    if not len(audio):
        audio = audio.new_zeros(1, audio.shape[1])
    spectra = block_spectra(audio, sample_rate)[..., band_bins(sample_rate, (120, 4200))]
    return block_powers(spectra, _BAND_BINS) * (16 / 3 / size**2)


def least_speech(power: Tensor, margin_db: float) -> Tensor:
    """The level above which :func:`speech_bands` could be speech, and not their steady noise."""
    return 10 ** (margin_db / 10) * noise_floor(power, valid=power > 0)


def decayed(power: Tensor) -> Tensor:
    """The most that ``power`` ``(..., blocks)`` can be, with the longest reverberation added."""
    fall = _REVERB_DECAY * torch.arange(power.shape[-1], dtype=power.dtype, device=power.device)
    return ((power.log() + fall).cummax(-1).values - fall).exp()
