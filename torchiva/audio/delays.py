"""Delays between channels, by the correlation of whitened signals (GCC-PHAT; Knapp and Carter)."""

import numpy as np
import soxr
import torch
from torch import Tensor
from torch.nn.functional import conv1d

from ..linalg import squared_magnitude
from ..stft import STFT
from .signal import Signal

LAGS_PER_SECOND = 4000
_PROBE_SECONDS = 4


def gcc_phat(
    reference: Signal, span: tuple[float, float], channel: Signal, wider: tuple[float, float]
) -> tuple[float, Tensor]:
    """Looks for the seconds ``span`` of one mono signal within the seconds ``wider`` of another.

    Short probes are correlated and their powers added, because drift would smear a long one.

    Returns:
        How many seconds later the sound comes in ``channel``, and the correlation's power at each
        lag, which is about one where the two are unrelated.
    """
    region, searched = _whitened(reference, *span), _whitened(channel, *wider)
    n_lags = len(searched) - len(region) + 1
    probes = region.tensor_split(max(round(len(region) / (_PROBE_SECONDS * LAGS_PER_SECOND)), 1))
    total, start = region.new_zeros(n_lags), 0
    level = float(searched.square().sum()) / max(int(searched.count_nonzero()), 1)
    for probe in probes:
        part = searched[start : start + len(probe) + n_lags - 1]
        size = min(odd << ((len(part) - 1) // odd).bit_length() for odd in (1, 3, 5))
        cross = torch.fft.rfft(part, size) * torch.fft.rfft(probe, size).conj()
        chance = level * float(probe.square().sum()) + 1e-9
        total += torch.fft.irfft(cross)[:n_lags].square() / chance
        start += len(probe)
    power = conv1d(total[None], total.new_tensor([[[0.3, 0.4, 0.3]]]), padding=1)[0]
    return wider[0] - span[0] + int(power.argmax()) / LAGS_PER_SECOND, power / len(probes) ** 0.5


def read_at_rate(signal: Signal, start: float, seconds: float, rate: int) -> tuple[Tensor, float]:
    """The samples of a mono signal at unit peak, and the second at which they truly start."""
    first, size = round(start * signal.sample_rate), round(seconds * rate)
    audio = signal.read(first, first + int(np.ceil(seconds * signal.sample_rate)) + 16)[0]
    audio = audio / (np.abs(audio).max() + np.float32(1e-30))
    resampled = soxr.resample(audio, signal.sample_rate, rate, "LQ")
    return torch.from_numpy(resampled[:size]), first / signal.sample_rate


def _whitened(signal: Signal, start: float, stop: float) -> Tensor:
    audio = read_at_rate(signal, start, stop - start, LAGS_PER_SECOND)[0]
    stft = STFT(LAGS_PER_SECOND, 128, 64)
    spectra = stft(audio[None])
    spectra = spectra * (squared_magnitude(spectra) + 1e-10).rsqrt()
    spectra[:, :3] = 0
    return stft.inverse(spectra, len(audio))[0]
