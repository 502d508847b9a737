"""Runs of blocks as spans of time."""

import numpy as np

from ..base.runs import runs
from ..frontend.framing import block_samples
from ..io.signal import Signal

Span = tuple[float, float]


def spans_in_seconds(mask: np.ndarray, signal: Signal, delay: float = 0.0) -> list[Span]:
    """The start and the end of each run of the blocks of ``signal``, ``delay`` seconds later."""
    seconds = runs(mask) * block_samples(signal.sample_rate) / signal.sample_rate
    return [(a, b) for a, b in (seconds.clip(max=signal.seconds) + delay).round(3).tolist()]
