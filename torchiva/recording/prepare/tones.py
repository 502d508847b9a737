"""Finds hum, steady tones and offsets, which never pause and so would steer every filter."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d, max_pool1d, pad

from ...base.checks import NonNegativeFields
from ...base.names import public
from ...frontend.framing import WHOLE_SECONDS
from ...frontend.stft import default_n_fft
from ...io.scratch import Scratch
from ...io.signal import Signal
from ...linalg import squared_magnitude
from ...linalg.basics import TINY

_SEARCH_SECONDS = 0.512  # The frame in which tones are looked for.
_FEWEST_FRAMES, _SCREENED_FRAMES = 3, 6  # Frames that a search needs, and that a first look takes.
# A long recording is fitted in parts, with margins because a fit is poorest at its edges.
_PART_SECONDS, _MARGIN_SECONDS = 12, 1
# A tone's least power over time, against the same figure for the bins around it.
# Once there are some, fainter ones are taken too.
_PROMINENCE, _FAINT_PROMINENCE = 40.0, 8.0
_NEIGHBOURS = 32  # A peak is compared with the median of so many bins round it.
_HOP_SECONDS = 0.064  # The step of the sinusoids' fit.
# The mains' frequency wanders, so amplitudes follow it, over ever less time each way.
_FOLLOW_SECONDS = (3.0, 3.0, 3.0, 1.0, 1.0, 0.4, 0.4)
# A change of amplitude counts only beyond this share of the variance that speech alone gives it.
_CHANCE = 0.7


@public("torchiva.steps")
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
        if (n_fft := _frame(audio, sample_rate)) is not None:
            # A few frames are enough to clear nearly every recording.
            wide = max(n_fft, (audio.shape[-1] - n_fft) // (_SCREENED_FRAMES - 1))
            is_suspect = len(_frequencies(self, centred, power, n_fft, wide))
            if is_suspect and len(cycles := _frequencies(self, centred, power, n_fft, n_fft)):
                return scale * (offset + _fitted(centred, cycles, sample_rate))
        return (scale * offset).expand_as(audio) if offset.any() else None


def suspects(limits: ToneFinder, batch: Tensor, samples: Tensor, sample_rate: float) -> Tensor:
    """Which items ``(items,)`` a call could find anything in. It reads nothing on the host.

    ``batch`` is ``(items, channels, samples)``, with zeros past each item's ``samples``.
    """
    peak = torch.maximum(batch.amax(-1, True), -batch.amin(-1, True)).clamp_min(TINY)
    audio, count = batch * peak.reciprocal(), samples.view(-1, 1, 1)
    offset = audio.sum(-1, keepdim=True) / count
    power = audio.norm(dim=-1, keepdim=True).square() / count - offset.square()
    found = (offset.square() > limits.least_offset * power)[..., 0]
    if (n_fft := _frame(audio, sample_rate)) is not None:
        steps = ((samples - n_fft) // (_SCREENED_FRAMES - 1)).clamp_min(n_fft)
        starts = steps.unsqueeze(1) * torch.arange(_SCREENED_FRAMES, device=steps.device)
        items = torch.arange(len(audio), device=steps.device).unsqueeze(1)
        places = starts.clamp_max(audio.shape[-1] - n_fft)
        frames = audio.unfold(-1, n_fft, 1).transpose(1, 2)[items, places].transpose(1, 2)
        is_inside = starts + n_fft <= count[:, 0]
        frames = (frames - offset.unsqueeze(-1)) * is_inside[:, None, :, None]
        _, harmed = _peaks(limits, _least_power(frames.flatten(0, 1), power.flatten(0, 1)))
        found |= harmed.view_as(found)
    return found.any(1)


def without_tones(signal: Signal, find: Callable[..., Tensor | None], scratch: Scratch) -> Signal:
    """They are fitted once, part by part. A recording without any is given back as it is."""
    margin = round(_MARGIN_SECONDS * signal.sample_rate)

    def parts() -> Iterator[tuple[int, np.ndarray, bool]]:
        for start, stop in signal.spans(
            _PART_SECONDS if signal.seconds > WHOLE_SECONDS else math.inf
        ):
            first = max(start - margin, 0)
            audio = signal.read(first, min(stop + margin, signal.n_samples))
            steady = find(torch.from_numpy(audio), signal.sample_rate)
            clean = audio if steady is None else audio - steady.numpy()
            yield start, clean[:, start - first : stop - first], steady is not None

    for start, clean, has_tones in (remaining := parts()):
        if has_tones:
            later = (part for _, part, _ in remaining)
            blocks = chain(signal.between(0, start).blocks(), [clean], later)
            return scratch.store(blocks, (signal.n_channels, signal.n_samples), signal.sample_rate)
    return signal


def _frequencies(limits: ToneFinder, audio: Tensor, power: Tensor, n_fft: int, step: int) -> Tensor:
    """Of the tones in frames ``step`` apart, in cycles for each sample."""
    least = _least_power(audio.unfold(-1, n_fft, step), power)
    if least.max() * limits.most_tones < limits.least_tones:
        return least.new_zeros(0)
    peaks, harmed = _peaks(limits, least)
    strength = peaks[harmed].sum(0)
    values, bins = strength.topk(min(limits.most_tones, len(strength)))
    bins = bins[(values > 0) & (values == max_pool1d(strength[None], 7, 1, 3)[0, bins])]
    return bins.double() / n_fft


def _frame(audio: Tensor, sample_rate: float) -> int | None:
    """None if the audio is too short to look for tones in."""
    n_fft = default_n_fft(sample_rate, _SEARCH_SECONDS)
    return n_fft if audio.shape[-1] >= _FEWEST_FRAMES * n_fft and n_fft >= 4 * _NEIGHBOURS else None


def _least_power(frames: Tensor, power: Tensor) -> Tensor:
    """Each bin's over ``(channels, frames, n_fft)``, as a share of the channel's ``power``."""
    n_fft = frames.shape[-1]
    window = torch.hann_window(n_fft, dtype=frames.dtype, device=frames.device)
    frames = squared_magnitude(torch.fft.rfft(frames * window))
    frames = frames * (4 / n_fft) ** 2 / 2  # A sinusoid's peak is now its power.
    energy = frames.sum(-1, keepdim=True)
    # The second least, because speech can cancel a tone for a frame. Silent frames do not count.
    frames = torch.where(energy > 1e-6 * energy.mean(1, keepdim=True), frames, torch.inf)
    least = frames.amin(1, keepdim=True)
    least = torch.where(frames > least, frames, torch.inf).amin(1).minimum(4 * least[:, 0])
    return least.nan_to_num(posinf=0) / (power + TINY)


def _peaks(limits: ToneFinder, least: Tensor) -> tuple[Tensor, Tensor]:
    """The tones' powers ``(channels, bins)``, and the channels in which they do harm."""
    around = pad(least, (_NEIGHBOURS // 2,) * 2, mode="reflect").unfold(-1, _NEIGHBOURS + 1, 8)
    # On CUDA, `median` along a dimension raises under deterministic algorithms.
    medians = around[..., ::2].topk(_NEIGHBOURS // 4 + 1, sorted=False).values.amin(-1)
    usual = max_pool1d(medians, 3, 1, 1).repeat_interleave(8, -1)
    prominence = least / (usual[:, : least.shape[-1]] + 1e-9)
    peaks = least * (least == max_pool1d(least, 7, 1, 3))
    peaks[:, :4] = peaks[:, -4:] = 0
    harmed = (peaks * (prominence > _PROMINENCE)).sum(-1) > limits.least_tones
    return peaks * (prominence > _FAINT_PROMINENCE), harmed


@torch.autocast("cpu", enabled=False)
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
