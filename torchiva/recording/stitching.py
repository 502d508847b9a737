"""Joins the segments' tracks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..base.checks import NonNegativeFields
from ..base.names import public
from ..frontend.framing import block_samples
from ..io.signal import Signal
from .segments import Segment


@public("torchiva.steps")
@dataclass(frozen=True)
class Stitcher(NonNegativeFields):
    """Cross-fades each segment into the next.

    Args:
        fade: In seconds.
        turn_fade: The same for tracks that follow turns, whose segments end between words.
    """

    fade: float = 0.512
    turn_fade: float = 0.064

    def __call__(
        self, results: Iterable[tuple[Segment, np.ndarray]], signal: Signal, fade: int
    ) -> Iterator[np.ndarray]:
        """Consecutive ``(tracks, samples)``, from the tracks over each segment's last span."""
        block, position, tail = block_samples(signal.sample_rate), 0, np.zeros((1, 0))
        for segment, tracks in results:
            first, end = segment.spans[-1][0] * block, min(segment.stop * block, signal.n_samples)
            if first > position:  # A channel that it needs has only just come alive.
                yield tail[:, : first - position]
                position, tail = first, tail[:, first - position :]
            tracks, size = tracks[:, position - first : end - first], tail.shape[1]
            rise = np.sin(np.linspace(0, np.pi / 2, size, dtype=np.float32)) ** 2
            tracks[:, :size] = rise * tracks[:, :size] + (1 - rise) * tail
            size = max(tracks.shape[1] - fade * block * (end < signal.n_samples), 0)
            yield tracks[:, :size]
            position, tail = position + size, tracks[:, size:]
