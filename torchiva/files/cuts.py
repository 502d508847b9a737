"""A recording's turns as files of their own, and as the lines of a lhotse ``CutSet``."""

import json
import math
import os
import re
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..base.atomic import write_atomically
from ..io.rttm import plain_names
from .manifest import CUTS, MANIFEST, TURN_FOLDER, Manifest
from .report import Line
from .request import Utterance, stored

UNREADABLE = ValueError, LookupError, TypeError, AttributeError


class TurnFile(NamedTuple):
    """The file ``name`` holds the samples ``first`` to ``last`` of a ``track``."""

    name: str
    track: str
    first: int
    last: int
    cut: Line


def on_tracks(given: Iterable[Utterance], manifest: Manifest) -> list[Utterance]:
    """The user's turns that get files, in order of time, with their tracks as the speakers."""
    given = sorted(given, key=lambda one: one.start)
    plain = plain_names(sorted({one.speaker for one in given}))
    tracks = dict(zip(sorted(plain.values()), manifest.tracks, strict=True))
    seconds = manifest.n_samples / manifest.sample_rate
    return [
        Utterance(
            tracks[plain[speaker]],
            start,
            seconds if end == math.inf else end,
            {"speaker": speaker} | fields,
        )
        for speaker, start, end, fields, is_spare in given
        if not is_spare
    ]


def turn_file(
    turn: Utterance, margin: float, manifest: Manifest, folder: Path, label: str
) -> TurnFile | None:
    """None for a turn without samples. ``label`` names the recording."""
    rate = manifest.sample_rate
    start, stop, first, last = (
        min(max(round(seconds * rate), 0), manifest.n_samples)
        for seconds in (turn.start, turn.end, turn.start - margin, turn.end + margin)
    )
    if start == stop:
        return None
    stem = f"{turn.speaker}-{round(1000 * turn.start):08}-{round(1000 * turn.end):08}"
    file, size = f"{TURN_FOLDER}/{stem}.{manifest.format}", last - first
    name = re.sub(r"[\s/]", "_", stored(f"{label}-{stem}"))
    fields = {"id": name, "speaker": turn.speaker} | turn.fields
    times = {"start": (start - first) / rate, "duration": (stop - start) / rate}
    source = {"type": "file", "channels": [0], "source": stored(folder / file)}
    shape = {"sampling_rate": rate, "num_samples": size, "duration": size / rate}
    cut = {
        "id": fields["id"],
        "start": 0,
        "duration": size / rate,
        "channel": 0,
        "supervisions": [fields | times | {"recording_id": name, "channel": 0}],
        "recording": {"id": name, "sources": [source], "channel_ids": [0]} | shape,
        "custom": {"origin": stored(label), "origin_start": first / rate},
        "type": "MonoCut",
    }
    return TurnFile(file, turn.speaker, first, last, cut)


def encode_cuts(cuts: Iterable[Line]) -> bytes:
    """A turn that was given twice, id and all, is one."""
    return "".join(dict.fromkeys(json.dumps(cut) + "\n" for cut in cuts)).encode()


def read_cuts(path: Path) -> list[Line]:
    """Raises one of `UNREADABLE` if an edit has left something else there."""
    return [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]


def supervisions_checksum(cuts: Iterable[Line]) -> str:
    """It changes with an id or a text, but not with the order or the folder."""
    lines = {json.dumps(cut["supervisions"], sort_keys=True) for cut in cuts}
    return f"{zlib.crc32(''.join(sorted(lines)).encode()):08x}"


def with_corrections(
    folder: Path, manifest: Manifest, given: list[Utterance], label: str
) -> Manifest | None:
    """Rewrites the cuts if the ``given`` turns' texts have changed, which takes no separation.

    It gives the manifest as it is now, or None if that would lose a cut or an edit.
    """
    files = (turn_file(one, 0, manifest, folder, label) for one in on_tracks(given, manifest))
    new = [file.cut for file in files if file]
    if (checksum := supervisions_checksum(new)) == manifest.supervisions:
        return manifest
    try:
        old = read_cuts(folder / CUTS)
        found, ids = supervisions_checksum(old), {cut["id"] for cut in old}
    except UNREADABLE:
        return None
    if found == checksum and manifest.supervisions is None:
        return manifest
    if found not in (checksum, manifest.supervisions) or ids - {cut["id"] for cut in new}:
        return None
    manifest = replace(manifest, supervisions=checksum)
    amend(folder / CUTS, encode_cuts(new))
    amend(folder / MANIFEST, manifest.encode())
    return manifest


def amend(path: Path, content: bytes) -> None:
    """The file keeps its time, by which a later run tells a user's edits."""
    status = path.stat()
    write_atomically(path, content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
