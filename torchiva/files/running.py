"""Run one process's share of a job: plan it, then keep a few batches in flight."""

import gc
import importlib
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from pathlib import Path
from typing import Protocol

from .batching import Batch, make_batches
from .planning import Job, Planner
from .recording import Recording
from .report import Outcome, Report
from .settings import Options, Settings
from .worker import Worker
from .writing import SCRATCH, workspace

# Threads besides those that compute, so that one batch is read and one written meanwhile.
_IO_THREADS = 2


class Listener(Protocol):
    """Hears how a run goes, from any of its threads."""

    def started(self, n_jobs: int, seconds: float) -> None: ...

    def advanced(self, seconds: float) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


def run(
    recordings: Sequence[Recording],
    output: Path,
    settings: Settings,
    options: Options,
    listener: Listener,
    rank: int = 0,
    world_size: int = 1,
) -> None:
    """Separate every ``world_size``-th recording from number ``rank`` on, unless it is done.

    Shares are cut from all recordings, done or not, so ranks agree whenever each of them starts.
    """
    scratch = output / SCRATCH
    scratch.mkdir(parents=True, exist_ok=True)
    with workspace(scratch) as drafts:
        report = Report(output, scratch)

        def finish(outcome: Outcome) -> None:
            listener.finished(outcome)
            report.add([outcome])

        try:
            planner = Planner(recordings, output, settings, options)
            jobs = []
            for plan in map(planner.plan, recordings[rank::world_size]):
                if isinstance(plan, Job):
                    jobs.append(plan)
                else:
                    finish(plan)
            if jobs:
                _work(jobs, drafts, settings, options, listener, finish)
        finally:
            with suppress(OSError):  # An untidy report is still a true one.
                report.tidy()


def _work(
    jobs: list[Job],
    drafts: Path,
    settings: Settings,
    options: Options,
    listener: Listener,
    finish: Callable[[Outcome], None],
) -> None:
    _import_torch()
    from .separators import Separators

    batches = make_batches(jobs, options)
    with closing(Separators(settings, options, jobs[0].layout, len(batches))) as separators:
        listener.started(len(jobs), sum(job.layout.seconds for job in jobs))
        stop = threading.Event()
        worker = Worker(
            separators, drafts, settings.as_json(), options.plot, finish, listener.advanced, stop
        )
        n_threads = separators.n_at_once + _IO_THREADS
        with ThreadPoolExecutor(n_threads) as pool:
            try:
                _dispatch(batches, lambda b: pool.submit(worker.run, b), n_threads, options.memory)
            finally:
                stop.set()


def _import_torch() -> None:
    """Keeping the garbage collector away from torch's objects saves a third of the start-up."""
    if "torch" not in sys.modules:
        gc.disable()
        importlib.import_module("torch")
        gc.freeze()
        gc.enable()


def _dispatch(
    batches: list[Batch], submit: Callable[[Batch], Future[None]], most: int, memory: int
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
