"""Read, separate and write one batch."""

import errno
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .batching import Batch
from .checks import ChannelCheck, clipping_warnings
from .fingerprint import fingerprint
from .pieces import Piece, is_long, separate_in_pieces
from .planning import Job
from .reading import reader
from .receipt import PLOT, Receipt
from .recording import InputError, shown
from .report import Outcome
from .separators import Separators
from .writing import Draft

# After these, no other recording could be written either.
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


class _Stopped(Exception):
    pass


@dataclass(frozen=True)
class _Opened:
    """A job whose files are being read. They are fingerprinted first, in case they then change."""

    job: Job
    check: ChannelCheck
    fingerprints: list[dict[str, Any]]


@dataclass(frozen=True)
class Worker:
    """Called from several threads. ``advance`` hears of each stretch of audio done, in seconds."""

    separators: Separators
    workspace: Path
    settings: dict[str, Any]
    plot: bool
    finish: Callable[[Outcome], None]
    advance: Callable[[float], None]
    stop: threading.Event

    def run(self, batch: Batch) -> None:
        layout = batch.jobs[0].layout
        if is_long(layout.n_samples, layout.sample_rate):
            self._run_long(batch.jobs[0])
            return
        clips = []
        for job in batch.jobs:
            with self._reporting_failure(job), reader(job.recording, job.layout) as read:
                opened = _open(job)
                clips.append((opened, opened.check.add(read(job.layout.n_samples))))
        if clips:
            self._run_clips(clips)

    def _run_clips(self, clips: list[tuple[_Opened, np.ndarray]]) -> None:
        first = clips[0][0].job
        try:
            separated = self._separate([mixture for _, mixture in clips], first)
        except InputError as error:
            if len(clips) == 1:
                self.finish(Outcome(first.recording, error=str(error)))
                return
            for clip in clips:  # One by one, so that only the clip at fault fails.
                self._run_clips([clip])
            return
        for (opened, mixture), sources in zip(clips, separated, strict=True):
            with self._reporting_failure(opened.job):
                self._write(opened, [Piece(0, mixture, sources)])

    def _run_long(self, job: Job) -> None:
        with self._reporting_failure(job), reader(job.recording, job.layout) as read:
            opened = _open(job)
            pieces = separate_in_pieces(
                lambda n_samples: opened.check.add(read(n_samples)),
                job.layout.n_samples,
                job.layout.sample_rate,
                lambda mixture: self._separate([mixture], job)[0],
            )
            self._write(opened, pieces)

    def _separate(self, mixtures: list[np.ndarray], job: Job) -> list[np.ndarray]:
        if self.stop.is_set():
            raise _Stopped
        try:
            return self.separators.separate(mixtures, job.layout.sample_rate)
        except (ValueError, RuntimeError, MemoryError) as error:
            raise InputError(str(error).partition("\n")[0] or "out of memory") from error

    def _write(self, opened: _Opened, pieces: Iterable[Piece]) -> None:
        job, layout = opened.job, opened.job.layout
        with Draft(job, self.workspace) as draft:
            drawn: list[Piece] = []
            for piece in pieces:
                draft.append(piece.sources)
                self.advance(piece.sources.shape[1] / layout.sample_rate)
                if self.plot:
                    drawn = [max([*drawn, piece], key=_weakest_source)]
            if self.plot:
                draft.attach(PLOT, self._draw(job, drawn[0], draft.order))
            receipt = Receipt(
                inputs=job.recording.inputs,
                fingerprints=opened.fingerprints,
                settings=self.settings,
                n_src=len(draft.order),
                sample_rate=layout.sample_rate,
                n_samples=layout.n_samples,
                warnings=opened.check.warnings() + clipping_warnings(draft.peak),
            )
            draft.publish(receipt)
        self.finish(Outcome(job.recording, job.folder, receipt))

    def _draw(self, job: Job, piece: Piece, order: list[int]) -> bytes:
        from .plotting import draw  # Matplotlib is optional.

        costs = self.separators.costs(piece.mixture, job.layout.sample_rate)
        numbered = Piece(piece.start, piece.mixture, piece.sources[order])
        return draw(job.recording.name.name, numbered, job.layout, costs)

    @contextmanager
    def _reporting_failure(self, job: Job) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.finish(Outcome(job.recording, error=str(error)))
        except OSError as error:
            if error.errno in _DISK_ERRORS:
                raise
            cause = f"cannot write {shown(job.folder)}: {error.strerror}"
            self.finish(Outcome(job.recording, error=cause))


def _open(job: Job) -> _Opened:
    return _Opened(job, ChannelCheck(job.layout), [*map(fingerprint, job.recording.paths)])


def _weakest_source(piece: Piece) -> float:
    """Highest for the piece that best shows all talkers."""
    return float(piece.sources.std(axis=1).min())
