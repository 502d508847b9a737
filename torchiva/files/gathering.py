"""Gathers all recordings' cuts in one lhotse manifest, as a recipe wants them.

The checksum of what was last written there tells that file from one that a user made or edited.
"""

import zlib
from collections import Counter
from pathlib import Path, PurePath

from ..base.atomic import write_atomically
from ..base.errors import InputError, shown
from .cuts import UNREADABLE, amend, encode_cuts, read_cuts
from .manifest import TURN_FOLDER
from .report import Line, Report
from .request import stored

ALL_CUTS = "torchiva_cuts.jsonl"


class GatheredCuts:
    """Made before a run changes anything."""

    def __init__(self, report: Report, scratch: Path, drafts: Path) -> None:
        self._report, self._drafts = report, drafts
        self._path, self._record = report.path.with_name(ALL_CUTS), scratch / "cuts.crc32"
        with report.locked():
            if self._path.exists() and not self._record.exists():
                # 0.4 kept no checksum, and wrote the recordings' files end to end.
                files = filter(Path.is_file, report.cut_files())
                self._note(b"".join(path.read_bytes() for path in files))

    def update(self, is_asked_for: bool) -> None:
        """A run that asks for no cuts only keeps an unedited file true."""
        with self._report.locked():
            there = self._path.read_bytes() if self._path.exists() else None
            is_ours = there is not None and self._is_noted(there)
            if not (is_ours or is_asked_for):
                return
            files = [path for path in self._report.cut_files() if path.is_file()]
            if not (is_ours or files):
                return
            content = encode_cuts(_with_distinct_ids([x for path in files for x in _current(path)]))
            if there is not None and there != content and not is_ours:
                if self._is_noted(content):
                    return  # There is no news, so the edits stand.
                raise InputError(
                    f"{shown(self._path)} is out of date, but was edited or is not torchiva's; "
                    "move it away, and the same command writes it from the finished results"
                )
            if there != content:
                write_atomically(self._path, content, self._drafts)
            self._note(content)

    def _note(self, content: bytes) -> None:
        if not self._is_noted(content):
            write_atomically(self._record, b"%08x" % zlib.crc32(content), self._drafts)

    def _is_noted(self, content: bytes) -> bool:
        return self._record.exists() and self._record.read_bytes() == b"%08x" % zlib.crc32(content)


def _current(path: Path) -> list[Line]:
    """One recording's cuts. If their folder has moved, their paths are first made to follow."""
    folder, has_moved = PurePath(stored(path.parent), TURN_FOLDER), False
    try:
        cuts = read_cuts(path)
        for source in (x for cut in cuts for x in cut.get("recording", {}).get("sources", [])):
            audio = PurePath(source["source"])
            if audio.parent.name == TURN_FOLDER and audio.parent != folder:
                source["source"], has_moved = str(folder / audio.name), True
    except UNREADABLE as error:
        raise InputError(
            f"{shown(path)} no longer holds cuts; delete it, and the same command writes it again"
        ) from error
    if has_moved:
        amend(path, encode_cuts(cuts))
    return cuts


def _with_distinct_ids(cuts: list[Line]) -> list[Line]:
    """Several entries, such as two arrays, can hold one utterance. Its supervision keeps the id."""
    counts = Counter(cut.get("id") for cut in cuts)
    for cut in cuts:
        origin = cut.get("custom", {}).get("origin")
        if counts[cut.get("id")] > 1 and origin not in (None, cut["id"]):
            cut["id"] += f"-{origin}"
    return cuts
