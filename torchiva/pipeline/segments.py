"""Cuts a recording into segments that are separated one by one, and joins the results.

Times are in the blocks of the diarisation. A segment is separated together with excerpts of its
talkers speaking alone, so that one who says little in it is still modelled well.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..audio.signal import Signal
from ..talkers.diarization import runs

# Read before and after a segment, because the results at the very edges are poor.
LEAD_BLOCKS, TRAIL_BLOCKS = 8, 4
_SHORTEST_EXCERPT, _MOST_EXCERPTS = 4, 6
_MOST_BACKING_UP = 8


@dataclass(frozen=True)
class Chunk:
    """``mixture`` (mics, samples) and ``sources`` (sources, samples), from sample ``start`` on."""

    start: int
    mixture: np.ndarray
    sources: np.ndarray


@dataclass(frozen=True)
class Segment:
    """The blocks from ``start`` to ``stop``, in which the ``rows`` of the results are wanted.

    ``spans`` are what is read for it: the excerpts, and lastly itself with its margins.
    """

    start: int
    stop: int
    rows: list[int]
    spans: list[tuple[int, int]]

    @property
    def blocks(self) -> np.ndarray:
        return np.concatenate([np.arange(*span) for span in self.spans])

    def read(self, signal: Signal, block: int) -> np.ndarray:
        """``(mics, samples)``, with short fades at the joints."""
        pieces = [np.array(signal.read(a * block, b * block)) for a, b in self.spans]
        ramp = np.linspace(0, 1, block // 2, dtype=np.float32)
        for piece in pieces[:-1]:
            piece[:, : len(ramp)] *= ramp
            piece[:, -len(ramp) :] *= ramp[::-1]
        return np.concatenate(pieces, axis=1)


class Excerpts:
    """Knows where each row of ``active`` ``(rows, blocks)`` is heard alone."""

    def __init__(self, active: np.ndarray) -> None:
        self._active, self._runs = active, []
        alone = active.sum(0, dtype=np.uint8) == 1
        for row in active:
            found = runs(row & alone)
            self._runs.append(found[found[:, 1] - found[:, 0] >= _SHORTEST_EXCERPT])

    def segment(self, start: int, stop: int, rows: list[int], wanted: int, lead: int) -> Segment:
        """With the nearest excerpts that bring each of ``rows`` up to ``wanted`` blocks."""
        own = (max(start - lead, 0), min(stop + TRAIL_BLOCKS, self._active.shape[1]))
        heard = self._active[:, start:stop]
        # Speech under another's teaches less.
        amounts = (heard / np.maximum(heard.sum(0), 1)).sum(1)
        spans = [span for row in rows for span in self.near(row, own, wanted - int(amounts[row]))]
        return Segment(start, stop, rows, [*sorted(spans), own])

    def near(self, row: int, span: tuple[int, int], wanted: int) -> list[tuple[int, int]]:
        """About ``wanted`` blocks of ``row`` alone, outside ``span`` and as near as can be."""
        place = int(np.searchsorted(self._runs[row][:, 0], span[0]))
        reach = _MOST_EXCERPTS + (span[1] - span[0]) // _SHORTEST_EXCERPT
        choices = []
        for start, stop in self._runs[row][max(place - _MOST_EXCERPTS, 0) : place + reach].tolist():
            choices.append((max(span[0] - stop, 0), start, min(stop, span[0])))
            choices.append((max(start - span[1], 0), max(start, span[1]), stop))
        found: list[tuple[int, int]] = []
        for _, start, stop in sorted(choices):
            size = min(stop - start, wanted)
            if size >= _SHORTEST_EXCERPT and len(found) < _MOST_EXCERPTS:
                found.append((start, start + size) if start >= span[1] else (stop - size, stop))
                wanted -= size
        return found


def spans_of_few_talkers(
    active: np.ndarray, most_talkers: int, longest: int
) -> Iterator[tuple[int, int, list[int]]]:
    """Spans that cover ``active`` ``(talkers, blocks)``, each with the talkers heard in it.

    No block may have more than ``most_talkers``, and then no span has.
    """
    start, n_blocks = 0, active.shape[1]
    while start < n_blocks:
        left = n_blocks - start
        ahead = active[:, start : start + -(-left // -(-left // longest))]
        size = ahead.shape[1]
        counts = np.logical_or.accumulate(ahead, axis=1).sum(0)
        if (silence := int((counts == 0).sum())) > 2 * LEAD_BLOCKS or silence == size:
            size = silence
        elif counts[-1] > most_talkers:
            size = int((counts <= most_talkers).sum())
            # Midway between the one who stops and the one who starts, not at a word's edge.
            leaving = ahead[~ahead[:, size], :size].sum(0) > 0
            size -= min(int(leaving[::-1].argmax()) // 2, _MOST_BACKING_UP)
        yield start, start + size, np.flatnonzero(ahead[:, :size].any(1)).tolist()
        start += size


def cross_faded(
    results: Iterable[tuple[Segment, np.ndarray]], signal: Signal, block: int, fade: int
) -> Iterator[Chunk]:
    """Consecutive chunks from the sources over each segment's last span. ``fade`` is in blocks."""
    rise = np.sin(np.linspace(0, np.pi / 2, fade * block, dtype=np.float32)) ** 2
    position, tail = 0, None
    for segment, sources in results:
        first = segment.spans[-1][0] * block
        end = min(segment.stop * block, signal.n_samples)
        sources = sources[:, position - first : end - first]
        if tail is not None:
            sources[:, : len(rise)] = rise * sources[:, : len(rise)] + (1 - rise) * tail
        if end < signal.n_samples:
            sources, tail = sources[:, : -len(rise)], sources[:, -len(rise) :]
        if sources.shape[1]:
            yield Chunk(position, signal.read(position, position + sources.shape[1]), sources)
        position += sources.shape[1]


def energy_shares(
    signal: Signal, excerpts: Excerpts, rows: Sequence[int], block: int
) -> np.ndarray:
    """Each talker's share of each microphone's energy, ``(rows, mics)``, from their excerpts."""
    powers = np.full((len(rows), signal.n_channels), 1e-30)
    for power, row in zip(powers, rows, strict=True):
        if spans := excerpts.near(row, (0, 0), 300):
            power += Segment(0, 0, [], spans).read(signal, block).var(1, dtype=float)
    return powers / powers.sum(0)


def padded(arrays: Sequence[np.ndarray], device: torch.device) -> Tensor:
    """A float32 batch of ``(rows, length)`` arrays of any lengths."""
    batch = np.zeros((len(arrays), len(arrays[0]), max(a.shape[1] for a in arrays)), np.float32)
    for row, array in zip(batch, arrays, strict=True):
        row[:, : array.shape[1]] = array
    return torch.from_numpy(batch).to(device)
