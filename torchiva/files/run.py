"""Run one process's share of a job: plan it, do what is left and keep the report."""

import ctypes
import gc
import importlib
import platform
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from .manifest import Outcome, Report
from .plan import Job, Planner
from .request import Options, Recording, Settings
from .writing import SCRATCH, workspace

# By default glibc hands each batch's buffers back to the system, and the next batch has to fault
# them in again. These are M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD of mallopt(3).
_KEEP_FREED_MEMORY = {-1: 128 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}


class Listener(Protocol):
    """Receives a run's progress, from any of its threads."""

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
        report = Report(output, scratch, drafts)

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
                _import_torch()
                from .execute import do_jobs

                do_jobs(
                    jobs, drafts, settings, options, listener.started, listener.advanced, finish
                )
        finally:
            with suppress(OSError):  # An untidy report is still a true one.
                report.tidy()


def _import_torch() -> None:
    """Also tunes a process that is ours alone for a long run of short jobs."""
    if "torch" in sys.modules:  # Then we run inside somebody's program.
        return
    # The garbage collector would walk torch's objects many times over, now and at exit.
    gc.disable()
    importlib.import_module("torch")
    gc.freeze()
    gc.enable()
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in _KEEP_FREED_MEMORY.items():
            ctypes.CDLL(None).mallopt(parameter, value)
