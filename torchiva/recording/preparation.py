"""Gets a recording ready to separate: on one clock, checked, and with its channels chosen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..base.checks import MAX_MICS
from ..base.choices import OWN, talker_range
from ..base.errors import InputError
from ..base.limits import MOST_MICS, MOST_SPEAKERS, check_frame
from ..frontend.channels import spread_out
from ..frontend.framing import block_samples
from ..frontend.stft import default_n_fft
from ..io.broadcast import TimeOfDay
from ..io.reading import AudioLayout
from ..io.scratch import Scratch
from ..io.signal import Signal
from .findings import Finding
from .liveness import live_blocks
from .prepare.channels import OWN_MICS, TOO_FEW, ChannelHealth, placement_findings
from .prepare.timeline import UNSEPARATED, Timeline
from .talkers.turns import Turn

if TYPE_CHECKING:
    from .pipeline import Pipeline

# For each channel. At 32 kb/s, Opus, AAC and MP3 all cost about half of the gain.
_LOW_BIT_RATE, _LOW_BITS_PER_SAMPLE = 36_000, 2
_DEAD = 1e-2  # Of the loudest channel's peak.
_NOTABLE_SECONDS = 0.1  # Between a file's start and that of its sound or its picture.


@dataclass(frozen=True)
class Prepared:
    """``whole`` has the tracks' timing, and the channels of ``layout`` that were not left out.

    ``rows`` of it are separated, in the blocks in which they are ``alive`` ``(rows, blocks)``.
    All of their recorders ran between the samples ``together``.
    ``ref_mic`` is a row of ``whole`` too. ``turns`` are the user's.
    """

    layout: AudioLayout
    whole: Signal
    rows: list[int]
    alive: np.ndarray
    together: tuple[int, int]
    ref_mic: int | str
    turns: list[Turn] | None
    follows_turns: bool
    findings: list[Finding]
    time_of_day: TimeOfDay | None

    @property
    def signal(self) -> Signal:
        """What is separated."""
        return self.whole.channels(self.rows)

    @property
    def reference(self) -> int | str:
        """``ref_mic`` as a row of `signal`."""
        return OWN if self.ref_mic == OWN else self.rows.index(int(self.ref_mic))

    def heard(self, start: int, stop: int) -> np.ndarray:
        """What the tracks stand for, ``(1, samples)``: the reference, or a live channel for it."""
        audio, block = self.whole.read(start, stop), block_samples(self.whole.sample_rate)
        if self.ref_mic == OWN:
            return audio.sum(0, keepdims=True)
        peaks = np.maximum.reduceat(np.abs(audio), np.arange(0, stop - start, block), axis=1)
        live = peaks > _DEAD * peaks.max(0)
        rows = np.where(live[int(self.ref_mic)], int(self.ref_mic), live.argmax(0))
        return np.take_along_axis(audio, rows.repeat(block)[None, : stop - start], 0)

    def without(self, tracks: Signal) -> Signal:
        """What was heard, and no track holds."""
        return replace(
            self.whole,
            source=lambda a, b: self.heard(a, b) - tracks.read(a, b).sum(0),
            n_channels=1,
        )


def prepare(
    pipeline: "Pipeline",
    every: list[Signal],
    layout: AudioLayout,
    scratch: Scratch,
    turns: list[Turn] | None,
) -> Prepared:
    """``every`` channel, chosen or not, is mono, at its own rate and length."""
    numbers, n_fft = layout.channels, default_n_fft(layout.sample_rate)
    check_frame(pipeline.n_fft or n_fft, pipeline.hop_length)
    is_told = pipeline._follows_turns(len(numbers), turns is not None)
    if turns is not None and is_told and (talker_range(pipeline.n_src) or pipeline.enroll):
        extra = "enroll" if pipeline.enroll else "n_src"
        raise ValueError(f"The turns already say who talks. Leave out {extra}.")
    if (n_speakers := len({turn.speaker for turn in turns or []})) > MOST_SPEAKERS:
        raise InputError(
            f"its turns name {n_speakers} speakers, and the limit is {MOST_SPEAKERS}; give each "
            "talker one name for all their turns, or cut the recording into parts"
        )
    timeline = Timeline.of(pipeline, every, layout, scratch)
    whole, running, everything = timeline.signal, timeline.running, [*range(len(numbers))]
    if turns and (last := max(turn.start for turn in turns)) > whole.seconds + 1:
        raise InputError(
            f"A turn starts at {last:.1f} s, but the recording ends at {whole.seconds:.1f} s. "
            "Check that the turns are this recording's, and in seconds."
        )
    # A Kaldi segment may last to the end, whenever that is.
    turns = turns and [x._replace(end=whole.seconds) if x.end == math.inf else x for x in turns]
    hop_scale = (4 * (pipeline.hop_length or 0) or pipeline.n_fft or n_fft) / n_fft
    health = ChannelHealth(everything)
    if pipeline.channel_check is not None:
        health = pipeline.channel_check(whole, numbers, hop_scale, running)

    is_told |= pipeline.n_src is not None
    kept = _kept(pipeline, layout, health, is_told)
    ref_mic, found = _reference(pipeline, whole, layout, health, kept)
    # With a track for each channel, one that is no talker's microphone is passed on as it is.
    rows = health.usable if ref_mic == OWN and len(health.usable) > 1 else kept
    count = talker_range(pipeline.n_src)
    follows_turns = pipeline._follows_turns(len(rows), turns is not None)
    if ref_mic == OWN and not follows_turns and len(health.close) >= (count or (2,))[0]:
        rows = [*health.close] if len(health.close) > 1 else rows  # A room's would only add echo.
    is_many = ref_mic == OWN or (not follows_turns and count is not None and count[0] > MOST_MICS)
    if len(rows) > (most := MAX_MICS if is_many else MOST_MICS):
        usable = [row for row in rows if row in health.usable or row == ref_mic]
        rows = spread_out(usable if len(usable) > 1 else rows, most, ref_mic)
        message = f"of its {len(kept)} channels, these were separated: "
        message += ", ".join(str(numbers[row]) for row in rows)
        advice = "more would take far longer; `channels` chooses others"
        found.append(Finding("chosen", message, advice, is_warning=ref_mic == OWN))
    if not follows_turns and count and count[0] > len(rows):
        raise InputError(f"`n_src={count[0]}` is more than the {len(rows)} that can be separated")

    if health.has_own_mics and pipeline.echo_canceller is not None:
        whole, echoes = pipeline.echo_canceller(whole, health.usable, numbers)
        found += echoes
    dropouts = [(numbers.index(x.channel), x) for x in health.faults if x.kind == "dropout"]
    alive = live_blocks(running, [(row, x.start, x.end) for row, x in dropouts], rows, whole)
    is_lone, together = alive.sum(0) < 2, timeline.together(rows)
    found += _channel_findings(pipeline, layout, health, kept, is_lone.any())
    found += _file_findings(layout, ref_mic == OWN)
    # One file with a talker on each channel, as from a call, needs no offset.
    found += timeline.findings(health.usable, is_lone, ref_mic != OWN or layout.n_files > 1)

    layout = replace(layout, channels=tuple(numbers[row] for row in kept))
    rows, ref_mic = [*map(kept.index, rows)], OWN if ref_mic == OWN else kept.index(int(ref_mic))
    how = ref_mic, turns, follows_turns, found, timeline.time_of_day
    return Prepared(layout, whole.channels(kept), rows, alive, together, *how)


def _kept(
    pipeline: "Pipeline", layout: AudioLayout, health: ChannelHealth, is_told: bool
) -> list[int]:
    """The rows that stay in the recording. Unless the talkers are told, each is owed a track."""
    rows = range(len(layout.channels))
    kept = [row for row in rows if row in health.usable or layout.channels[row] == pipeline.ref_mic]
    if len(health.usable) < 2 or not (is_told or len(layout.streams) > 1):
        return [*rows]
    owners = [] if is_told else layout.of_channels(layout.owners)
    # A stream is one microphone, even if it has been stored as a pair.
    kept += {owners.index(one) for one in owners if one not in (owners[row] for row in kept)}
    return sorted(kept)


def _reference(
    pipeline: "Pipeline",
    signal: Signal,
    layout: AudioLayout,
    health: ChannelHealth,
    kept: list[int],
) -> tuple[int | str, list[Finding]]:
    """The row at which the talkers are given, or ``"own"``, and what to say of that."""
    numbers = layout.channels
    if pipeline.ref_mic is not None:
        return OWN if pipeline.ref_mic == OWN else numbers.index(int(pipeline.ref_mic)), []
    found = []
    if health.has_own_mics and not pipeline._chooses_own:
        found = placement_findings(signal.channels(health.usable)) or [OWN_MICS]
    elif health.has_own_mics:
        message = 'each talker has a microphone of their own, and comes out at it (`ref_mic="own"`)'
        advice = f"`ref_mic={numbers[health.usable[0]]}` turns that off"
        return OWN, [Finding("own_microphones", message, advice, is_warning=False)]
    failing = {one.channel for one in health.faults if one.kind not in ("copy", "processed")}
    if 0 in kept and numbers[0] not in failing:
        return 0, found
    whole = [row for row in health.usable if numbers[row] not in failing]
    if not (row := [*whole, *health.usable, 0][0]):
        return 0, found
    message = f"the talkers are given at channel {numbers[row]}"
    message += ", which works throughout" * bool(whole)
    return row, [*found, Finding("reference", message, channel=numbers[row], is_warning=False)]


def _channel_findings(
    pipeline: "Pipeline", layout: AudioLayout, health: ChannelHealth, kept: list[int], is_lone: bool
) -> Iterator[Finding]:
    usable = [layout.channels[row] for row in health.usable]
    changes = [f"channels={usable}"]
    is_dead = any(x.kind == "dead" and x.channel == layout.channels[0] for x in health.faults)
    needs_other = is_dead if pipeline.ref_mic is None else pipeline.ref_mic not in (OWN, *usable)
    if usable and needs_other:
        changes.insert(0, f"ref_mic={usable[0]}")
    advice = f"use `{', '.join(changes)}`" if len(usable) > 1 else TOO_FEW
    for one in health.faults:
        if one.kind == "dropout":
            yield replace(one, advice=UNSEPARATED if is_lone else "the others take over there")
        elif layout.channels.index(one.channel) in kept:
            yield replace(one, advice=advice)
        else:
            # Only where the check has advice of its own could a talker be lost with the channel.
            advice_here = one.advice or "such channels are left out"
            yield replace(one, advice=advice_here, is_warning=bool(one.advice))
    yield from health.others


def _file_findings(layout: AudioLayout, is_own: bool) -> Iterator[Finding]:
    for stream in (layout.streams[k] for k in dict.fromkeys(layout.of_channels(layout.owners))):
        header, warnings, notes = stream.header, [*stream.header.warnings], []
        low = min(_LOW_BIT_RATE, _LOW_BITS_PER_SAMPLE * header.sample_rate)
        if (header.bit_rate or math.inf) < low and not is_own:
            warnings.append(
                f"it is coded at a bit rate of only {(header.bit_rate or 0) / 1000:.0f} kb/s a "
                "channel, which destroys the differences between the microphones that separation "
                "needs; use the lossless original"
            )
        if stream.number is not None:
            first = layout.owners.index(layout.streams.index(stream))
            last = first + header.n_channels - 1
            notes.append(f"read as channel{f's {first} to' * (last > first)} {last}")
        if len(stream.paths) > 1:
            notes.append(f"it goes on in {', '.join(path.name for path in stream.paths[1:])}")
        if header.sound_start > _NOTABLE_SECONDS:
            notes.append(f"its sound starts at {header.sound_start:.3f} s, and keeps that time")
        if (header.picture_start or 0) > _NOTABLE_SECONDS:
            notes.append(f"its picture starts {header.picture_start:.3f} s after its sound")
        prefix = f"{stream}: " * (len(layout.streams) > 1)
        yield from (Finding("file", prefix + line) for line in warnings)
        yield from (Finding("file", prefix + line, is_warning=False) for line in notes)
