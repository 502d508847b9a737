"""Finds the faults of a recording's channels, and says what to do about them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..audio.delays import gcc_phat
from ..audio.framing import SHORT_FRAME_SECONDS
from ..audio.signal import Signal, as_array
from ..checks import check_finite, check_not_a_path, check_positive, check_waveform, length_mask
from ..choices import OWN
from ..linalg import gram, identity_like, squared_magnitude
from ..stft import STFT, default_n_fft
from .clocks import Clock, find_clocks
from .close_mics import LevelDifferences
from .tones import without_steady_part

# These only raise warnings, so they also catch a microphone that is merely far too quiet, and a
# copy that carries its own rounding noise.
_DEAD_DB, _COPY_DB = 40, 50
_BLOCK_SECONDS = 12
_SECONDS_PER_MIC = 0.75
# What the others leave unexplained of a microphone is as much phase as level. A gain that varies
# changes only the level.
_LEVEL_OVER_PHASE = 1.8
_MIXED_DB, _RAW_DB = 35, 12
_MOST_LATENCY = 1.0


def live_and_copied(covariance: Tensor, *, dead_db: float, copy_db: float) -> tuple[Tensor, Tensor]:
    """Which channels are live, ``(..., mics)``, and which copy which, ``(..., mics, mics)``.

    Entry ``[b, a]`` of the second is true if both are live, ``a < b``, and ``b`` is a copy of ``a``
    at any gain. With NaN or infinity in the covariance, no channel is live.

    Args:
        covariance: Of the centred channels, ``(..., mics, mics)``, at any scale.
        dead_db: A channel this far below the strongest is dead.
        copy_db: A channel is a copy if what another leaves unexplained of it is this far down.
    """
    levels = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    live = levels > 10 ** (-dead_db / 20) * levels.amax(-1, keepdim=True)
    correlation = math.sqrt(1 - 10 ** (-copy_db / 10))
    alike = covariance.abs() > correlation * levels.unsqueeze(-1) * levels.unsqueeze(-2)
    return live, (alike & live.unsqueeze(-1) & live.unsqueeze(-2)).tril(-1)


def channel_covariance(clips: Tensor, lengths: Tensor | None) -> Tensor:
    """The covariance ``(B, mics, mics)`` of ``(B, mics, samples)``, summed over valid samples."""
    # An offset would make any two channels look alike.
    if lengths is None:
        centred = clips - clips.mean(-1, keepdim=True)
    else:
        valid = length_mask(lengths, clips.shape[-1]).unsqueeze(-2)
        mean = torch.where(valid, clips, 0).sum(-1, keepdim=True) / lengths.view(-1, 1, 1)
        centred = torch.where(valid, clips - mean, 0)
    # sum() stays accurate over long clips, where a matrix product would hide a copy in rounding.
    return torch.stack([(centred * channel).sum(-1) for channel in centred.split(1, 1)], -1)


class ChannelReport(NamedTuple):
    """What :func:`check_channels` gives back.

    Attributes:
        warnings: A line for each fault, with its remedy.
        channels: The channels that are worth keeping.
        ref_mic: For those channels: ``"own"`` if each talker has a microphone, or else 0.
    """

    warnings: list[str]
    channels: list[int]
    ref_mic: int | str


def check_channels(waveform: Any, sample_rate: float) -> ChannelReport:
    """Look for what would spoil a separation of ``(mics, samples)``, as the command does.

    That is silence, channels that are dead, copied or processed, separate clocks, a microphone for
    each talker, and a recording that is too short.

    Example:
        >>> mixture = np.random.default_rng(0).laplace(size=(2, 64000))[[0, 1, 0]]
        >>> check_channels(mixture, 16000).channels
        [0, 1]
    """
    signal = as_signal(waveform, sample_rate)
    check = ChannelCheck(signal, range(signal.n_channels))
    found = check.warnings(lambda kept: f"separate waveform[{kept}]")
    if advice := placement_advice(signal.channels(check.usable), check.has_own_mics):
        found.append(advice)
    return ChannelReport(found, check.usable, OWN if advice == _OWN_ADVICE else 0)


def as_signal(waveform: Any, sample_rate: float) -> Signal:
    """One recording ``(mics, samples)`` that a user passed in, checked but not copied."""
    check_positive("sample_rate", sample_rate)
    check_not_a_path(waveform)
    audio = as_array(waveform)
    check_waveform(torch.empty(audio.shape, device="meta"))
    if audio.ndim != 2:
        raise ValueError(f"Pass one recording as (mics, samples), not the shape {audio.shape}.")
    signal = Signal.of(audio, sample_rate)
    if not all(np.isfinite(block).all() for block in signal.blocks()):
        check_finite(torch.from_numpy(signal.read()))
    return signal


_OWN_ADVICE = (
    "each talker seems to have a microphone of their own, and at any one of them the others come "
    'out faint and worse; pass ref_mic="own"'
)


def placement_advice(signal: Signal, has_own_mics: bool) -> str | None:
    """For Python's users. The command acts on both of these by itself."""
    if signal.n_channels < 2:
        return None
    # Channels that are out of step also differ widely in level.
    if any(clock not in (None, Clock()) for clock in find_clocks(signal.split())):
        return "the channels are not on one clock; put them through torchiva.align first"
    return _OWN_ADVICE if has_own_mics else None


class ChannelCheck:
    """Reads a recording of any length once. ``names`` are the channels' numbers in messages.

    Attributes:
        usable: The rows that are worth keeping.
        has_own_mics: Whether each talker seems to have a microphone.
    """

    def __init__(self, signal: Signal, names: Sequence[int]) -> None:
        self._names, self._seconds = names, signal.seconds
        covariance = np.zeros((signal.n_channels,) * 2)
        levels = LevelDifferences(signal.n_channels, signal.sample_rate)
        loudest, most = (0, 0), -1.0
        for span in signal.spans(_BLOCK_SECONDS):
            audio = signal.read(*span)
            centred = audio - audio.mean(axis=1, keepdims=True, dtype=np.float64)
            products = centred @ centred.T
            covariance += products
            levels.add(torch.from_numpy(audio))
            if products.trace() > most:
                loudest, most = span, products.trace()

        self.is_silent = not covariance.any()
        live, copied = live_and_copied(
            torch.from_numpy(covariance), dead_db=_DEAD_DB, copy_db=_COPY_DB
        )
        self.dead = [row for row, is_live in enumerate(live.tolist()) if not is_live]
        # Each copy is named with the first channel that it repeats.
        self._copies = {b: row.index(True) for b, row in enumerate(copied.tolist()) if any(row)}
        self.usable = [row for row in range(len(names)) if row not in (*self.dead, *self._copies)]
        self.has_own_mics = levels.show_own_microphones(self.usable)
        self._processed = None
        if len(self.usable) > 2:
            sample = without_steady_part(signal.channels(self.usable)).read(*loudest)
            if (row := _processed_channel(sample, signal.sample_rate)) is not None:
                self._processed = self.usable.pop(row)

    def warnings(self, keep: Callable[[list[int]], str], frame_scale: float = 1.0) -> list[str]:
        """A line for each fault, with its remedy.

        Args:
            keep: Words the advice to keep only the channels of these names.
            frame_scale: The hop between frames, as a multiple of the default one.
        """
        if self.is_silent:
            return ["the recording is silent, and so are the results; check the export"]
        names = self._names
        faults = [
            f"channels {names[a]} and {names[b]} carry the same signal (dual mono)"
            for b, a in sorted(self._copies.items())
        ]
        faults += [f"channel {names[row]} is dead or nearly so" for row in self.dead]
        if self._processed is not None:
            faults.append(f"channel {names[self._processed]} is a processed mix, not a microphone")
        remedy = "separation needs a recording from two working microphones, some way apart"
        if faults and len(self.usable) > 1:
            remedy = keep([names[row] for row in self.usable])
        found = [f"{', and '.join(faults)}; {remedy}"] if faults else []
        wanted = _SECONDS_PER_MIC * len(self.usable) * frame_scale
        if self._seconds < wanted:
            found.append(
                f"{self._seconds:.1f} s is too short for {len(self.usable)} microphones to "
                f"separate well; use at least {math.ceil(wanted)} s"
            )
        return found


def _processed_channel(audio: np.ndarray, sample_rate: float) -> int | None:
    """The channel that is a mix of the others, or has been through a gain that varies."""
    stft = STFT(sample_rate, n_fft := default_n_fft(sample_rate, SHORT_FRAME_SECONDS), n_fft // 2)
    if stft.n_frames(audio.shape[1]) < 20 * len(audio):
        return None
    x = _without_delays(audio / np.abs(audio).max(1, keepdims=True).clip(1e-30), sample_rate)
    low, high = (
        min(round(hz * n_fft / sample_rate), n_fft // n) for hz, n in ((500, 8), (4000, 2))
    )
    spectra = stft(x)[:, low:high:4].transpose(0, 1).to(torch.complex128)

    def unexplained(rows: Tensor) -> tuple[Tensor, Tensor]:
        """What the other rows cannot predict of each, and its share in decibels."""
        covariance = gram(rows)
        covariance += 1e-12 * covariance.abs().amax() * identity_like(covariance)
        inverse = torch.linalg.inv_ex(covariance).inverse
        rest = inverse @ rows / inverse.diagonal(dim1=1, dim2=2).unsqueeze(-1)
        share = squared_magnitude(rest).sum(-1) / squared_magnitude(rows).sum(-1)
        return rest, 10 * share.nanmedian(0).values.log10()

    rest, share_db = unexplained(spectra)
    predicted = spectra - rest
    power = squared_magnitude(predicted)
    ratio = torch.where(power > 0.1 * power.mean(-1, keepdim=True), spectra / predicted, 1).log()
    level, phase = torch.view_as_real(ratio).abs().clamp_max(3).nansum((0, 2)).unbind(-1)
    if (level / phase).max() > _LEVEL_OVER_PHASE:
        return int((level / phase).argmax())
    # A mix makes every channel predictable. It is the most so, and without it the rest are not.
    row = int(share_db.argmin())
    others = unexplained(spectra[:, np.arange(len(audio)) != row])[1]
    return row if share_db[row] < min(-_MIXED_DB, float(others.min()) - _RAW_DB) else None


def _without_delays(audio: np.ndarray, sample_rate: float) -> Tensor:
    """A device's processing takes some milliseconds."""
    *others, last = Signal.of(audio, sample_rate).split()
    wider = -_MOST_LATENCY, last.seconds + _MOST_LATENCY
    lags = [gcc_phat(last, (0, last.seconds), other, wider)[0] for other in others]
    shifts = [-round(lag * sample_rate) for lag in (*lags, 0)]
    return torch.from_numpy(np.stack([*map(np.roll, audio, shifts)]))
