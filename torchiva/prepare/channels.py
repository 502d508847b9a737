"""Finds the faults of a recording's channels, and says what to do about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..audio.delays import gcc_phat
from ..audio.framing import block_samples, in_blocks
from ..audio.signal import Signal, as_array
from ..audio.spans import spans_in_seconds
from ..checks import (
    NonNegativeFields,
    check_finite,
    check_not_a_path,
    check_positive,
    check_waveform,
    length_mask,
)
from ..choices import OWN
from ..findings import Finding, Kind, summary
from ..linalg import gram, identity_like, squared_magnitude
from ..stft import STFT
from .clocks import Aligner, Clock
from .levels import Levels
from .tones import ToneFinder

_BLOCK_SECONDS = 12
_SECONDS_PER_MIC = 0.75
# What the others leave unexplained of a microphone is as much phase as level. A gain that varies
# changes only the level.
_LEVEL_OVER_PHASE = 1.8
_MIXED_DB, _RAW_DB = 35, 12
_MOST_LATENCY = 1.0

OWN_MICS = Finding(
    "own_microphones",
    "each talker seems to have a microphone of their own, and at any one of them the others come "
    "out faint and worse",
    'pass ref_mic="own", or ref_mic=0 to go on as it is',
)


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

    That is silence, channels that are dead, drop out, are copied or processed, separate clocks, a
    microphone for each talker, and a recording that is too short.

    Example:
        >>> mixture = np.random.default_rng(0).laplace(size=(2, 64000))[[0, 1, 0]]
        >>> check_channels(mixture, 16000).channels
        [0, 1]
    """
    signal = as_signal(waveform, sample_rate)
    health = ChannelCheck()(signal, range(signal.n_channels))
    found = health.findings(f"separate waveform[{health.usable}]")
    placement = placement_findings(signal.channels(health.usable)) if len(health.usable) > 1 else []
    is_own = health.has_own_mics and not placement
    return ChannelReport(
        summary(found + placement + [OWN_MICS] * is_own), health.usable, OWN if is_own else 0
    )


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


def placement_findings(signal: Signal) -> list[Finding]:
    """For the functions that do not align. Channels that are out of step pass for close ones."""
    is_in_step = all(clock in (None, Clock()) for clock in Aligner()(signal.split()))
    advice = "put them through torchiva.align first"
    return [] if is_in_step else [Finding("unaligned", "the channels are not on one clock", advice)]


@dataclass(frozen=True)
class ChannelHealth:
    """What a :class:`ChannelCheck` found.

    Attributes:
        usable: The rows that are worth keeping.
        has_own_mics: Whether each talker seems to have a microphone.
        faults: Of single channels, still without advice.
        others: Of the whole recording.
        broken: The rows that drop out for so long that separation does better without them.
    """

    usable: list[int]
    has_own_mics: bool = False
    faults: Sequence[Finding] = ()
    others: Sequence[Finding] = ()
    broken: Sequence[int] = ()

    def findings(self, advice: str) -> list[Finding]:
        """``advice`` says how to keep only the usable channels."""
        if len(self.usable) < 2:
            advice = "separation needs a recording from two working microphones, some way apart"
        return [*(replace(fault, advice=advice) for fault in self.faults), *self.others]


@dataclass(frozen=True)
class ChannelCheck(NonNegativeFields):
    """Finds faulty channels and close microphones. It reads the recording once.

    Args:
        dead_db: A channel this far below the strongest is dead, or at least far too quiet.
        copy_db: A channel is a copy if what another leaves unexplained of it is this far down.
        swing_db: Talkers have a microphone each if the difference in level between channels swings
            so far with who is talking. Arrays reach 10 dB, microphones a metre apart 17, and close
            ones 26 or more.
        least_dropout: The seconds of loud sound that a silent channel must miss to drop out.
        most_dropout: The share of the recording for which a channel may drop out and be kept.
    """

    dead_db: float = 40.0
    copy_db: float = 50.0
    swing_db: float = 21.0
    least_dropout: float = 0.25
    most_dropout: float = 0.02

    def __call__(self, signal: Signal, names: Sequence[int], hop_scale: float = 1) -> ChannelHealth:
        """``names`` number the channels, and ``hop_scale`` is the hop over the default one."""
        rate, covariance = signal.sample_rate, np.zeros((signal.n_channels,) * 2)
        levels, loudest, most = Levels(signal.n_channels, rate), signal.read(0, 0), -1.0
        for audio in signal.blocks(in_blocks(_BLOCK_SECONDS, rate) * block_samples(rate)):
            centred = audio - audio.mean(axis=1, keepdims=True, dtype=np.float64)
            covariance += (products := centred @ centred.T)
            levels.add(torch.from_numpy(audio))
            if products.trace() > most:
                loudest, most = audio, products.trace()
        if not covariance.any():
            message = "the recording is silent, and so are the results"
            return ChannelHealth([], others=[Finding("silent", message, "check the export")])

        def fault(row: int, kind: Kind, what: str) -> Finding:
            return Finding(kind, f"channel {names[row]} {what}", channel=names[row])

        live, copied = live_and_copied(
            torch.from_numpy(covariance), dead_db=self.dead_db, copy_db=self.copy_db
        )
        faults = []
        for row, name in enumerate(names):
            if copied[row].any():  # It is named with the first channel that it repeats.
                pair = f"channels {names[int(copied[row].byte().argmax())]} and {name}"
                faults.append(
                    Finding("copy", f"{pair} carry the same signal (dual mono)", "", name)
                )
            elif not live[row]:
                faults.append(fault(row, "dead", "is dead or nearly so"))
        usable = (live & ~copied.any(1)).nonzero().flatten().tolist()
        if not (has_own_mics := levels.show_own_microphones(usable, self.swing_db)):
            faults += (gaps := self.dropouts(levels, signal, {row: names[row] for row in usable}))
            usable = [row for row in usable if all(gap.channel != names[row] for gap in gaps)]
        if len(usable) > 2 and (mix := _processed_channel(loudest[usable], rate)) is not None:
            faults.append(
                fault(usable.pop(mix), "processed", "is a processed mix, not a microphone")
            )
        wanted = _SECONDS_PER_MIC * len(usable) * hop_scale
        message = (
            f"{signal.seconds:.1f} s is too short for {len(usable)} microphones to separate well"
        )
        short = Finding("short", message, f"use at least {math.ceil(wanted)} s")
        gaps, most = [fault for fault in faults if fault.kind == "dropout"], self.most_dropout
        shares = [
            sum(g.end - g.start for g in gaps if g.channel == n) / signal.seconds for n in names
        ]
        broken = [row for row, share in enumerate(shares) if share > most]
        return ChannelHealth(
            usable, has_own_mics, faults, [short] * (signal.seconds < wanted), broken
        )

    def dropouts(self, levels: Levels, signal: Signal, names: dict[int, int]) -> list[Finding]:
        """Where the rows in ``names`` are silent while others are not."""
        silent = levels.dropouts(max(in_blocks(self.least_dropout, signal.sample_rate), 1))
        return [
            Finding("dropout", f"channel {name} is silent while others are not", "", name, *span)
            for row, name in names.items()
            for span in spans_in_seconds(silent[row], signal)
        ]


def _processed_channel(audio: np.ndarray, sample_rate: float) -> int | None:
    """The channel that is a mix of the others, or has been through a gain that varies."""
    stft = STFT(sample_rate, n_fft := block_samples(sample_rate), n_fft // 2)
    if stft.n_frames(audio.shape[1]) < 20 * len(audio):
        return None
    if (steady := ToneFinder()(torch.from_numpy(audio), sample_rate)) is not None:
        audio = audio - steady.numpy()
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
