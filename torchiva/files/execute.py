"""Do the jobs: group them into batches, then read, separate and write each batch.

A few batches are in flight at once, so that reading and writing overlap with separating.
"""

import errno
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.channels import ChannelCheck
from ..longform.chunking import Chunk, is_long, separate_in_chunks
from .audio import reader
from .budget import batch_size, item_bytes
from .manifest import PLOT, Manifest, Outcome, fingerprint
from .plan import Job
from .request import InputError, Options, Settings, shown
from .separators import DeviceError, Separators
from .writing import Draft

_MOST_PADDING = 1.25

# Threads besides those that compute: one to read a batch and one to write another.
_IO_THREADS = 2

# After these, no other recording could be written either.
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)

# These only raise warnings, so they also catch a microphone that is merely far too quiet, and a
# copy that carries its own rounding noise.
_DEAD_DB = 40
_COPY_DB = 50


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
    return job.layout.sample_rate, len(job.layout.channels), _reverb(job)


def _reverb(job: Job) -> str:
    return job.reverb or "ignore"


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
            separators, drafts, settings.as_json(), options.plot, finish, advance, stop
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
class _OpenJob:
    """A job whose files are being read. They are fingerprinted first, in case they then change."""

    job: Job
    check: ChannelCheck
    fingerprints: list[dict[str, Any]]

    def checked(self, audio: np.ndarray) -> np.ndarray:
        """The next ``(mics, samples)``, after the channel check has taken them in."""
        try:
            self.check.add(audio)
        except ValueError as error:
            raise InputError(f"{error}; repair the file or export it again") from error
        return audio


@dataclass(frozen=True)
class _Worker:
    """Called from several threads. ``advance`` is given the seconds of audio just done."""

    separators: Separators
    workspace: Path
    settings: dict[str, Any]
    plot: bool
    finish: Callable[[Outcome], None]
    advance: Callable[[float], None]
    stop: threading.Event

    def run(self, batch: JobBatch) -> None:
        if batch.is_long:
            self._run_long(batch.jobs[0], batch.size)
            return
        clips = []
        for job in batch.jobs:
            with self._reporting_failure(job), reader(job.recording, job.layout) as read:
                opened = _open(job)
                clips.append((opened, opened.checked(read(job.layout.n_samples))))
        if clips:
            self._run_clips(clips)

    def _run_clips(self, clips: list[tuple[_OpenJob, np.ndarray]]) -> None:
        separated = self._separate([mixture for _, mixture in clips], clips[0][0].job)
        for (opened, mixture), sources in zip(clips, separated, strict=True):
            with self._reporting_failure(opened.job):
                self._write(opened, [Chunk(0, mixture, _unless_failed(sources))])

    def _run_long(self, job: Job, batch_size: int) -> None:
        with self._reporting_failure(job), reader(job.recording, job.layout) as read:
            opened = _open(job)
            chunks = separate_in_chunks(
                lambda n_samples: opened.checked(read(n_samples)),
                job.layout.n_samples,
                job.layout.sample_rate,
                lambda mixtures: [*map(_unless_failed, self._separate(mixtures, job))],
                batch_size,
            )
            self._write(opened, chunks)

    def _separate(self, mixtures: list[np.ndarray], job: Job) -> Sequence[np.ndarray | str]:
        """Each mixture's sources, or the cause of its failure."""
        if self.stop.is_set():
            raise _Stopped
        try:
            return self.separators.separate(mixtures, job.layout.sample_rate, _reverb(job))
        except (ValueError, RuntimeError, MemoryError) as error:
            # Only the text is kept: the traceback holds the failed batch's memory.
            cause = str(error).partition("\n")[0] or "out of memory"
        if len(mixtures) > 1:  # One by one, so that only the one at fault fails.
            return [self._separate([mixture], job)[0] for mixture in mixtures]
        self.separators.check_device()
        return [cause]

    def _write(self, opened: _OpenJob, chunks: Iterable[Chunk]) -> None:
        job, layout = opened.job, opened.job.layout
        with Draft(job, self.workspace) as draft:
            drawn: list[Chunk] = []
            for chunk in chunks:
                draft.append(chunk.sources)
                self.advance(chunk.sources.shape[1] / layout.sample_rate)
                if self.plot:
                    drawn = [max([*drawn, chunk], key=_weakest_source)]
            if self.plot:
                draft.attach(PLOT, self._draw(job, drawn[0], draft.order))
            manifest = Manifest(
                inputs=job.recording.inputs,
                fingerprints=opened.fingerprints,
                settings=self.settings | {"reverb": job.reverb},
                n_src=len(draft.order),
                sample_rate=layout.sample_rate,
                n_samples=layout.n_samples,
                warnings=opened.check.warnings() + _clipping_warnings(draft.peak),
            )
            draft.publish(manifest)
        self.finish(Outcome(job.recording, job.folder, manifest))

    def _draw(self, job: Job, chunk: Chunk, order: list[int]) -> bytes:
        from .plotting import draw  # Matplotlib is optional.

        costs = self.separators.costs(chunk.mixture, job.layout.sample_rate, _reverb(job))
        numbered = Chunk(chunk.start, chunk.mixture, chunk.sources[order])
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


def _unless_failed(sources: np.ndarray | str) -> np.ndarray:
    if isinstance(sources, str):
        raise InputError(sources)
    return sources


def _open(job: Job) -> _OpenJob:
    layout = job.layout
    check = ChannelCheck(
        layout.sample_rate, layout.channels, layout.ref_mic, dead_db=_DEAD_DB, copy_db=_COPY_DB
    )
    return _OpenJob(job, check, [*map(fingerprint, job.recording.paths)])


def _weakest_source(chunk: Chunk) -> float:
    """Highest for the chunk that best shows all talkers."""
    return float(chunk.sources.std(axis=1).min())


def _clipping_warnings(peak: float) -> list[str]:
    if peak <= 1:
        return []
    return [
        f"the results peak {20 * np.log10(peak):.1f} dB above full scale; their float samples are "
        "intact, but turn them down before playing them or converting them to integers"
    ]
