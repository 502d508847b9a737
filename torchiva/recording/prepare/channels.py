"""Finds the faults of a recording's channels, and says what to do about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.checks import (
    MAX_MICS,
    NonNegativeFields,
    check_finite,
    check_not_a_path,
    check_positive,
    check_waveform,
)
from ...base.choices import OWN
from ...base.errors import as_value_error
from ...base.limits import MOST_MICS, check_audio
from ...base.names import public
from ...base.samples import as_array
from ...frontend.activity import block_spectra
from ...frontend.channels import DEAD_DB, least_level, live_and_copied
from ...frontend.framing import block_samples, in_blocks
from ...frontend.stft import STFT
from ...io.signal import Signal
from ...iva.close_mics import SURE_EVIDENCE, bleed, bleed_gains
from ...migrations import channel_health_state
from ..findings import Finding, Kind, summary
from ..spans import spans_in_seconds
from .aligner import Aligner
from .clocks import Clock
from .levels import Levels
from .mixes import find_mixes
from .survey import Survey

_SECONDS_PER_MIC = 0.75  # A recording with less is reported as too short.
_BLEED_BINS = slice(8, 200)  # From 125 Hz to 3 kHz.
# A dead channel could still be a microphone if it has this power, and this range of levels.
_FAINT, _SPEECH = 1e-7, 10.0
_LEAST_CLIPPED = 2e-3  # Clipping is reported above this share of the samples.
_MOST_GAIN_SWING = 4.0  # In decibels. With fixed gains it is mostly below zero.
# Speech has about a tenth of its power over 1 kHz. A bass channel's share is under the first of
# these, and under the second of another channel's.
_NO_TREBLE, _LESS_TREBLE = 3e-4, 1e-2

TOO_FEW = "separation needs a recording from two working microphones, some way apart"
OWN_MICS = Finding(
    "own_microphones",
    "each talker seems to have a microphone of their own, and at any one of them the others come "
    "out faint and worse",
    'pass ref_mic="own", or ref_mic=0 to go on as it is',
)


@public("torchiva")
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

    That is silence, channels that are no microphones or that drop out, gates, clipping, separate
    clocks, a microphone for each talker, and a recording that is too short.

    Example:
        >>> mixture = np.random.default_rng(0).laplace(size=(2, 64000))[[0, 1, 0]]
        >>> check_channels(mixture, 16000).channels
        [0, 1]
    """
    signal = as_signal(waveform, sample_rate)
    health = ChannelCheck()(signal, range(signal.n_channels))
    failing = {one.channel for one in health.faults if one.kind == "dropout"}
    kept = [row for row in health.usable if health.has_own_mics or row not in failing]
    advice = f"separate waveform[{kept}]" if len(kept) > 1 else TOO_FEW
    if len(kept) == signal.n_channels:
        advice = "torchiva.Pipeline separates around that"
    found = [*(replace(fault, advice=advice) for fault in health.faults), *health.others]
    placement = placement_findings(signal.channels(kept)) if len(kept) > 1 else []
    is_own = health.has_own_mics and not placement
    return ChannelReport(
        summary(found + placement + [OWN_MICS] * is_own), kept, OWN if is_own else 0
    )


def as_signal(waveform: Any, sample_rate: float) -> Signal:
    """One recording ``(mics, samples)`` that a user passed in, checked but not copied."""
    check_positive("sample_rate", sample_rate)
    check_not_a_path(waveform)
    audio = as_array(waveform)
    # More channels than a layer takes are welcome, since the pipeline chooses among them.
    is_many = audio.ndim == 2 and MAX_MICS < len(audio) < audio.shape[1]
    check_waveform(torch.empty((audio[:MAX_MICS] if is_many else audio).shape, device="meta"))
    if audio.ndim != 2:
        raise ValueError(f"Pass one recording as (mics, samples), not the shape {audio.shape}.")
    with as_value_error():
        check_audio(sample_rate, len(audio))
    signal = Signal.of(audio, sample_rate)
    if not all(np.isfinite(block).all() for block in signal.blocks()):
        check_finite(torch.from_numpy(signal.read()))
    return signal


def placement_findings(signal: Signal) -> list[Finding]:
    """For the functions that do not align. Channels that are out of step pass for close ones."""
    is_in_step = all(clock in (None, Clock()) for clock in Aligner()(signal.split()))
    advice = "put them through torchiva.align first"
    return [] if is_in_step else [Finding("unaligned", "the channels are not on one clock", advice)]


@public("torchiva.steps")
@dataclass(frozen=True)
class ChannelHealth:
    """What a :class:`ChannelCheck` found.

    Attributes:
        usable: The rows that are microphones.
        close: Those of them that are a talker's own, if two or more are.
        faults: Of the other rows, and of those that drop out, still without advice.
        others: What no choice of channels mends.
    """

    usable: list[int]
    close: Sequence[int] = ()
    faults: Sequence[Finding] = ()
    others: Sequence[Finding] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(channel_health_state(state))

    @property
    def has_own_mics(self) -> bool:
        """Whether each talker seems to have a microphone."""
        return bool(self.close)


@public("torchiva.steps")
@dataclass(frozen=True)
class ChannelCheck(NonNegativeFields):
    """Finds the channels that are no microphones, the faults of the others, and close microphones.

    Args:
        dead_db: A channel this far below the strongest is dead, or at least far too quiet.
        copy_db: A channel is a copy if what another leaves unexplained of it is this far down.
        swing_db: Talkers have a microphone each if the difference in level between channels swings
            so far with who is talking. Arrays reach 10 dB, microphones a metre apart 17, and close
            ones 26 or more.
        least_dropout: The seconds of loud sound that a silent channel must miss to drop out.
    """

    dead_db: float = DEAD_DB
    copy_db: float = 50.0
    swing_db: float = 21.0
    least_dropout: float = 0.25

    def __call__(
        self,
        signal: Signal,
        names: Sequence[int],
        hop_scale: float = 1,
        running: np.ndarray | None = None,
    ) -> ChannelHealth:
        """``names`` number the channels, and ``hop_scale`` is the hop over the default one.

        ``running`` has the blocks in which each channel's recorder ran, if not all did throughout.
        """
        survey = Survey(signal, running)
        if not survey.covariance.any():
            message = "the recording is silent, and so are the results"
            return ChannelHealth([], others=[Finding("silent", message, "check the export")])
        faults = self._unconnected(survey, names)
        usable = [row for row, name in enumerate(names) if all(x.channel != name for x in faults)]
        close, gaps, others = self._microphones(survey, usable, names)
        whole = [row for row in usable if close or all(x.channel != names[row] for x in gaps)]
        if len(whole) > 2:
            found = find_mixes(survey.excerpts(whole), signal.sample_rate, not close)
            what = "is a processed mix, not a microphone"
            if mixes := sorted(whole[place] for place in found):
                faults += [_fault(names[row], "processed", what) for row in mixes]
                usable = [row for row in usable if row not in mixes]
                close, gaps, others = self._microphones(survey, usable, names)

        advice = "that distortion cannot be separated; record with less gain"
        for row in (row for row in usable if survey.clipped[row] > _LEAST_CLIPPED):
            what = f"is clipped in {survey.clipped[row]:.1%} of its samples"
            others.append(_fault(names[row], "clipped", what, advice))
        n_mics = min(len(usable), MOST_MICS)
        if signal.seconds < (wanted := _SECONDS_PER_MIC * n_mics * hop_scale):
            message = f"{signal.seconds:.1f} s is too short for {n_mics} microphones"
            advice = f"use at least {math.ceil(wanted)} s"
            others.append(Finding("short", f"{message} to separate well", advice))
        return ChannelHealth(usable, close, faults + gaps, others)

    def _unconnected(self, survey: Survey, names: Sequence[int]) -> list[Finding]:
        """The channels that are empty, steady, only bass, or copies."""
        power = survey.covariance.diagonal()
        treble = survey.treble / (power + 1e-300)
        is_steady, ranges = survey.levels.steady()
        # Timecode is loud enough to make a microphone look dead.
        is_audible = np.sqrt(power) > least_level(np.sqrt(power[~is_steady]), self.dead_db)
        most = treble[is_audible & ~is_steady].max(initial=0)
        is_bass = treble < min(_NO_TREBLE, _LESS_TREBLE * most)
        covariance = torch.from_numpy(survey.covariance * np.outer(~is_steady, ~is_steady))
        _, copied = live_and_copied(covariance, dead_db=self.dead_db, copy_db=self.copy_db)
        faults = []
        for row, name in enumerate(names):
            if copied[row].any():  # It is named with the first channel that it repeats.
                pair = f"channels {names[int(copied[row].byte().argmax())]} and {name}"
                message = f"{pair} carry the same signal (dual mono)"
                faults.append(Finding("copy", message, channel=name))
            elif not is_audible[row]:
                is_faint = power[row] > _FAINT * power[~is_steady].max() and ranges[row] > _SPEECH
                advice = "it was left out; if it is a talker's microphone, turn it up"
                faults.append(
                    _fault(name, "dead", "is dead or nearly so", advice if is_faint else "")
                )
            elif is_steady[row]:
                faults.append(_fault(name, "steady", "holds only timecode, hiss or a tone"))
            elif is_bass[row]:
                faults.append(_fault(name, "bass", "holds only bass, as an LFE channel does"))
        return faults

    def _microphones(
        self, survey: Survey, rows: list[int], names: Sequence[int]
    ) -> tuple[list[int], list[Finding], list[Finding]]:
        """Which are the talkers' own, where they drop out, and what is done to their gains."""
        if len(rows) < 2:
            return [], [], []
        signal, least = survey.signal, _least_blocks(self, survey.signal.sample_rate)
        close = survey.levels.close_microphones(rows, self.swing_db)
        silent, is_gated = survey.dropouts(least, rows, None)
        swings = [survey.gains.swing_db(row) for row in rows if row + 1 in rows]
        # Automatic gain evens out the very levels by which close microphones are told.
        close = close or rows * (min(swings, default=0) > _MOST_GAIN_SWING)
        if close or silent.any():
            stft = STFT(signal.sample_rate, size := block_samples(signal.sample_rate), size // 2)
            spectra = stft(torch.from_numpy(survey.excerpts(rows)))[:, _BLEED_BINS].cdouble()
            # Tracks that share no sound are the talkers' own, however little each says.
            if not bleed(spectra, SURE_EVIDENCE).any():
                close, swings = close or rows, []
        if close:
            silent, is_gated = survey.dropouts(least, rows, bleed_gains(spectra).numpy())
        # At a close microphone, every turn of the others would count as a dropout.
        silent[is_gated & bool(close)] = False
        gaps = _dropouts(silent, signal, [names[row] for row in rows])
        advice = "separation suffers from that; use tracks from before the gate"
        what = "falls silent again and again, as behind a noise gate or on a failing link"
        others = [_fault(names[rows[k]], "gated", what, advice) for k in np.flatnonzero(is_gated)]
        if close and not others and (swing := max(swings, default=0)) > _MOST_GAIN_SWING:
            message = (
                f"the microphones' gains vary by {swing:.0f} dB, as with automatic gain control"
            )
            others.append(Finding("gain", message, "that leaves crosstalk; record at fixed gains"))
        return close, gaps, others


def reference_findings(clip: Tensor, rate: float, ref_mic: int, is_named: bool) -> list[Finding]:
    """The part of the check that tells whether the reference of ``(mics, samples)`` will serve."""
    check, levels, rows = ChannelCheck(), Levels(len(clip), rate), range(len(clip))
    levels.add(block_spectra(clip, rate))
    if levels.close_microphones(rows, check.swing_db):
        return [] if is_named else placement_findings(as_signal(clip, rate)) or [OWN_MICS]
    silent, _ = levels.dropouts(_least_blocks(check, rate), rows)
    found = _dropouts(silent[[ref_mic]], Signal.of(np.empty((0, clip.shape[1])), rate), [ref_mic])
    return [replace(one, advice="so are the sources, unless `ref_mic` is another") for one in found]


def _least_blocks(check: ChannelCheck, sample_rate: float) -> int:
    return max(in_blocks(check.least_dropout, sample_rate), 1)


def _fault(name: int, kind: Kind, what: str, advice: str = "") -> Finding:
    return Finding(kind, f"channel {name} {what}", advice, name)


def _dropouts(silent: np.ndarray, signal: Signal, names: Sequence[int]) -> list[Finding]:
    return [
        Finding("dropout", f"channel {name} is silent while others are not", "", name, *span)
        for row, name in zip(silent, names, strict=True)
        for span in spans_in_seconds(row, signal)
    ]
