"""Do the jobs: group them into batches, then read, separate and write each batch.

A few batches are in flight at once, so that reading and writing overlap with separating.
"""

import errno
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..audio.reading import OpenFiles
from ..choices import OWN
from ..errors import InputError, shown
from ..pipeline.chunking import is_long
from ..pipeline.segments import Chunk
from ..pipeline.talkers import Turn
from ..talkers.rttm import encode_rttm
from .budget import batch_size, item_bytes
from .manifest import PLOT, TURNS, Manifest, Outcome
from .plan import Job
from .preparation import Prepared, prepare
from .request import Options, Settings
from .separators import DeviceError, Separators
from .writing import Draft

_MOST_PADDING = 1.25

# Threads besides those that compute: one to read a batch and one to write another.
_IO_THREADS = 2

# After these, no other recording could be written either.
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


@dataclass(frozen=True)
class JobBatch:
    """``jobs`` with the longest first. A long recording is a batch of its own.

    Up to ``size`` clips, or chunks of that recording, of ``item_bytes`` each are separated at once.
    """

    jobs: list[Job]
    size: int
    item_bytes: int

    @property
    def is_long(self) -> bool:
        return is_long(self.jobs[0].layout.n_samples, self.jobs[0].layout.sample_rate)

    @property
    def n_bytes(self) -> int:
        return (self.size if self.is_long else len(self.jobs)) * self.item_bytes


def make_batches(jobs: Iterable[Job], settings: Settings, options: Options) -> list[JobBatch]:
    """Batches of one rate, one channel count and similar length, within the memory budget."""
    batches: list[JobBatch] = []
    for job in sorted(jobs, key=lambda job: (_kind(job), -job.layout.n_samples)):
        if batches and _fits(job, batches[-1]):
            batches[-1].jobs.append(job)
        else:
            work = job.layout, settings, options
            batches.append(JobBatch([job], batch_size(*work), item_bytes(*work)))
    # Longest first, so that no core is left alone with a long recording at the end.
    return sorted(batches, key=lambda batch: -batch.jobs[0].layout.seconds)


def _fits(job: Job, batch: JobBatch) -> bool:
    return (
        _kind(job) == _kind(batch.jobs[0])
        and not batch.is_long
        and batch.jobs[0].layout.n_samples <= _MOST_PADDING * job.layout.n_samples
        and len(batch.jobs) < batch.size
    )


def _kind(job: Job) -> tuple[int, int, str]:
    return job.layout.sample_rate, len(job.layout.channels), job.reverb or ""


def do_jobs(
    jobs: list[Job],
    drafts: Path,
    settings: Settings,
    options: Options,
    started: Callable[[int, float], None],
    advance: Callable[[float], None],
    finish: Callable[[Outcome], None],
) -> None:
    """``started`` is given the number of jobs and their seconds, once the options are accepted."""
    batches = make_batches(jobs, settings, options)
    with closing(Separators(settings, options, jobs[0].layout, len(batches))) as separators:
        started(len(jobs), sum(job.layout.seconds for job in jobs))
        stop = threading.Event()
        worker = _Worker(
            separators, drafts, settings, settings.as_json(), options.plot, finish, advance, stop
        )
        n_threads = separators.n_at_once + _IO_THREADS
        with ThreadPoolExecutor(n_threads) as pool:
            try:
                _dispatch(batches, lambda b: pool.submit(worker.run, b), n_threads, options.memory)
            except DeviceError as error:
                raise InputError(str(error)) from error
            finally:
                stop.set()


def _dispatch(
    batches: list[JobBatch], submit: Callable[[JobBatch], Future[None]], most: int, memory: int
) -> None:
    """Keep up to ``most`` batches going within ``memory`` MiB; a larger one goes alone."""
    running: dict[Future[None], int] = {}

    def wait_for_one() -> None:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            del running[future]
            future.result()

    for batch in batches:
        while running and (
            len(running) == most or sum(running.values()) + batch.n_bytes > memory * 2**20
        ):
            wait_for_one()
        running[submit(batch)] = batch.n_bytes
    while running:
        wait_for_one()


class _Stopped(Exception):
    pass


@dataclass(frozen=True)
class _Worker:
    """Called from several threads. ``advance`` is given the seconds of audio just done."""

    separators: Separators
    workspace: Path
    settings: Settings
    settings_json: dict[str, Any]
    plot: bool
    finish: Callable[[Outcome], None]
    advance: Callable[[float], None]
    stop: threading.Event

    def run(self, batch: JobBatch) -> None:
        with OpenFiles(self.workspace, self._check_not_stopped) as files:
            ready = []
            for job in batch.jobs:
                with self._reporting_failure(job), self.separators.slots:
                    ready.append(prepare(job, self.settings, files))
            if batch.is_long or self.settings.finds_turns(len(batch.jobs[0].layout.channels)):
                for prepared in ready:
                    with self._reporting_failure(prepared.job):
                        self._run_in_chunks(prepared, batch.size)
                return
            for ref_mic in dict.fromkeys(prepared.ref_mic for prepared in ready):
                clips = [prepared for prepared in ready if prepared.ref_mic == ref_mic]
                mixtures = [prepared.signal.read() for prepared in clips]
                separated = self._separate(mixtures, clips[0])
                for prepared, mixture, sources in zip(clips, mixtures, separated, strict=True):
                    with self._reporting_failure(prepared.job):
                        if isinstance(sources, str):
                            raise InputError(sources)
                        self._write(prepared, iter([Chunk(0, mixture, sources)]))

    def _check_not_stopped(self) -> None:
        if self.stop.is_set():
            raise _Stopped

    def _separate(self, mixtures: list[np.ndarray], like: Prepared) -> Sequence[np.ndarray | str]:
        """Each mixture's sources, or the cause of its failure."""
        self._check_not_stopped()
        rate = like.job.layout.sample_rate
        try:
            return self.separators.separate(mixtures, rate, like.job.reverb, like.ref_mic)
        except (ValueError, RuntimeError, MemoryError) as error:
            # Only the text is kept: the traceback holds the failed batch's memory.
            cause = _cause(error)
        if len(mixtures) > 1:  # One by one, so that only the one at fault fails.
            return [self._separate([mixture], like)[0] for mixture in mixtures]
        self.separators.check_device()
        return [cause]

    def _run_in_chunks(self, prepared: Prepared, batch_size: int) -> None:
        signal = prepared.signal
        try:
            with self.separators.slots:
                if self.settings.finds_turns(signal.n_channels):
                    return self._run_conversation(prepared)
                work = signal, prepared.job.reverb or "ignore", prepared.ref_mic
                return self._write(prepared, self.separators.in_chunks(*work, batch_size))
        except (ValueError, RuntimeError, MemoryError) as error:
            cause = _cause(error)
        self.separators.check_device()
        raise InputError(cause)

    def _run_conversation(self, prepared: Prepared) -> None:
        job, delay = prepared.job, prepared.start / prepared.whole.sample_rate
        found, chunks = self.separators.conversation(
            prepared.signal, job.reverb or "ignore", prepared.ref_mic, prepared.turns
        )
        if job.turns is None:
            turns = [Turn(name, start + delay, end + delay) for name, start, end in found.turns]
        else:
            turns = sorted(map(Turn._make, job.turns), key=lambda turn: turn.start)
        prepared = replace(prepared, warnings=prepared.warnings + found.warnings(delay))
        self._write(prepared, chunks, found.names, turns)

    def _write(
        self,
        prepared: Prepared,
        chunks: Iterator[Chunk],
        speakers: list[str] | None = None,
        turns: list[Turn] | None = None,
    ) -> None:
        job, layout, is_own = prepared.job, prepared.job.layout, prepared.ref_mic == OWN
        picture = None
        if self.plot:
            from .plotting import Picture  # Matplotlib is optional.

            picture = Picture(job.recording.name.name, layout)
        with Draft(job, self.workspace, sort=speakers is None and not is_own) as draft:
            for chunk in prepared.completed(chunks):
                self._check_not_stopped()
                draft.append(chunk.sources)
                self.advance(chunk.sources.shape[1] / layout.sample_rate)
                if picture is not None:
                    picture.add(chunk)
            manifest = Manifest(
                inputs=job.recording.inputs,
                fingerprints=prepared.fingerprints,
                settings=job.settings_json(self.settings_json, is_own),
                n_src=len(draft.order),
                sample_rate=layout.sample_rate,
                n_samples=layout.n_samples,
                warnings=prepared.warnings + _clipping_warnings(draft.peak),
                notes=prepared.notes,
                speakers=speakers,
            )
            if turns is not None:
                draft.attach(TURNS, encode_rttm(job.recording.name.name, turns))
            if picture is not None:
                draft.attach(PLOT, picture.draw(manifest.sources, draft.order, turns))
            draft.publish(manifest)
        self.finish(Outcome(job.recording, job.folder, manifest, n_channels=len(layout.channels)))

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


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0] or "out of memory"


def _clipping_warnings(peak: float) -> list[str]:
    if peak <= 1:
        return []
    return [
        f"the results peak {20 * np.log10(peak):.1f} dB above full scale; their float samples are "
        "intact, but turn them down before playing them or converting them to integers"
    ]
