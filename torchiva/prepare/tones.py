"""Finds hum, steady tones and offsets, which never pause and so would steer every filter."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d, max_pool1d, pad

from ..audio.signal import Signal
from ..checks import NonNegativeFields
from ..linalg import squared_magnitude
from ..linalg.basics import TINY
from ..stft import default_n_fft

_SEARCH_SECONDS = 0.512
_FEWEST_FRAMES, _SCREENED_FRAMES = 3, 6
_SHORTEST_READ_SECONDS = 6
# A tone's least power over time, against the same figure for the bins around it.
# Once there are some, fainter ones are taken too.
_PROMINENCE, _FAINT_PROMINENCE = 40.0, 8.0
_NEIGHBOURS = 32
_HOP_SECONDS = 0.064
# The mains' frequency wanders, so amplitudes follow it, over ever less time each way.
_FOLLOW_SECONDS = (3.0, 3.0, 3.0, 1.0, 1.0, 0.4, 0.4)
# A change of amplitude counts only beyond this share of the variance that speech alone gives it.
_CHANCE = 0.7


@dataclass(frozen=True)
class ToneFinder(NonNegativeFields):
    """Finds what never pauses. Fitted sinusoids of slowly varying amplitude take next to no speech.

    Args:
        least_tones: Below this share of a channel's power, tones cost about a decibel at most, and
            may be part of a talker's own sound.
        least_offset: The same for an offset.
        most_tones: How many are fitted.
    """

    least_tones: float = 1e-2
    least_offset: float = 2e-2
    most_tones: int = 128

    def __call__(self, audio: Tensor, sample_rate: float) -> Tensor | None:
        """The tones and offsets in ``(channels, samples)``, in that shape, or None."""
        audio = audio.detach()
        scale = torch.maximum(audio.amax(-1, True), -audio.amin(-1, True)).clamp_min(TINY)
        centred = audio * scale.reciprocal()
        offset = centred.mean(-1, keepdim=True)
        power = centred.sub_(offset).norm(dim=-1, keepdim=True).square() / audio.shape[-1]
        offset = offset * (offset.square() > self.least_offset * power)
        # A few frames are enough to clear nearly every recording.
        is_suspect = _frequencies(self, centred, power, sample_rate, _SCREENED_FRAMES) is not None
        if is_suspect and (cycles := _frequencies(self, centred, power, sample_rate)) is not None:
            return scale * (offset + _fitted(centred, cycles, sample_rate))
        return (scale * offset).expand_as(audio) if offset.any() else None


def without_steady_part(signal: Signal, find: Callable[..., Tensor | None]) -> Signal:
    def read(start: int, stop: int) -> np.ndarray:
        spare = max(round(_SHORTEST_READ_SECONDS * signal.sample_rate) - (stop - start), 0)
        first = max(min(start - spare // 2, signal.n_samples - (stop - start) - spare), 0)
        audio = signal.read(first, min(first + stop - start + spare, signal.n_samples))
        steady = find(torch.from_numpy(audio), signal.sample_rate)
        return (audio if steady is None else audio - steady.numpy())[
            :, start - first : stop - first
        ]

    return replace(signal, source=read)


def _frequencies(
    limits: ToneFinder,
    audio: Tensor,
    power: Tensor,
    sample_rate: float,
    most_frames: int | None = None,
) -> Tensor | None:
    """Of the tones, in cycles for each sample."""
    n_fft = default_n_fft(sample_rate, _SEARCH_SECONDS)
    if audio.shape[-1] < _FEWEST_FRAMES * n_fft or n_fft < 4 * _NEIGHBOURS:
        return None
    window = torch.hann_window(n_fft, dtype=audio.dtype, device=audio.device)
    step = max(n_fft, (audio.shape[-1] - n_fft) // (most_frames - 1) if most_frames else 0)
    frames = squared_magnitude(torch.fft.rfft(audio.unfold(-1, n_fft, step) * window))
    frames = frames * (4 / n_fft) ** 2 / 2  # A sinusoid's peak is now its power.
    energy = frames.sum(-1, keepdim=True)
    # The second least, because speech can cancel a tone for a frame. Silent frames do not count.
    frames = torch.where(energy > 1e-6 * energy.mean(1, keepdim=True), frames, torch.inf)
    least = frames.amin(1, keepdim=True)
    least = torch.where(frames > least, frames, torch.inf).amin(1).minimum(4 * least[:, 0])
    least = least.nan_to_num(posinf=0) / (power + TINY)
    if least.max() < limits.least_tones / limits.most_tones:
        return None

    around = pad(least, (_NEIGHBOURS // 2,) * 2, mode="reflect").unfold(-1, _NEIGHBOURS + 1, 8)[
        ..., ::2
    ]
    usual = max_pool1d(around.median(-1).values, 3, 1, 1).repeat_interleave(8, -1)
    prominence = least / (usual[:, : least.shape[-1]] + 1e-9)
    peaks = least * (least == max_pool1d(least, 7, 1, 3))
    peaks[:, :4] = peaks[:, -4:] = 0
    harmed = (peaks * (prominence > _PROMINENCE)).sum(-1) > limits.least_tones
    strength = (peaks * (prominence > _FAINT_PROMINENCE))[harmed].sum(0)
    values, bins = strength.topk(min(limits.most_tones, len(strength)))
    bins = bins[(values > 0) & (values == max_pool1d(strength[None], 7, 1, 3)[0, bins])]
    return bins.double() / n_fft if len(bins) else None


def _fitted(audio: Tensor, cycles: Tensor, sample_rate: float) -> Tensor:
    """Sinusoids near ``cycles``, by weighted least squares that passes over the talkers."""
    device, hop = audio.device, default_n_fft(sample_rate, _HOP_SECONDS)
    audio, cycles = audio.cpu(), cycles.cpu()
    n_samples, frames = audio.shape[-1], audio.unfold(-1, 4 * hop, hop)
    window = torch.hann_window(4 * hop, dtype=audio.dtype, device="cpu") / hop
    arange = functools.partial(torch.arange, device="cpu")

    def phasors(times: Tensor) -> Tensor:
        turns = (times.double().unsqueeze(-1) * cycles % 1).to(audio.dtype)
        return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)

    def amplitudes() -> Tensor:
        basis = torch.view_as_real(phasors(-arange(4 * hop))).flatten(1) * window[:, None]
        sums = torch.view_as_complex((frames @ basis).unflatten(-1, (-1, 2)))
        return (sums * phasors(-hop * arange(frames.shape[1]))).mT

    # The frequency is refined to where the frames' phases, each of equal weight, add up best.
    size = 16 * frames.shape[1]
    shifts = torch.fft.fftfreq(size, hop, dtype=torch.float64, device="cpu")
    sums = squared_magnitude(torch.fft.fft(amplitudes().sgn(), size)).sum(0)
    cycles = (
        cycles + shifts[(sums * (shifts.abs() < 1.5 / (_SEARCH_SECONDS * sample_rate))).argmax(-1)]
    )

    observed = amplitudes()  # (channels, tones, frames)
    fit = torch.zeros_like(observed)
    for seconds in _FOLLOW_SECONDS:
        reach = round(seconds * sample_rate / hop)
        taper = torch.hann_window(2 * reach + 3, False, dtype=audio.dtype, device="cpu")[1:-1]
        left = observed - fit
        error = avg_pool1d(squared_magnitude(left), 5, 1, 2, count_include_pad=False)
        weights = 1 / (error + 1e-4 * squared_magnitude(fit).mean(-1, keepdim=True) + 1e-12)
        parts = torch.stack([weights * left.real, weights * left.imag, weights])
        sums = conv1d(parts.view(-1, 1, parts.shape[-1]), taper[None, None], padding=reach)
        real, imaginary, precision = sums.view_as(parts)
        change = torch.complex(real, imaginary) / precision
        significance = (squared_magnitude(change) * precision).mean(-1, keepdim=True)
        fit = fit + change * (1 - _CHANCE / (significance + TINY)).clamp_min(0)

    n_hops = -(-n_samples // hop)
    knots = fit[..., (arange(n_hops + 1) - 2).clamp(0, fit.shape[-1] - 1)].mT
    starts, within = phasors(hop * arange(n_hops)), phasors(arange(hop)).mT
    rise = arange(hop, dtype=audio.dtype) / hop
    tones = (knots[:, :-1] * starts) @ (within * (1 - rise))
    tones += (knots[:, 1:] * starts) @ (within * rise)
    return tones.real.flatten(1)[:, :n_samples].to(device)
