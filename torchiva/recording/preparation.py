"""Gets a recording ready to separate: on one clock, checked, and with its channels chosen."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.checks import MAX_MICS
from ..base.choices import OWN, talker_range
from ..base.errors import InputError
from ..base.limits import MOST_MICS, MOST_SPEAKERS, check_frame
from ..frontend.channels import is_alive, spread_out
from ..frontend.framing import block_samples
from ..frontend.stft import default_n_fft
from ..io.broadcast import TimeOfDay
from ..io.reading import AudioLayout
from ..io.scratch import Scratch
from ..io.signal import Signal
from .configuration import Configuration, is_blind
from .findings import Finding
from .liveness import live_blocks
from .prepare.channels import OWN_MICS, TOO_FEW, ChannelHealth, placement_findings
from .prepare.timeline import UNSEPARATED, Timeline
from .prepare.tones import without_tones
from .talkers.turns import Turn

# For each channel. At 32 kb/s, Opus, AAC and MP3 all cost about half of the gain.
_LOW_BIT_RATE, _LOW_BITS_PER_SAMPLE = 36_000, 2
_OFF_DB = 80.0  # Even a gust on one microphone leaves another, in a pause, less far behind.
_NOTABLE_SECONDS = 0.1  # Between a file's start and that of its sound or its picture.


@dataclass(frozen=True)
class Prepared:
    """``whole`` has the tracks' timing, and the channels of ``layout`` that were not left out.

    ``rows`` of it are separated, in the blocks in which they are ``alive`` ``(rows, blocks)``.
    ``clean`` is those rows without their steady tones, if it ``has_tones``. ``ref_mic`` is a row
    of ``whole`` too. ``turns`` are the user's. ``earlier`` is what came before ``whole``.
    """

    layout: AudioLayout
    whole: Signal
    rows: list[int]
    alive: np.ndarray
    clean: Signal
    has_tones: bool
    ref_mic: int | str
    turns: list[Turn] | None
    is_blind: bool
    findings: list[Finding]
    time_of_day: TimeOfDay | None
    earlier: Signal | None

    @property
    def signal(self) -> Signal:
        """What is separated."""
        return self.whole.channels(self.rows)

    def reference_among(self, mics: list[int]) -> int | str:
        """``ref_mic`` as a place among rows of `signal`. The first stands in for a dead one."""
        if self.ref_mic == OWN:
            return OWN
        row = self.rows.index(int(self.ref_mic))
        return mics.index(row) if row in mics else 0

    def heard(self, start: int, stop: int) -> np.ndarray:
        """What the tracks stand for, ``(1, samples)``: the reference, or a live channel for it."""
        audio, block = self.whole.read(start, stop), block_samples(self.whole.sample_rate)
        if self.ref_mic == OWN:
            return audio.sum(0, keepdims=True)
        mic, blocks = int(self.ref_mic), np.arange(start, stop, block) // block
        live = is_alive(
            np.maximum.reduceat(np.abs(audio), np.arange(0, stop - start, block), 1), _OFF_DB
        )
        live[self.rows] &= self.alive[:, blocks]
        if live[mic].all():
            return audio[[mic]]
        rows = np.where(live[mic] | ~live.any(0), mic, live.argmax(0))
        return np.take_along_axis(audio, rows.repeat(block)[None, : stop - start], 0)

    @property
    def microphone(self) -> Signal:
        """All that is `heard`."""
        return replace(self.whole, source=self.heard, n_channels=1)

    def without(self, tracks: Signal) -> Signal:
        """What was heard, and no track holds."""
        return replace(
            self.microphone, source=lambda a, b: self.heard(a, b) - tracks.read(a, b).sum(0)
        )


def prepare(
    config: Configuration,
    every: list[Signal],
    layout: AudioLayout,
    scratch: Scratch,
    turns: list[Turn] | None,
    chooses_own: bool = True,
) -> Prepared:
    """``every`` channel, chosen or not, is mono, at its own rate and length.

    Without ``chooses_own``, close microphones get a warning, and not ``ref_mic="own"``.
    """
    numbers, n_fft = layout.channels, default_n_fft(layout.sample_rate)
    check_frame(config.n_fft or n_fft, config.hop_length)
    blind, count = is_blind(config, turns is not None), talker_range(config.n_src)
    _check_speakers(turns or [])
    timeline = Timeline.of(every, layout, scratch, config.aligner, config.offsets)
    whole, running = timeline.signal, timeline.running
    turns = turns and _within(turns, whole.seconds)

    health = ChannelHealth([*range(len(numbers))])
    if config.channel_check is not None:
        hop_scale = (4 * (config.hop_length or 0) or config.n_fft or n_fft) / n_fft
        health = config.channel_check(whole, numbers, hop_scale, running)
    kept = _kept(layout, health, config.ref_mic, owes_tracks=blind and count is None)
    ref_mic, found = _reference(whole, layout, health, kept, config.ref_mic, chooses_own)
    n_sources = (count or (0,))[0] if blind else None
    rows, chosen = _separated_rows(numbers, health, kept, ref_mic, n_sources)
    found += chosen
    if health.has_own_mics and config.echo_canceller is not None:
        whole, echoes = config.echo_canceller(whole, health.usable, numbers)
        found += echoes
    clean = signal = whole.channels(rows)
    if config.tone_finder is not None:
        clean = without_tones(signal, config.tone_finder, scratch)

    dropouts = [one for one in health.faults if one.kind == "dropout"]
    gaps = [(numbers.index(one.channel), one.start, one.end) for one in dropouts]
    alive = live_blocks(running, gaps, rows, whole)
    is_lone = alive.sum(0) < 2
    found += _channel_findings(layout, health, kept, config.ref_mic, is_lone.any())
    found += _file_findings(layout, ref_mic == OWN)
    # One file with a talker on each channel, as from a call, needs no offset.
    found += timeline.findings(health.usable, is_lone, ref_mic != OWN or layout.n_files > 1)
    return Prepared(
        layout=replace(layout, channels=tuple(numbers[row] for row in kept)),
        whole=whole.channels(kept),
        rows=[*map(kept.index, rows)],
        alive=alive,
        clean=clean,
        has_tones=clean is not signal,
        ref_mic=OWN if ref_mic == OWN else kept.index(int(ref_mic)),
        turns=turns,
        is_blind=blind,
        findings=found,
        time_of_day=timeline.time_of_day,
        earlier=timeline.earlier and timeline.earlier.channels(kept),
    )


def _check_speakers(turns: list[Turn]) -> None:
    if (n_speakers := len({turn.speaker for turn in turns})) > MOST_SPEAKERS:
        raise InputError(
            f"its turns name {n_speakers} speakers, and the limit is {MOST_SPEAKERS}; give each "
            "talker one name for all their turns, or cut the recording into parts"
        )


def _within(turns: list[Turn], seconds: float) -> list[Turn]:
    if (last := max(turn.start for turn in turns)) > seconds + 1:
        raise InputError(
            f"A turn starts at {last:.1f} s, but the recording ends at {seconds:.1f} s. "
            "Check that the turns are this recording's, and in seconds."
        )
    # A Kaldi segment may last to the end, whenever that is.
    return [turn._replace(end=seconds) if turn.end == math.inf else turn for turn in turns]


def _kept(
    layout: AudioLayout, health: ChannelHealth, ref_mic: int | str | None, owes_tracks: bool
) -> list[int]:
    """The rows that stay in the recording: all, if it ``owes_tracks`` to each microphone."""
    rows = range(len(layout.channels))
    kept = [row for row in rows if row in health.usable or layout.channels[row] == ref_mic]
    if len(health.usable) < 2 or (owes_tracks and len(layout.streams) <= 1):
        return [*rows]
    owners = layout.of_channels(layout.owners) if owes_tracks else []
    # A stream is one microphone, even if it has been stored as a pair.
    kept += {owners.index(one) for one in owners if one not in (owners[row] for row in kept)}
    return sorted(kept)


def _separated_rows(
    numbers: Sequence[int],
    health: ChannelHealth,
    kept: list[int],
    ref_mic: int | str,
    n_sources: int | None,
) -> tuple[list[int], list[Finding]]:
    """``n_sources`` is None for talkers, and 0 for a blind source from each channel."""
    rows, found, is_own = kept, [], ref_mic == OWN
    if is_own and n_sources is not None and len(health.close) >= max(n_sources, 2):
        rows = [*health.close]  # A room's microphone would only add reverberation.
    elif is_own and len(health.usable) > 1:
        rows = health.usable
    most = MAX_MICS if is_own or (n_sources or 0) > MOST_MICS else MOST_MICS
    if len(rows) > most:
        usable = [row for row in rows if row in health.usable or row == ref_mic]
        rows = spread_out(usable if len(usable) > 1 else rows, most, ref_mic)
        message = f"of its {len(kept)} channels, these were separated: "
        message += ", ".join(str(numbers[row]) for row in rows)
        advice = "more would take far longer; `channels` chooses others"
        found.append(Finding("chosen", message, advice, is_warning=is_own))
    if (n_sources or 0) > len(rows):
        raise InputError(f"`n_src={n_sources}` is more than the {len(rows)} that can be separated")
    return rows, found


def _reference(
    signal: Signal,
    layout: AudioLayout,
    health: ChannelHealth,
    kept: list[int],
    ref_mic: int | str | None,
    chooses_own: bool,
) -> tuple[int | str, list[Finding]]:
    """The row at which the talkers are given, or ``"own"``, and what to say of that."""
    numbers = layout.channels
    if ref_mic is not None:
        return OWN if ref_mic == OWN else numbers.index(int(ref_mic)), []
    found = []
    if health.has_own_mics and not chooses_own:
        found = placement_findings(signal.channels(health.usable)) or [OWN_MICS]
    elif health.has_own_mics:
        message = (
            'the microphones are close, so each talker comes out at their own (`ref_mic="own"`)'
        )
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
    layout: AudioLayout,
    health: ChannelHealth,
    kept: list[int],
    ref_mic: int | str | None,
    is_lone: bool,
) -> Iterator[Finding]:
    usable = [layout.channels[row] for row in health.usable]
    changes = [f"channels={usable}"]
    is_dead = any(x.kind == "dead" and x.channel == layout.channels[0] for x in health.faults)
    needs_other = is_dead if ref_mic is None else ref_mic not in (OWN, *usable)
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
