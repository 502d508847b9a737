"""``report.jsonl``: one line for each recording, shared by all runs and ranks of a job."""

import json
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from ..base.atomic import write_atomically
from ..base.errors import InputError, as_flags, shown
from .manifest import CUTS, PLOT, TURNS, Manifest, too_new
from .request import Recording, spelled_locally, stored

REPORT = "report.jsonl"
_REPORT_VERSION = 1
_LINE_START = b'{"version": '

Line = dict[str, Any]
_Key = tuple[tuple[str, ...], str | None]


@dataclass(frozen=True)
class Outcome:
    """Results in ``folder``, or an ``error``; both if another run has just taken the folder."""

    recording: Recording
    folder: Path | None = None
    manifest: Manifest | None = None
    error: str | None = None
    was_done: bool = False
    was_refused: bool = False


class Report:
    """Lines are appended as recordings finish; `tidy` drops those that later ones replace."""

    def __init__(self, output: Path, scratch: Path, drafts: Path) -> None:
        self.path = output / REPORT
        self._drafts = drafts
        self._lock = FileLock(scratch / "report.lock")
        self._thread_lock = threading.Lock()  # Waiting for the file's lock means sleeping.
        with self._lock:
            self._earlier = _current(self._parse(self._content()))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps every other thread and run from changing the output folder."""
        with self._thread_lock, self._lock:
            yield

    def add(self, outcomes: Iterable[Outcome]) -> None:
        lines = []
        for outcome in outcomes:
            line = self.line(outcome)
            earlier = self._earlier.get(_key(line))
            # Refusing to replace results leaves them in place, and so their line too.
            is_taken = outcome.folder is not None or (earlier or {}).get("status") == "ok"
            if line != earlier and not (outcome.was_refused and is_taken):
                lines.append(line)
        if not lines:
            return
        with self.locked(), self.path.open("a+b") as file:
            if file.tell() > 0:
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":  # A writer died in mid-line.
                    file.write(b"\n")
            file.write(_encode(lines))

    def tidy(self) -> None:
        with self._lock:
            content = self._content()
            if (tidied := _encode(_current(self._parse(content)).values())) != content:
                write_atomically(self.path, tidied, self._drafts)

    def cut_files(self) -> list[Path]:
        """Those of all recordings that have results. Hold the lock."""
        lines = _current(self._parse(self._content())).values()
        names = sorted(line["cuts"] for line in lines if "cuts" in line)
        return [self.path.parent / spelled_locally(name) for name in names]

    def line(self, outcome: Outcome) -> Line:
        line: Line = {"version": _REPORT_VERSION, "inputs": outcome.recording.inputs}
        if outcome.recording.id is not None:
            line["id"] = outcome.recording.id
        if outcome.folder is None or outcome.manifest is None:
            return line | {"status": "error", "error": as_flags(outcome.error or "")}
        manifest, folder = outcome.manifest, outcome.folder.relative_to(self.path.parent)

        def path(name: str, is_there: bool = True) -> str | None:
            return stored((folder / name).as_posix()) if is_there else None

        extras: Line = {"notes": manifest.notes}
        extras |= {part: path(name) for part, name in manifest.rest_files.items()}
        extras |= {"cuts": path(CUTS, manifest.turn_files is not None)}
        extras |= {"turns": path(TURNS, TURNS in manifest.files), "findings": manifest.findings}
        line |= {key: value for key, value in extras.items() if value}
        return line | {
            "status": "ok",
            "outputs": [*map(path, manifest.sources)],
            "plot": path(PLOT, manifest.plot and (outcome.folder / PLOT).exists()),
            "sample_rate": manifest.sample_rate,
            "n_samples": manifest.n_samples,
            "settings": manifest.settings,
            "warnings": manifest.warnings,
        }

    def _content(self) -> bytes:
        return self.path.read_bytes() if self.path.exists() else b""

    def _parse(self, content: bytes) -> list[Line]:
        lines = []
        for text in content.splitlines():
            try:
                line = json.loads(text)
                if line["version"] > _REPORT_VERSION:
                    raise too_new(self.path)
                if line["inputs"] and (line["status"] == "error" or _folder(line)):
                    lines.append(line)
            except (ValueError, TypeError, LookupError):
                torn = text.strip(b"\0 ")  # A power cut can leave zeros.
                if not (torn.startswith(_LINE_START) or _LINE_START.startswith(torn)):
                    raise InputError(
                        f"{shown(self.path)} is not a torchiva report; move it or change `output`"
                    ) from None
        return lines


def _current(lines: list[Line]) -> dict[_Key, Line]:
    """The last line of each recording, unless another one's results have since taken its place."""
    owners = {_folder(line): _key(line) for line in lines if line["status"] == "ok"}
    last: dict[_Key, Line] = {}
    for line in lines:
        # Earlier releases noted no id with a list's errors.
        unnamed = tuple(line["inputs"]), None
        if "id" in line and last.get(unnamed, {}).get("status") == "error":
            del last[unnamed]
        last[_key(line)] = line
    return {
        key: line
        for key, line in last.items()
        if line["status"] != "ok" or owners[_folder(line)] == key
    }


def _key(line: Line) -> _Key:
    return tuple(line["inputs"]), line.get("id")


def _folder(line: Line) -> str:
    return os.path.dirname(line.get("turns") or line["outputs"][0])


def _encode(lines: Iterable[Line]) -> bytes:
    return "".join(json.dumps(line) + "\n" for line in lines).encode()
