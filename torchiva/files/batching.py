"""Group jobs into batches of one rate, one channel count and similar length."""

from collections.abc import Iterable
from dataclasses import dataclass

from .pieces import is_long, largest_piece
from .planning import Job
from .settings import Options

# Peak working memory for each sample of each channel, with the default overlap of frames.
_BYTES_PER_SAMPLE = 128
# On the CPU a batch is fastest while its spectra stay in the cache.
_CPU_BATCH_SAMPLES = 2**19
# One batch is read, one separated and one written at a time.
_IN_FLIGHT = 3
_MOST_PADDING = 1.25


@dataclass(frozen=True)
class Batch:
    """``jobs`` with the longest first. A long recording is a batch of its own."""

    jobs: list[Job]

    @property
    def n_bytes(self) -> int:
        return len(self.jobs) * _samples_held(self.jobs[0]) * _BYTES_PER_SAMPLE


def make_batches(jobs: Iterable[Job], options: Options) -> list[Batch]:
    capacity = options.memory * 2**20 // (_IN_FLIGHT * _BYTES_PER_SAMPLE)
    if options.device.startswith("cpu"):
        capacity = min(capacity, _CPU_BATCH_SAMPLES)
    batches: list[Batch] = []
    for job in sorted(jobs, key=lambda job: (_kind(job), -job.layout.n_samples)):
        if batches and _fits(job, batches[-1].jobs, capacity):
            batches[-1].jobs.append(job)
        else:
            batches.append(Batch([job]))
    # Longest first, so that no core is left alone with a long recording at the end.
    return sorted(batches, key=lambda batch: -batch.jobs[0].layout.seconds)


def _fits(job: Job, jobs: list[Job], capacity: int) -> bool:
    longest = jobs[0].layout
    return (
        _kind(job) == _kind(jobs[0])
        and not is_long(longest.n_samples, longest.sample_rate)
        and longest.n_samples <= _MOST_PADDING * job.layout.n_samples
        and (len(jobs) + 1) * _samples_held(jobs[0]) <= capacity
    )


def _kind(job: Job) -> tuple[int, int]:
    return job.layout.sample_rate, len(job.layout.channels)


def _samples_held(job: Job) -> int:
    n_mics = len(job.layout.channels)
    return n_mics * largest_piece(job.layout.n_samples, job.layout.sample_rate, n_mics)
