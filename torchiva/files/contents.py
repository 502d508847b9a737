"""Turns a pipeline's result into the files of its folder, and their manifest."""

import re
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ..base.errors import as_flags
from ..io.rttm import encode_rttm
from ..io.scratch import Scratch
from ..io.signal import Signal, resample
from ..recording.findings import Finding, summary
from ..recording.preparation import Prepared
from ..recording.result import Result
from .cuts import TurnFile, encode_cuts, on_tracks, supervisions_checksum, turn_file
from .encoding import Encoding
from .manifest import CUTS, PLOT, TURNS, Manifest
from .plan import Job
from .request import Options, Settings, Utterance, stored

Contents = dict[str, Callable[[BinaryIO], object]]

_HEADROOM = 10 ** (-0.1 / 20)
_MARGIN_SECONDS = 0.2  # Around a turn that we found, whose edges may cut a word.


def contents_of(
    job: Job,
    recording: Prepared,
    result: Result,
    made_from: dict[str, Any],
    settings: Settings,
    options: Options,
    scratch: Scratch,
) -> tuple[Manifest, Contents]:
    """The manifest, and what writes each file. ``made_from`` has the manifest's first fields."""
    encoding, time = Encoding(*settings.encoding), recording.time_of_day
    audio = [result.tracks, *filter(None, (result.rest, result.rest_before))]
    if settings.rate not in (None, result.sample_rate) and settings.rate:
        audio = [_at_rate(signal, settings.rate, scratch) for signal in audio]
    signals, kept = [row for signal in audio for row in signal.split()], job.completed
    gain, peaks = _gain(signals, encoding, kept.gain if kept else 1.0)
    signals = [_scaled(signal, gain) for signal in signals]
    findings = [*map(_for_another_run, result.findings), *peaks]
    is_named = settings.name_tracks and result.blind
    manifest = Manifest(
        **made_from,
        n_src=len(result.speakers),
        sample_rate=int(audio[0].sample_rate),
        n_samples=audio[0].n_samples,
        warnings=[],
        speakers=None if result.blind else result.speakers,
        rest=result.rest is not None,
        rest_before=result.rest_before is not None,
        names=result.speakers if is_named else None,
        format=encoding.format,
        plot=options.plot or bool(kept and kept.plot),
        gain=gain,
    )
    names, times = [*manifest.sources, *manifest.rest_files.values()], [time] * len(signals)
    if time and result.rest_before:
        times[-1] = replace(time, seconds=max(time.seconds - result.rest_before.seconds, 0))
    contents: Contents = {
        name: partial(encoding.write, signal=signal, time=start)
        for name, signal, start in zip(names, signals, times, strict=True)
    }
    title = job.recording.id or stored(job.recording.name.name)
    if not result.blind:
        contents[TURNS] = _writer(encode_rttm(title, result.turns))
    if settings.split_turns:
        files, empty = _turn_files(job, result, manifest)
        for name, track, first, last, _ in files:
            signal = signals[result.speakers.index(track)].between(first, last)
            later = time and replace(time, seconds=time.seconds + first / manifest.sample_rate)
            contents[name] = partial(encoding.write, signal=signal, time=later)
        cuts, names = [file.cut for file in files], [*dict.fromkeys(file.name for file in files)]
        contents[CUTS] = _writer(encode_cuts(cuts))
        manifest = replace(manifest, turn_files=names, supervisions=supervisions_checksum(cuts))
        findings += empty
    if options.plot:
        from .plotting import draw  # Matplotlib is optional.

        contents[PLOT] = _writer(draw(title, recording, result))
    return _with_findings(manifest, findings), contents


def _with_findings(manifest: Manifest, findings: list[Finding]) -> Manifest:
    return replace(
        manifest,
        warnings=[*map(as_flags, summary(findings))],
        notes=[*map(as_flags, summary(findings, is_warning=False))],
        findings=[*map(asdict, findings)],
    )


def _writer(content: bytes) -> Callable[[BinaryIO], int]:
    return lambda file: file.write(content)


def _at_rate(audio: Signal, rate: int, scratch: Scratch) -> Signal:
    shape = audio.n_channels, max(round(audio.seconds * rate), 1)
    blocks = resample(audio.blocks(), audio.n_channels, audio.sample_rate, rate)
    return scratch.store(blocks if audio.n_channels else [], shape, rate)


def _gain(signals: list[Signal], encoding: Encoding, gain: float) -> tuple[float, list[Finding]]:
    """Integers get one for all files, which keeps the talkers' balance: ``gain``, if none clips."""
    peak = max((float(np.abs(x).max()) for one in signals for x in one.blocks()), default=0)
    if encoding.bits == 32 and peak > 1:
        message = f"the results peak {20 * np.log10(peak):.1f} dB above full scale"
        advice = "their float samples are intact, but turn them down before playing them or "
        advice += "converting them to integers"
        return 1.0, [Finding("peak", message, advice, end=signals[0].seconds)]
    if encoding.bits < 32 and gain * peak > encoding.full_scale:
        gain = _HEADROOM / peak
    if gain == 1 or not signals:
        return 1.0, []
    message = f"all results were turned down by {-20 * np.log10(gain):.2f} dB, so that none clips"
    return gain, [Finding("peak", message, end=signals[0].seconds, is_warning=False)]


def _scaled(signal: Signal, gain: float) -> Signal:
    return replace(signal, source=lambda start, stop: np.float32(gain) * signal.read(start, stop))


def _turn_files(
    job: Job, result: Result, manifest: Manifest
) -> tuple[list[TurnFile], list[Finding]]:
    turns, margin = [Utterance(*turn, {}) for turn in result.turns], _MARGIN_SECONDS
    if job.turns:
        turns, margin = on_tracks(job.recording.utterances, manifest), 0
    files = [turn_file(turn, margin, manifest, job.folder, job.label) for turn in turns]
    found = []
    if job.turns and None in files:
        first = turns[files.index(None)]
        message = f"{files.count(None)} of its turns hold no samples, and so get no file and no cut"
        found.append(Finding("file", message, f"see that at {first.start:.3f} s", end=first.end))
    return [*filter(None, files)], found


def _for_another_run(finding: Finding) -> Finding:
    """Other channels give other results, which must replace these."""
    return replace(
        finding, advice=re.sub(r"(channels=.*)`", r"\1, overwrite=True`", finding.advice)
    )
