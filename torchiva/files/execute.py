"""Do the jobs: group them into batches, then read, separate and write each batch.

A few batches are in flight at once, so that reading and writing overlap with separating.
"""

import errno
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from traceback import clear_frames
from typing import Any

import numpy as np
import torch

from ..base.choices import OWN
from ..base.errors import InputError, first_line, shown, unexpected
from ..frontend.framing import WHOLE_SECONDS
from ..io.reading import open_channels
from ..io.scratch import Scratch
from ..recording.blind import BlindSeparator, separate_together
from ..recording.configuration import device_of, noise_of
from ..recording.pipeline import Pipeline
from ..recording.preparation import Prepared, prepare
from ..recording.result import Result
from ..recording.route import Parallelism, separate_recording
from ..recording.talkers.turns import Turn
from ..recording.threads import MOST_AT_ONCE, pool_of, threads_for
from .budget import batch_size, free_bytes, host_bytes, on_cpu
from .contents import contents_of
from .manifest import fingerprint
from .ownership import Refusal
from .plan import Job
from .progress import Run
from .report import Outcome
from .request import Options, Settings
from .separators import DeviceError, check_device, named_pipeline
from .writing import Overtaken, publish

_MOST_PADDING = 1.25

# Threads besides those that compute: one to read a batch and one to write another.
_IO_THREADS = 2

# After these, no other recording could be written either.
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


@dataclass(frozen=True)
class JobBatch:
    """``jobs`` with the longest first. A long recording is a batch of its own.

    Up to ``size`` clips, or chunks of that recording, are separated at once. Each takes
    ``item_bytes`` on the host.
    """

    jobs: list[Job]
    size: int
    item_bytes: int

    @property
    def is_long(self) -> bool:
        return self.jobs[0].layout.longest_seconds > WHOLE_SECONDS

    @property
    def n_bytes(self) -> int:
        return (self.size if self.is_long else len(self.jobs)) * self.item_bytes


def make_batches(
    jobs: Iterable[Job], settings: Settings, options: Options, free: int | None = None
) -> list[JobBatch]:
    """Batches of one rate, one channel count and similar length, within the memory budget.

    A GPU has ``free`` bytes. Talkers share no call with other recordings', and so no batch.
    """
    batches: list[JobBatch] = []
    for job in sorted(jobs, key=lambda job: (_kind(job), -job.layout.n_samples)):
        if batches and settings.blind and _fits(job, batches[-1]):
            batches[-1].jobs.append(job)
        else:
            work = job.layout, settings, options, free
            batches.append(JobBatch([job], batch_size(*work), host_bytes(*work)))
    # Longest first, so that no core is left alone with a long recording at the end.
    return sorted(batches, key=lambda batch: -batch.jobs[0].layout.seconds)


def _fits(job: Job, batch: JobBatch) -> bool:
    return (
        _kind(job) == _kind(batch.jobs[0])
        and not batch.is_long
        and batch.jobs[0].layout.n_samples <= _MOST_PADDING * job.layout.n_samples
        and len(batch.jobs) < batch.size
    )


def _kind(job: Job) -> tuple[int, int]:
    return job.layout.sample_rate, len(job.layout.channels)


def do_jobs(jobs: list[Job], run: Run) -> None:
    """Batches side by side use the cores better than one batch on all of them."""
    pipeline = named_pipeline(run.settings, run.options, jobs[0].layout.sample_rate)
    batches = make_batches(jobs, run.settings, run.options, free_bytes(device_of(pipeline)))
    run.listener.started(len(jobs), sum(job.layout.longest_seconds for job in jobs))
    n_cores = torch.get_num_threads()
    n_at_once = min(n_cores, len(batches), MOST_AT_ONCE)
    worker, n_threads = _Worker(run, pipeline, n_at_once), n_at_once + _IO_THREADS
    with pool_of(n_threads, n_cores // n_at_once) as pool:
        try:
            _dispatch(batches, lambda b: pool.submit(worker, b), n_threads, run.options.memory)
        except DeviceError as error:
            raise InputError(str(error)) from error
        finally:
            worker.stop.set()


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


@dataclass
class _Item:
    """A job under way. ``sources`` are there once a batch has given them."""

    job: Job
    fingerprints: list[dict[str, Any]]
    pipeline: Pipeline
    recording: Prepared
    sources: np.ndarray | None = None


class _Worker:
    """Does a batch, from any thread.

    On the CPU, whatever computes holds one of ``n_at_once`` slots. With a GPU, the threads take
    turns only there, so that the others read, find the talkers and write meanwhile.
    """

    def __init__(self, run: Run, pipeline: Pipeline, n_at_once: int) -> None:
        self._run, self._pipeline, self._settings_json = run, pipeline, run.settings.as_json()
        self._on_cpu, self.stop = on_cpu(run.options), threading.Event()
        self._slots: AbstractContextManager[object] = nullcontext()
        self._device: AbstractContextManager[object] = threading.Lock()
        if self._on_cpu:
            self._slots, self._device = threading.Semaphore(n_at_once), nullcontext()

    def __call__(self, batch: JobBatch) -> None:
        with Scratch(self._run.drafts, on_read=self._check_not_stopped) as scratch:
            items = []
            for job in batch.jobs:
                with self._reporting_failure(job), self._slots:
                    items.append(self._prepared(job, scratch))
            self._separate_clips(items)
            memory = self._run.options.memory
            n_threads = threads_for(batch.item_bytes, memory) if self._on_cpu else 1
            for item in items:
                with self._reporting_failure(item.job):
                    with self._slots:
                        result = separate_recording(
                            item.pipeline,
                            item.recording,
                            scratch,
                            Parallelism(batch.size, n_threads, self._device),
                            self._run.listener.advanced,
                            item.sources,
                        )
                    self._write(item, result, scratch)

    def _check_not_stopped(self) -> None:
        if self.stop.is_set():
            raise _Stopped

    def _prepared(self, job: Job, scratch: Scratch) -> _Item:
        fingerprints = [*map(fingerprint, job.recording.paths)]  # In case the files then change.
        pipeline = replace(self._pipeline, ref_mic=job.ref_mic, rest=job.rest)
        given = job.context.turns if job.context else job.turns
        turns = None if given is None else [*map(Turn._make, given)]
        every = open_channels(job.layout, scratch, self._run.cache)
        recording = prepare(pipeline, every, job.layout, scratch, turns)
        return _Item(job, fingerprints, pipeline, recording)

    def _separate_clips(self, items: list[_Item]) -> None:
        """Blind clips of one kind share a call."""
        kinds = defaultdict(list)
        for item in (item for item in items if item.recording.is_blind):
            separator = BlindSeparator(item.pipeline, item.recording)
            if segment := separator.only_segment:
                kinds[separator.kind(segment)].append((item, (separator, segment)))
        for clips in kinds.values():
            self._check_not_stopped()
            # After a failure each is separated alone, so that only the one at fault fails.
            with suppress(Exception), self._slots, self._device:
                batch = separate_together([part for _, part in clips])
                for (item, _), sources in zip(clips, batch, strict=True):
                    item.sources = sources

    def _write(self, item: _Item, result: Result, scratch: Scratch) -> None:
        job, recording, run = item.job, item.recording, self._run
        if job.context and job.turns:
            recording, result = job.context.cut_from(recording, result, job.turns)
        noise = noise_of(item.pipeline, result.blind)
        made_from = {
            "inputs": job.recording.inputs,
            "id": job.recording.id,
            "fingerprints": item.fingerprints,
            "settings": job.settings_json(self._settings_json, result.ref_mic == OWN, noise),
        }
        manifest, contents = contents_of(
            job, recording, result, made_from, run.settings, run.options, scratch
        )
        self._check_not_stopped()
        publish(job, manifest, contents, run.drafts, run.report.locked, run.ownership)
        run.finish(Outcome(job.recording, job.folder, manifest))

    @contextmanager
    def _reporting_failure(self, job: Job) -> Iterator[None]:
        try:
            yield
        except Overtaken as error:
            self._run.finish(Outcome(job.recording, job.folder, error=str(error), was_refused=True))
        except InputError as error:
            was_refused = isinstance(error, Refusal)
            self._run.finish(Outcome(job.recording, error=str(error), was_refused=was_refused))
        except (ValueError, RuntimeError, MemoryError) as error:
            clear_frames(error.__traceback__)  # They hold the failed batch's memory.
            check_device(self._pipeline.device)
            self._run.finish(Outcome(job.recording, error=first_line(error)))
        except OSError as error:
            if error.errno in _DISK_ERRORS:
                raise
            cause = f"cannot write {shown(job.folder)}: {error.strerror}"
            self._run.finish(Outcome(job.recording, error=cause))
        except _Stopped:
            raise
        except Exception as error:
            self._run.finish(Outcome(job.recording, error=unexpected(error)))
