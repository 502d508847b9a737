"""Joins the segments' tracks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ..base.checks import NonNegativeFields
from ..frontend.framing import block_samples, in_blocks
from ..io.signal import Signal
from ..linalg import best_match
from .segments import Segment


@dataclass(frozen=True)
class Stitcher(NonNegativeFields):
    """Cross-fades each segment into the next.

    Args:
        fade: In seconds.
        turn_fade: The same for tracks that follow turns, whose segments end between words.
    """

    fade: float = 0.512
    turn_fade: float = 0.064

    def _fade_blocks(self, sample_rate: float, follows_turns: bool) -> int:
        return in_blocks(self.turn_fade if follows_turns else self.fade, sample_rate)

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


def continued(
    results: Iterator[tuple[Segment, np.ndarray]], spare: list[int], block: int
) -> Iterator[tuple[Segment, np.ndarray]]:
    """Orders the outputs that have no known talker, by where the chunks overlap."""
    tail = None
    for segment, sources in results:
        first = segment.spans[-1][0]
        if tail is not None and len(spare) > 1:
            head = sources[spare, : (segment.start - first) * block][:, -tail.shape[1] :]
            scores = tail[:, -head.shape[1] :].astype(float) @ head.T
            order = best_match(torch.from_numpy(scores / (np.abs(scores).max() + 1e-300)))
            sources[spare] = sources[spare][order.argmax(-1).numpy()]
        tail = sources[spare, : (segment.stop - first) * block]
        yield segment, sources
