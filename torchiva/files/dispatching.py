"""Keep a few batches in flight, so that reading and writing overlap with separating."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path

from .batching import Batch, make_batches
from .listener import Listener
from .planning import Job
from .report import Outcome
from .separators import Separators
from .settings import Options, Settings
from .worker import Worker

# Threads besides those that compute: one to read a batch and one to write another.
_IO_THREADS = 2


def do_jobs(
    jobs: list[Job],
    drafts: Path,
    settings: Settings,
    options: Options,
    listener: Listener,
    finish: Callable[[Outcome], None],
) -> None:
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
