"""Tell the user how a run goes: a progress bar on a terminal, plain lines in a log."""

import gc
import importlib
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import click
from tqdm import tqdm

from ..base.errors import as_flags, printable, shown
from ..files.manifest import Manifest
from ..files.progress import Listener
from ..files.report import REPORT, Outcome
from .allocator import keep_freed_memory, release_free_memory
from .common import LOG_SECONDS

_BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
_LONG_SECONDS = 1200
_RELEASE_SECONDS = 2
# Whether we run inside somebody's program. It is asked early, because lhotse loads torch too.
_IS_GUEST = "torch" in sys.modules


class Console(Listener):
    """Problems and progress go to stderr, results and notes to stdout.

    ``prefix`` starts every line.
    """

    def __init__(self, n_recordings: int, prefix: str = "") -> None:
        self.counts: Counter[str] = Counter()
        self._n_recordings = n_recordings
        self._prefix = prefix
        self._lock = threading.Lock()
        self._bar: tqdm | None = None
        self._start = self._last_line = self._last_release = time.monotonic()
        self._seconds = self._seconds_done = 0.0
        self._is_ours = False

    def starting(self) -> None:
        """Tunes a process that is ours alone for a long run of short jobs."""
        if _IS_GUEST:
            return
        # The garbage collector would walk torch's objects many times over, now and at exit.
        gc.disable()
        importlib.import_module("..files.execute", __package__)
        gc.freeze()
        gc.enable()
        self._is_ours = True

    def note(self, text: str) -> None:
        self._print(f"note: {text}")

    def started(self, n_jobs: int, seconds: float) -> None:
        self._seconds = seconds
        if self._is_ours:
            keep_freed_memory(is_long=seconds > _LONG_SECONDS * n_jobs)
        if sys.stderr.isatty() and not self._prefix:  # The bars of several ranks would tangle.
            self._bar = tqdm(
                total=seconds, desc=self._tally(), bar_format=_BAR, leave=False, dynamic_ncols=True
            )

    def advanced(self, seconds: float) -> None:
        with self._lock:
            self._seconds_done += seconds
            if time.monotonic() - self._last_release > _RELEASE_SECONDS:
                release_free_memory()
                self._last_release = time.monotonic()
            if self._bar is not None:
                self._bar.update(min(seconds, self._seconds - self._bar.n))
            elif time.monotonic() - self._last_line > LOG_SECONDS:
                self._print(
                    f"{self._seconds_done / self._seconds:.0%} of the audio is done", err=True
                )

    def finished(self, outcome: Outcome) -> None:
        with self._lock:
            if outcome.manifest is None or outcome.folder is None:
                self.counts["failed"] += 1
                self._print(f"error: {outcome.recording}: {as_flags(str(outcome.error))}", err=True)
                return
            self.counts["already done" if outcome.was_done else "separated"] += 1
            if outcome.was_done and self._n_recordings > 1:
                return
            self._print_notes(outcome, outcome.manifest)
            for warning in outcome.manifest.warnings:
                self._print(f"warning: {outcome.recording}: {warning}", err=True)
            if self._bar is not None and self._n_recordings > 1:
                self._bar.set_description_str(self._tally(), refresh=False)
                return
            note = ", already done" if outcome.was_done else ""
            noun = "source" if outcome.manifest.speakers is None else "talker"
            sources = _count(outcome.manifest.n_src, noun)
            self._print(f"{outcome.recording} -> {shown(outcome.folder)} ({sources}{note})")

    def _print_notes(self, outcome: Outcome, manifest: Manifest) -> None:
        recording = outcome.recording
        if len(recording.paths) > 1:
            self.note(f"grouped as {recording.name}: {', '.join(p.name for p in recording.paths)}")
        for line in manifest.notes:
            self.note(f"{recording}: {line}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def summarise(self, output: Path) -> None:
        if self._n_recordings > 1 or self._prefix:
            counts = ", ".join(f"{number} {what}" for what, number in self.counts.most_common())
            elapsed = time.monotonic() - self._start
            self._print(
                f"{counts or 'nothing to do'} in {elapsed:.1f} s; see {shown(output / REPORT)}"
            )

    def _tally(self) -> str:
        return f"{self.counts.total()}/{_count(self._n_recordings, 'recording')}"

    def _print(self, text: str, err: bool = False) -> None:
        # File names may hold bytes that the stream's encoding cannot express.
        encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
        line = printable(self._prefix + text).encode(encoding, "backslashreplace")
        if self._bar is not None:
            self._bar.clear()
        click.echo(line.decode(encoding), err=err)
        self._last_line = time.monotonic()


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
