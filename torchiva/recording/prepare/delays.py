"""Delays between channels, by the correlation of whitened signals (GCC-PHAT; Knapp and Carter)."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d

from ...frontend.stft import STFT
from ...io.signal import Signal
from ...linalg import squared_magnitude

LAGS_PER_SECOND = 4000  # The sample rate at which signals are correlated.
# A correlation's peak power over its mean that counts near zero, anywhere, and even in a few
# seconds of sound. Unrelated speech reaches about 10.
NEAR_PEAK, _FAR_PEAK, SURE_PEAK = 18.0, 24.0, 40.0
_PROBE_SECONDS = 4  # A region is correlated in pieces of about this length.
# Onsets: the hop in samples (32 ms), the bands, the seconds read at once, and the lags proposed.
_ONSET_HOP, _ONSET_BANDS, _ONSET_SECONDS, _CANDIDATES = 128, 8, 32, 3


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


def is_clear(power: Tensor) -> bool:
    """Whether a correlation has one high peak. Tones and loops match at many lags."""
    distance = (torch.arange(len(power), device="cpu") - power.argmax()).abs()
    others = (power * (distance > 0.04 * LAGS_PER_SECOND)).max()
    return bool(power.max() > max(1.5 * float(others), _FAR_PEAK))


def onset_strengths(signal: Signal) -> Tensor:
    """How far the level of a mono signal rises in each 32 ms, ``(bands, frames)``, centred."""
    parts, window = [], torch.hann_window(2 * _ONSET_HOP, dtype=torch.float32, device="cpu")
    for start in range(0, int(signal.seconds) + 1, _ONSET_SECONDS):
        length = _ONSET_SECONDS + 2 * _ONSET_HOP / LAGS_PER_SECOND
        audio = read_at_rate(signal, start, length, LAGS_PER_SECOND)[0]
        spectra = torch.fft.rfft(audio.unfold(0, 2 * _ONSET_HOP, _ONSET_HOP) * window)[:, 1:]
        power = squared_magnitude(spectra).unflatten(1, (_ONSET_BANDS, -1)).sum(-1).T
        rises = (power + 1e-3 * power.mean() + 1e-30).log().diff().relu()
        parts.append(rises - avg_pool1d(rises, 15, 1, 7, count_include_pad=False))
    return torch.cat(parts, 1)


def likely_lags(ours: Tensor, theirs: Tensor, seconds: float) -> Iterator[tuple[float, float]]:
    """The best lags of all between two signals' :func:`onset_strengths`, in seconds.

    Before each stands the middle of those ``seconds`` of the first signal that show it best.
    """
    n_ours, step = ours.shape[1], _ONSET_HOP / LAGS_PER_SECOND
    size = 1 << (n_ours + theirs.shape[1]).bit_length()

    def correlated(first: Tensor, second: Tensor) -> Tensor:
        pairs = zip(first, second, strict=True)
        cross = sum(torch.fft.rfft(b, size) * torch.fft.rfft(a, size).conj() for a, b in pairs)
        return torch.fft.irfft(cross).roll(n_ours)

    chance = correlated(*(x.square().sum(0, keepdim=True) for x in (ours, theirs)))
    scores = correlated(ours, theirs) / (chance.relu() + 1e-2 * chance.max() + 1e-30).sqrt()
    for _ in range(_CANDIDATES):
        best = int(scores.argmax())
        scores[max(best - 32, 0) : best + 32] = -torch.inf
        first = max(n_ours - best, 0)
        met = theirs[:, max(best - n_ours, 0) :][:, : n_ours - first]
        if met.shape[1]:
            sums = (ours[:, first : first + met.shape[1]] * met).sum(0).cumsum(0)
            width = min(round(seconds / step), len(sums) - 1)
            middle = first + int((sums[width:] - sums[: len(sums) - width]).argmax()) + width / 2
            yield middle * step, (best - n_ours) * step


def read_at_rate(
    signal: Signal, start: float, seconds: float, rate: int, at_unit_peak: bool = True
) -> tuple[Tensor, float]:
    """The samples of a mono signal, and the second at which they truly start."""
    import soxr  # `separate` does without it.

    first, size = round(start * signal.sample_rate), round(seconds * rate)
    audio = signal.read(first, first + int(np.ceil(seconds * signal.sample_rate)) + 16)[0]
    audio = audio / (np.abs(audio).max() + np.float32(1e-30)) if at_unit_peak else audio
    resampled = soxr.resample(audio, signal.sample_rate, rate, "LQ")
    return torch.from_numpy(resampled[:size]), first / signal.sample_rate


def _whitened(signal: Signal, start: float, stop: float) -> Tensor:
    audio = read_at_rate(signal, start, stop - start, LAGS_PER_SECOND)[0]
    stft = STFT(LAGS_PER_SECOND, 128, 64)
    spectra = stft(audio[None])
    spectra = spectra * (squared_magnitude(spectra) + 1e-10).rsqrt()
    spectra[:, :3] = 0
    return stft.inverse(spectra, len(audio))[0]
