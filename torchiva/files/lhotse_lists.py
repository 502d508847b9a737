"""Reads lhotse's manifests with lhotse, which is optional. It is never asked for any audio."""

import gzip
import json
import math
import zlib
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..base.errors import InputError, shown
from ..io.text import text_lines
from .entries import COMMAND, Entry, Utterances
from .request import Utterance

_KEPT_FIELDS = "id", "text", "language", "gender", "custom"  # Separation leaves these true.
_SAME_SECONDS = 1e-5  # Under a sample at ordinary rates.

_Made = TypeVar("_Made")


def read_entries(content: bytes, source: Path) -> list[Entry]:
    """One for each recording or cut."""
    return _read(content, source, _entry)


def read_supervisions(content: bytes, source: Path) -> Utterances:
    """Each recording's, from supervisions or cuts."""
    found: Utterances = defaultdict(list)
    for name, utterances in _read(content, source, _supervised):
        found[name] += utterances
    return {name: own for name, own in found.items() if own}


def _read(content: bytes, source: Path, make: Callable[[Any], _Made]) -> list[_Made]:
    """Item by item: lhotse's `load_manifest` takes no standard input or BOM, and names no line."""
    try:
        from lhotse.serialization import deserialize_item
    except ImportError as error:
        raise InputError(
            f'reading {shown(source)} needs lhotse: pip install lhotse, or the extra ".[lhotse]"'
        ) from error
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{shown(source)} is truncated or damaged; copy it again") from error
    lines = [line for line in text_lines(content, source, "lhotse objects") if line]
    made: list[_Made] = []
    try:
        is_array = lines and lines[0].startswith("[")
        items = json.loads("\n".join(lines)) if is_array else map(json.loads, lines)
        for item in items:
            made.append(make(deserialize_item(item)))
    except (ValueError, LookupError, TypeError, AttributeError, AssertionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"item {len(made) + 1} of {shown(source)} is not what lhotse writes here ({cause}); "
            "inputs are recordings or unmixed cuts, and `turns` are supervisions or such cuts"
        ) from None
    return made


def _entry(item: Any) -> Entry:
    if hasattr(item, "sources"):
        return _recording(item)
    if not hasattr(item, "supervisions"):
        raise TypeError(f"it is a {type(item).__name__}")
    if hasattr(item, "tracks") or not item.has_recording:
        return Entry(str(item.id), [], "it is a mix or has only features; save its audio first")
    if not 0 <= item.start < item.end < math.inf:
        raise ValueError(f"its times are {item.start} to {item.end}")
    entry = _recording(item.recording)
    entry.id, entry.cut_from = str(item.id), entry.id
    if item.start > 0 or item.end < item.recording.duration - _SAME_SECONDS:
        entry.span = item.start, item.end
    every = [channel for one in _sources(item.recording) for channel in one.channels]
    chosen = item.channel if isinstance(item.channel, list) else [item.channel]
    if set(chosen) != set(every):
        entry.channels = tuple(map(every.index, chosen))
    entry.utterances = _supervised(item)[1]
    return entry


def _recording(recording: Any) -> Entry:
    entry = Entry(str(recording.id), [str(one.source) for one in _sources(recording)])
    if kinds := {one.type for one in recording.sources} - {"file"}:
        other = f"its audio is of the type {min(kinds)}; list the audio files themselves"
        entry.refusal = COMMAND if "command" in kinds else other
    if changes := {type(one).__name__ for one in recording.transforms or []} - {"Resample"}:
        entry.refusal = f"its transform {min(changes)} is not applied; save its audio first"
    return entry


def _sources(recording: Any) -> list[Any]:
    return sorted(recording.sources, key=lambda one: one.channels)


def _supervised(item: Any) -> tuple[str, list[Utterance]]:
    """The recording of a supervision or of a cut, and the turns on that recording's time."""
    if not hasattr(item, "supervisions"):
        return str(item.recording_id), [_utterance(item, 0)]
    return str(item.recording_id), [_utterance(one, item.start) for one in item.supervisions]


def _utterance(supervision: Any, cut_start: float) -> Utterance:
    start = round(cut_start + float(supervision.start), 8)
    end = round(start + float(supervision.duration), 8)
    if not 0 <= start <= end < math.inf:
        raise ValueError(f"its times are {start} to {end}")
    fields = {key: value for key, value in supervision.to_dict().items() if key in _KEPT_FIELDS}
    speaker = "" if supervision.speaker is None else str(supervision.speaker)
    return Utterance(speaker, start, end, fields)
