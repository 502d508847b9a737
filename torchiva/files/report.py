"""``report.jsonl``: one line for each recording, shared by all runs and ranks of a job."""

import json
import os
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from .receipt import PLOT, Receipt
from .recording import InputError, Recording, shown, stored

REPORT = "report.jsonl"
VERSION = 1
_LINE_START = b'{"version": '

Line = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """What became of a recording: results in ``folder``, or an ``error``."""

    recording: Recording
    folder: Path | None = None
    receipt: Receipt | None = None
    error: str | None = None
    was_done: bool = False
    was_refused: bool = False


class Report:
    """Lines are appended as recordings finish; `tidy` drops those that later ones replace."""

    def __init__(self, output: Path, scratch: Path) -> None:
        self.path = output / REPORT
        self._scratch = scratch
        self._lock = FileLock(scratch / "report.lock")
        self._own_turn = threading.Lock()  # Waiting for the file's lock means sleeping.
        with self._lock:
            self._earlier = _current(self._parse(self._content()))

    def add(self, outcomes: Iterable[Outcome]) -> None:
        lines = []
        for outcome in outcomes:
            line = self._line(outcome)
            earlier = self._earlier.get(tuple(line["inputs"]))
            # Refusing to replace results leaves them in place, and so their line too.
            stands = outcome.was_refused and earlier is not None and earlier["status"] == "ok"
            if line != earlier and not stands:
                lines.append(line)
        if not lines:
            return
        with self._own_turn, self._lock, self.path.open("a+b") as file:
            if file.tell() > 0:
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":  # A writer died in mid-line.
                    file.write(b"\n")
            file.write(_encode(lines))

    def tidy(self) -> None:
        with self._lock:
            content = self._content()
            tidied = _encode(_current(self._parse(content)).values())
            if tidied != content:
                draft = self._scratch / "report.part"
                draft.write_bytes(tidied)
                draft.replace(self.path)

    def _line(self, outcome: Outcome) -> Line:
        line: Line = {"version": VERSION, "inputs": outcome.recording.inputs}
        if outcome.folder is None or outcome.receipt is None:
            return line | {"status": "error", "error": outcome.error}
        receipt, folder = outcome.receipt, outcome.folder.relative_to(self.path.parent)
        return line | {
            "status": "ok",
            "outputs": [stored((folder / name).as_posix()) for name in receipt.sources],
            "plot": stored((folder / PLOT).as_posix())
            if (outcome.folder / PLOT).exists()
            else None,
            "sample_rate": receipt.sample_rate,
            "n_samples": receipt.n_samples,
            "settings": receipt.settings,
            "warnings": receipt.warnings,
        }

    def _content(self) -> bytes:
        return self.path.read_bytes() if self.path.exists() else b""

    def _parse(self, content: bytes) -> list[Line]:
        lines = []
        for text in content.splitlines():
            try:
                line = json.loads(text)
                if line["version"] > VERSION:
                    raise InputError(
                        f"a newer torchiva wrote {shown(self.path)}; upgrade, or choose another -o"
                    )
                if line["inputs"] and (line["status"] == "error" or line["outputs"]):
                    lines.append(line)
            except (ValueError, TypeError, KeyError):
                torn = text.strip(b"\0 ")  # A power cut can leave zeros.
                if not (torn.startswith(_LINE_START) or _LINE_START.startswith(torn)):
                    raise InputError(
                        f"{shown(self.path)} is not a torchiva report; move it or choose another -o"
                    ) from None
        return lines


def _current(lines: list[Line]) -> dict[tuple[str, ...], Line]:
    """The last line of each recording, unless another one's results have since taken its place."""
    owners = {line["outputs"][0]: line["inputs"] for line in lines if line["status"] == "ok"}
    last = {tuple(line["inputs"]): line for line in lines}
    return {
        inputs: line
        for inputs, line in last.items()
        if line["status"] != "ok" or owners[line["outputs"][0]] == line["inputs"]
    }


def _encode(lines: Iterable[Line]) -> bytes:
    return "".join(json.dumps(line) + "\n" for line in lines).encode()
