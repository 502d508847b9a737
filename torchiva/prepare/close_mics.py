"""Recordings with a microphone for each talker: recognising them, and whose microphone is whose."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..audio.activity import noise_floor
from ..audio.framing import SHORT_FRAME_SECONDS
from ..linalg import best_match, identity_like, squared_magnitude
from ..linalg.basics import CPU_FLOAT, TINY, ramp
from ..stft import default_n_fft

# Low enough that a head or a phone between two microphones casts little shadow.
_BAND_HZ = (150, 1500)
_ABOVE_FLOOR = 10.0
# How far the difference in level between two channels swings with who is talking. It is up to
# 10 dB on arrays, 17 on microphones a metre apart, and from 26 with a microphone each.
_SWING_DB = 21
_MOST_DB = 100
_FEWEST_FRAMES, _LEAST_SHARE = 3, 0.01
_SINKHORN_ITERATIONS = 10
# The squared t statistic of two channels' phase differences, about 2 if they are unrelated.
_BLEED_EVIDENCE = (3.0, 4.0)


class LevelDifferences:
    """Counts, for each pair of channels, the frames in which one is so many decibels louder."""

    def __init__(self, n_channels: int, sample_rate: float) -> None:
        self._n_fft = default_n_fft(sample_rate, SHORT_FRAME_SECONDS)
        low, high = (round(hertz * self._n_fft / sample_rate) for hertz in _BAND_HZ)
        self._band = slice(max(min(low, self._n_fft // 8), 1), high)
        self._counts = torch.zeros(n_channels, n_channels, 2 * _MOST_DB + 1, **CPU_FLOAT)

    def add(self, audio: Tensor) -> None:
        """Take in some seconds more, ``(channels, samples)``."""
        if audio.shape[-1] < self._n_fft:
            return
        frames = audio.detach().unfold(-1, self._n_fft, self._n_fft)
        window = torch.hann_window(self._n_fft, dtype=audio.dtype, device=audio.device)
        spectra = torch.fft.rfft(frames * window)[..., self._band]
        power = squared_magnitude(spectra.cpu().to(torch.complex128)).sum(-1) + 1e-300
        loud = power > _ABOVE_FLOOR * noise_floor(power)
        loud &= power > 1e-2 * power.mean(-1, keepdim=True)
        level = 10 * power.log10()
        steps = (level.unsqueeze(1) - level).nan_to_num().round().clamp(-_MOST_DB, _MOST_DB)
        weights = loud.unsqueeze(1).expand_as(steps).to(self._counts)
        self._counts.scatter_add_(2, steps.long() + _MOST_DB, weights)

    def show_own_microphones(self, rows: Sequence[int]) -> bool:
        """Whether two of ``rows`` each swing widely against all others, whatever their gains."""
        above = self._counts[[*rows]][:, [*rows]].flip(-1).cumsum(-1)
        needed = (_LEAST_SHARE * above[..., -1:]).clamp_min(_FEWEST_FRAMES)
        lead = (above >= needed).sum(-1) - _MOST_DB - 1
        heard = above[..., -1].diagonal() >= _FEWEST_FRAMES
        wide = (lead + lead.T >= _SWING_DB)[heard][:, heard]
        return int((wide.sum(-1) == max(len(wide) - 1, 1)).sum()) >= 2


def affinity(energy: Tensor) -> Tensor:
    """How far each microphone is each source's own, from 0 to 1, ``(..., sources, mics)``.

    ``energy`` is each source's share of each microphone's energy. Sinkhorn's iteration takes out
    the sources' levels, with a steady row for every microphone that stays without a source.
    """
    n_src, n_mics = energy.shape[-2:]
    scores = pad((energy + 1e-12).log(), (0, 0, 0, max(n_mics - n_src, 0)))
    for _ in range(_SINKHORN_ITERATIONS):
        scores = scores.log_softmax(-2).log_softmax(-1)
    return scores.exp()[..., :n_src, :]


def own_microphones(energy: Tensor) -> Tensor:
    """The microphone ``(..., sources)`` of each source; a different one, while there are enough."""
    scores, (n_src, n_mics) = affinity(energy), energy.shape[-2:]
    if n_src > n_mics:
        return scores.argmax(-1)
    return best_match(pad(scores, (0, 0, 0, n_mics - n_src))).argmax(-1)[..., :n_src]


def bleed(spectra: Tensor) -> Tensor:
    """From 0, for a channel that shares no sound with any other, to 1.

    ``spectra`` are ``(..., mics, freq, frames)``, zero in padding. The result is ``(..., mics)``.
    """
    spectra = spectra.detach()[..., 1 : spectra.shape[-2] // 2 + 2 : 4, :].transpose(-2, -3)
    phases = spectra / (spectra.abs() + TINY)
    present = squared_magnitude(phases)
    evidence = squared_magnitude(phases @ phases.mH) / (present @ present.mT + 1)
    others = 1 - identity_like(evidence)
    return ramp((evidence.mean(-3) * others).amax(-1), _BLEED_EVIDENCE)
