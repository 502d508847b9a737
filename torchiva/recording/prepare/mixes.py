"""Finds the channels that a desk, a call or a device has mixed from the others."""

import numpy as np
import torch
from torch import Tensor

from ...frontend.framing import block_samples
from ...frontend.stft import STFT
from ...io.signal import Signal
from ...linalg import gram, identity_like, squared_magnitude
from .delays import gcc_phat, is_clear
from .tones import ToneFinder

_FRAMES_PER_CHANNEL, _MOST_MIXES = 20, 3  # The least sound to judge by, and the most mixes sought.
# The others leave the first of a mix unexplained, and without it the rest do so much worse.
_MIXED_DB, _RAW_DB = -35, 12
# The less the rest have in common, the more a mix may have been coded or compressed: from so many
# decibels where they share nothing, by so many for each decibel that they explain of each other.
_LOOSE_DB, _PER_SHARED_DB = -4, 6
# What the others leave unexplained of a microphone is as much phase as level. A gain that varies
# changes only the level.
_LEVEL_OVER_PHASE = 1.8
_MOST_LATENCY = 1.0  # Seconds by which a mix may lag or lead its channels.
_SEARCH_SECONDS = 15  # The loudest so many show that.


def find_mixes(audio: np.ndarray, sample_rate: float, may_vary: bool) -> list[int]:
    """The rows of ``(channels, samples)`` that are mixes, with a gain that ``may_vary``."""
    stft = STFT(sample_rate, n_fft := block_samples(sample_rate), n_fft // 2)
    if len(audio) < 3 or stft.n_frames(audio.shape[1]) < _FRAMES_PER_CHANNEL * len(audio):
        return []
    if (steady := ToneFinder()(torch.from_numpy(audio), sample_rate)) is not None:
        audio = audio - steady.numpy()
    audio = audio / np.abs(audio).max(1, keepdims=True).clip(1e-30)
    low, high = (
        min(round(hz * n_fft / sample_rate), n_fft // n) for hz, n in ((500, 8), (4000, 2))
    )

    def spectra_of(x: np.ndarray) -> Tensor:
        return stft(torch.from_numpy(x))[:, low:high:4].transpose(0, 1).to(torch.complex128)

    if rows := _sums(gram(spectra_of(audio))):
        return rows
    covariance = gram(spectra := spectra_of(_without_delays(audio, sample_rate)))
    return (may_vary and _with_varying_gain(spectra, covariance)) or _sums(covariance)


def _inverse(covariance: Tensor) -> Tensor:
    loading = 1e-12 * covariance.abs().amax() * identity_like(covariance)
    return torch.linalg.inv_ex(covariance + loading).inverse


def _sums(covariance: Tensor) -> list[int]:
    """A mix makes every channel predictable. It is the most so, and without it the rest are not."""
    left, taken, best_db = list(range(covariance.shape[-1])), list[int](), list[float]()
    while len(left) > 1 and len(taken) <= _MOST_MIXES:
        part = covariance[:, left][:, :, left]
        ratios = (_inverse(part) * part).diagonal(dim1=1, dim2=2).real
        unexplained_db = -10 * ratios.log10().nanmean(0)
        best_db.append(float(unexplained_db.min()))
        taken.append(left.pop(int(unexplained_db.argmin())))
    for count in range(len(taken) - 1, 0, -1):
        mix, rest = best_db[count - 1 : count + 1]
        if mix < max(min(_MIXED_DB, rest - _RAW_DB), _LOOSE_DB + _PER_SHARED_DB * rest):
            return taken[:count]
    return []


def _with_varying_gain(spectra: Tensor, covariance: Tensor) -> list[int]:
    inverse = _inverse(covariance)
    predicted = spectra - inverse @ spectra / inverse.diagonal(dim1=1, dim2=2).unsqueeze(-1)
    power = squared_magnitude(predicted)
    ratio = torch.where(power > 0.1 * power.mean(-1, keepdim=True), spectra / predicted, 1).log()
    level, phase = torch.view_as_real(ratio).abs().clamp_max(3).nansum((0, 2)).unbind(-1)
    return [int((level / phase).argmax())] * bool((level / phase).max() > _LEVEL_OVER_PHASE)


def _without_delays(audio: np.ndarray, sample_rate: float) -> np.ndarray:
    """A device's processing takes some milliseconds."""
    *others, last = Signal.of(audio, sample_rate).split()
    spans = last.spans(_SEARCH_SECONDS)
    start, stop = np.divide(max(spans, key=lambda span: last.read(*span).var()), sample_rate)
    wider = start - _MOST_LATENCY, stop + _MOST_LATENCY
    found = [gcc_phat(last, (start, stop), other, wider) for other in others]
    shifts = [-round(lag * sample_rate) * is_clear(power) for lag, power in found]
    return np.stack([*map(np.roll, audio, [*shifts, 0])])
