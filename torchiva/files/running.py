"""Run one process's share of a job: plan it, do what is left and keep the report."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from .listener import Listener
from .planning import Job, Planner
from .recording import Recording
from .report import Outcome, Report
from .settings import Options, Settings
from .startup import warm_up
from .writing import SCRATCH, workspace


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
                warm_up()
                from .dispatching import do_jobs

                do_jobs(jobs, drafts, settings, options, listener, finish)
        finally:
            with suppress(OSError):  # An untidy report is still a true one.
                report.tidy()
