"""Measures how fast one channel's clock runs against another's.

The drift is the slope in time that makes the cross-correlations of distant blocks most alike.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize

from ...io.signal import Signal
from ...linalg import squared_magnitude
from ...linalg.basics import CPU_FLOAT
from .clocks import Clock
from .delays import read_at_rate

REGION_SECONDS = 16  # The first span over which drift is estimated.
# Phases are compared at this rate, in blocks of 0.8 s, and in at most so many blocks of a span.
RATE, _N_FFT, _FRAMES_PER_BLOCK, _N_BLOCKS = 8000, 1024, 12, 24
UPSAMPLING = 8  # Correlations have so many lags per sample.
# Less slip than this over the whole recording does little harm, and talkers who move can feign it.
_LEAST_SLIP_SECONDS = 0.5 / 16000
_SURE_LIKENESS = 0.05  # The least mean cosine between the reflections of distant blocks.
_CHANCE_LIKENESS = 0.25  # What one pair of blocks can reach at some drift or other.
# A talker who sways can pass for so small a slip. Then that cosine must be higher, also as a share
# of the one between neighbouring blocks.
_SWAY_SECONDS, _SWAY_LIKENESS, _PERSISTENCE = 1.5e-4, 0.17, 0.4
# With less than this share outside its peaks, a correlation has only them to go by.
_ANECHOIC = 0.02


def find_drift(
    reference: Signal, channel: Signal, middle: float, lag: float, reach: float
) -> float:
    """Estimated round ``middle``, then over ever longer spans; zero unless it is sure."""
    drift, span = 0.0, float(REGION_SECONDS)
    begin, end = max(-lag, 0), min(reference.seconds, channel.seconds - lag)
    is_sure = False
    while True:
        start = max(min(middle - span / 2, end - span), begin)
        stop = min(start + span, end)
        blocks = _Blocks.of(reference, channel, Clock(lag - drift * middle, drift), start, stop)
        if blocks is None:
            return 0.0
        change, is_clear = blocks.best_change(
            reach, is_sure and abs(drift) * (stop - start) > _SWAY_SECONDS
        )
        if is_clear:
            drift, reach, is_sure = drift + change, 3e-4 / (stop - start), True
        if span >= end - begin:
            return drift if is_sure and abs(drift) * (end - begin) > _LEAST_SLIP_SECONDS else 0.0
        span *= 6 if is_clear else 3


@dataclass(frozen=True)
class _Blocks:
    """Phase differences ``(blocks, frames, freq)`` of two channels, in evenly spaced blocks."""

    phases: Tensor
    spacing: float

    @staticmethod
    def of(
        reference: Signal, channel: Signal, clock: Clock, start: float, stop: float
    ) -> "_Blocks | None":
        hop = _N_FFT // 2
        length = (_FRAMES_PER_BLOCK + 1) * hop / RATE
        count = min(int((stop - start) / length), _N_BLOCKS)
        if count < 3:
            return None
        starts = np.linspace(start, stop - length, count)
        a, ours = _block_spectra(reference, starts, length)
        b, theirs = _block_spectra(channel, clock(ours), length)
        rounding = torch.from_numpy(clock(ours) - theirs).float()
        phases = b * a.conj()
        phases *= (squared_magnitude(phases) + 1e-30).rsqrt() * _advance(rounding[:, None])
        return _Blocks(phases, starts[1] - starts[0]).compensated(clock.drift)

    def best_change(self, reach: float, is_sure: bool) -> tuple[float, bool]:
        """The drift, within ``reach``, that is left in the blocks, and whether it is clear.

        A talker who walks also shifts the direct sound, but scrambles the reflections, which a
        drift shifts as they are. So those decide. ``is_sure`` if this only refines a known drift.
        """
        n_blocks = len(self.phases)
        step = 5e-6 / (n_blocks * self.spacing)
        n_steps = round(min(reach, 0.04 / (n_blocks * self.spacing)) / step)
        changes = step * torch.arange(-n_steps, n_steps + 1, device="cpu").double()
        blocks, distant = self, range(max(n_blocks // 3, 2), n_blocks)
        for _ in range(2):
            whole, reflections, is_anechoic = correlations_of(blocks.phases.sum(1))
            reflections = whole if is_anechoic else reflections
            likeness = self._likeness(reflections, distant, changes)
            change = changes[likeness.argmax(), None]
            if abs(change) < 20e-6:
                break
            blocks = self.compensated(float(change))
        n_pairs = sum(n_blocks - distance for distance in distant)
        least = max(_SURE_LIKENESS, _CHANCE_LIKENESS / n_pairs**0.5)
        if not is_sure and abs(change) * n_blocks * self.spacing < _SWAY_SECONDS:
            near = float(self._likeness(reflections, range(1, 2), change))
            least = max(least, _SWAY_LIKENESS, _PERSISTENCE * near)
        # Where few blocks have the same talker, chance alone moves a broad peak so far.
        if not is_sure and likeness.max() - likeness[n_steps] < _CHANCE_LIKENESS / n_pairs**0.5 / 2:
            change = 0 * change
        return float(change), float(likeness.max()) > least

    def compensated(self, drift: float) -> "_Blocks":
        """With the slip within each block undone."""
        seconds = (torch.arange(_FRAMES_PER_BLOCK, **CPU_FLOAT) + 1) * (_N_FFT / 2 / RATE)
        return replace(self, phases=self.phases * _advance(drift * seconds)) if drift else self

    def _likeness(self, spectra: Tensor, distances: range, changes: Tensor) -> Tensor:
        """The mean cosine of the blocks so far apart, once each of ``changes`` is undone."""
        size = UPSAMPLING * _N_FFT
        cross = torch.stack([(spectra[k:] * spectra[:-k].conj()).sum(0) for k in distances])
        curves = torch.fft.irfft(cross, size) * UPSAMPLING
        seconds = changes.new_tensor(distances)[:, None] * changes * self.spacing
        places = seconds * (RATE * UPSAMPLING)
        below = places.floor().long()
        values = (curves.gather(1, (below + step) % size) for step in (0, 1))
        total = torch.lerp(next(values), next(values), (places - below).float()).sum(0)
        return total / sum(len(spectra) - k for k in distances)


def correlations_of(phases: Tensor) -> tuple[Tensor, Tensor, bool]:
    """From summed phase differences ``(blocks, freq)`` to the spectra of unit cross-correlations.

    Returns:
        Those, the same with the direct sound's peaks cut out, and whether that leaves nothing.
    """
    # Without a taper, the peaks would ring on through all lags.
    taper = torch.hann_window(_N_FFT // 2 + 1, periodic=False, **CPU_FLOAT)
    correlations = torch.fft.irfft(phases * (2 * taper).clamp_max(1))
    sizes = correlations.abs()
    # Lag zero is in the middle, so that a peak and its skirts do not wrap round.
    peaks = (sizes > 7 * sizes.median(-1, keepdim=True).values).roll(_N_FFT // 2, -1)
    direct = max_pool1d(peaks.float(), 33, 1, 16).roll(-_N_FFT // 2, -1)
    reflections = correlations * (1 - direct)
    is_anechoic = bool(reflections.square().sum() < _ANECHOIC * correlations.square().sum())
    return (
        torch.fft.rfft(normalize(correlations)),
        torch.fft.rfft(normalize(reflections)),
        is_anechoic,
    )


def paired_spectra(
    reference: Signal,
    channel: Signal,
    clock: Clock,
    start: float,
    stop: float,
    n_fft: int = _N_FFT,
    overlap: int = 2,
) -> tuple[Tensor, Tensor]:
    """Both at the same moments, ``(2, frames, freq)``, and the reference's second of each frame."""
    hop = n_fft // overlap
    ours, first = read_at_rate(reference, start, max(stop - start, n_fft / RATE), RATE, False)
    seconds = first + hop / RATE * np.arange((len(ours) - n_fft) // hop + 1)
    length = clock(seconds[-1]) - clock(first) + 2 * n_fft / RATE
    theirs, other = read_at_rate(channel, clock(first), length, RATE, False)
    places = torch.from_numpy(clock(seconds) - other) * RATE
    nearest = places.round().clamp_min(0)
    frames = ours.unfold(0, n_fft, hop), theirs.unfold(0, n_fft, 1)[nearest.long()]
    spectra = torch.fft.rfft(torch.stack(frames) * torch.hann_window(n_fft, **CPU_FLOAT))
    spectra[1] *= _advance((places - nearest).float() / RATE, n_fft)
    return spectra, torch.from_numpy(seconds + n_fft / 2 / RATE)


def _block_spectra(signal: Signal, starts: np.ndarray, length: float) -> tuple[Tensor, np.ndarray]:
    """``(blocks, frames, freq)``, and the seconds at which the blocks truly start."""
    if starts[-1] - starts[0] < 2 * len(starts) * length:  # One read is quicker.
        audio, first = read_at_rate(signal, starts[0], starts[-1] - starts[0] + length + 0.01, RATE)
        places = ((starts - first) * RATE).round().clip(0).astype(int)
        blocks = [audio[place : place + round(length * RATE)] for place in places]
        starts = first + places / RATE
    else:
        pairs = [read_at_rate(signal, start, length, RATE) for start in starts]
        blocks, starts = [pair[0] for pair in pairs], np.array([pair[1] for pair in pairs])
    frames = torch.stack(blocks).unfold(-1, _N_FFT, _N_FFT // 2)
    return torch.fft.rfft(frames * torch.hann_window(_N_FFT, **CPU_FLOAT)), starts


def _advance(seconds: Tensor, n_fft: int = _N_FFT) -> Tensor:
    """The factors ``(..., freq)`` that move a frame's sound so much earlier."""
    hertz = torch.fft.rfftfreq(n_fft, 1 / RATE, **CPU_FLOAT)
    angles = 2 * np.pi * seconds.unsqueeze(-1) * hertz
    return torch.polar(torch.ones_like(angles), angles)
