"""Cuts a recording into segments that are separated one by one.

Times are in the blocks of the diarisation. A segment is separated together with excerpts of its
talkers speaking alone, so that one who says little in it is still modelled well. A blind one
overlaps the one before.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..base.checks import NonNegativeFields
from ..base.names import public
from ..base.runs import runs, widened
from ..frontend.framing import WHOLE_SECONDS, block_samples, in_blocks
from ..io.signal import Signal
from .liveness import Stretch

TURN_MARGINS = 3, 6  # Before and after a turn, for its soft start and its reverberation.
_LEAD_BLOCKS, _TRAIL_BLOCKS = 8, 4  # Results at the very edges are poor, so more is read.
_LEAST_BLOCKS = 64  # Where a channel fails for a moment, more is read around it.
_SHORTEST_EXCERPT, _MOST_EXCERPTS = 4, 6  # Each joint spoils some frames.
_MOST_BACKING_UP = 8  # How far a cut moves into the pause before a new talker.
_WITH_EXCERPTS = 1.3  # About what they add to a segment's length.

Blocks = tuple[int, int]


@dataclass(frozen=True)
class Segment:
    """The blocks from ``start`` to ``stop``, in which the ``rows`` of the results are wanted.

    ``spans`` are what is read for it: the excerpts, and lastly itself with its margins. ``mics``
    are the channels that are alive in all of those.
    """

    start: int
    stop: int
    rows: list[int]
    spans: list[Blocks]
    mics: list[int] = field(default_factory=list)

    @property
    def blocks(self) -> np.ndarray:
        return np.concatenate([np.arange(*span) for span in self.spans])

    @property
    def n_excerpt_blocks(self) -> int:
        """How many of `blocks` come before the segment's own span."""
        return sum(stop - start for start, stop in self.spans[:-1])

    def read(self, signal: Signal) -> np.ndarray:
        """``(mics, samples)``, with short fades at the joints."""
        block = block_samples(signal.sample_rate)
        signal = signal.channels(self.mics) if self.mics else signal
        pieces = [np.array(signal.read(a * block, b * block)) for a, b in self.spans]
        ramp = np.linspace(0, 1, block // 2, dtype=np.float32)
        for piece in pieces[:-1]:
            piece[:, : len(ramp)] *= ramp
            piece[:, -len(ramp) :] *= ramp[::-1]
        return np.concatenate(pieces, axis=1)


def padded(
    arrays: Sequence[np.ndarray], device: torch.device, least: int
) -> tuple[Tensor, Tensor | None]:
    """A float32 batch of ``(rows, length)``, and their lengths from ``least`` up if they differ."""
    sizes = [max(array.shape[1], least) for array in arrays]
    batch = np.zeros((len(arrays), len(arrays[0]), max(sizes)), np.float32)
    for row, array in zip(batch, arrays, strict=True):
        row[:, : array.shape[1]] = array
    lengths = torch.tensor(sizes, device=device) if len(set(sizes)) > 1 else None
    return torch.from_numpy(batch).to(device), lengths


@public("torchiva.steps")
@dataclass(frozen=True)
class Segmenter(NonNegativeFields):
    """Cuts a recording into segments, which bounds the memory and follows slow changes.

    Args:
        whole_seconds: Up to this length, blind sources are separated in one piece.
        chunk_seconds: Their segments in a longer recording.
        excerpt_seconds: How far such a segment overlaps the one before, to be matched with it.
        turn_seconds: The longest segment of tracks that follow turns. Longer ones separate better.
        most_samples: Of all channels in such a segment, down to a third of that length.
    """

    whole_seconds: float = WHOLE_SECONDS
    chunk_seconds: float = 12.0
    excerpt_seconds: float = 2.5
    turn_seconds: float = 30.0
    most_samples: float = 4e6

    def __call__(
        self, active: np.ndarray, signal: Signal, follows_turns: bool, fade: int, stretch: Stretch
    ) -> Iterator[Segment]:
        """For tracks that are ``active`` ``(tracks, blocks)``, and joined over ``fade`` blocks.

        The segments cover the ``stretch`` in which the same channels are alive.
        """
        rate, first, n_mics = signal.sample_rate, stretch.start, len(stretch.mics)
        lead = max(_LEAD_BLOCKS, 2 * fade)
        if follows_turns and n_mics > 1:
            excerpts = Excerpts(active & stretch.usable)
            longest = max(in_blocks(_turn_seconds(self, n_mics, rate), rate), 1)
            allowed = _at_most(active[:, first : stretch.stop], n_mics)
            for start, stop, rows in spans_of_few_talkers(allowed, n_mics, longest):
                wanted = longest // (len(rows) + 1 + (len(rows) > 2))
                yield excerpts.segment(first + start, first + stop, rows, wanted, lead, stretch)
            return
        size, chunk = stretch.stop - first, max(in_blocks(self.chunk_seconds, rate), 1)
        count = 1 if signal.seconds <= self.whole_seconds else math.ceil(size / chunk)
        overlap = max(in_blocks(self.excerpt_seconds, rate), lead)
        for start, stop in pairwise(first + k * size // count for k in range(count + 1)):
            if n_mics == 1:  # A fade into it would only give up separated sound.
                yield Segment(start, stop, [], [(start, stop)], stretch.mics)
            else:
                spans = _chunk(start, stop, overlap, chunk // 2, stretch)
                yield Segment(start, stop, [*range(len(active))], spans, stretch.mics)


UNCUT = Segmenter(math.inf, math.inf, 0, 1e9, math.inf)


def samples_held(segmenter: Segmenter, n_channels: int, sample_rate: float, blind: bool) -> int:
    """About the most of each channel that is separated at once, in a long recording."""
    if blind:
        return round((segmenter.chunk_seconds + 2 * segmenter.excerpt_seconds) * sample_rate)
    return round(_WITH_EXCERPTS * _turn_seconds(segmenter, n_channels, sample_rate) * sample_rate)


def _turn_seconds(segmenter: Segmenter, n_channels: int, sample_rate: float) -> float:
    fitting = segmenter.most_samples / (n_channels * sample_rate)
    return min(max(fitting, segmenter.turn_seconds / 3), segmenter.turn_seconds)


def _chunk(start: int, stop: int, overlap: int, least: int, stretch: Stretch) -> list[Blocks]:
    """The spans of a blind segment. Where a channel drops out, they reach across the gap."""
    usable, spare = np.flatnonzero(stretch.usable), max(least - (stop - start), 0)
    first, last = np.searchsorted(usable, [start, stop])
    trail = overlap if stop == stretch.stop else _TRAIL_BLOCKS
    blocks = usable[max(first - overlap - spare, 0) : last + trail + spare]
    parts = np.split(blocks, np.flatnonzero(np.diff(blocks) > 1) + 1)
    spans = [(int(part[0]), int(part[-1]) + 1) for part in parts]
    own = next(span for span in spans if span[1] > start)
    spans.remove(own)
    return [*spans, (min(own[0], max(start - 1, 0)), own[1])]  # One block for the cross-fade.


class Excerpts:
    """Knows where each row of ``active`` ``(rows, blocks)`` is heard alone."""

    def __init__(self, active: np.ndarray) -> None:
        self._active, self._runs = active, []
        alone = active.sum(0, dtype=np.uint8) == 1
        for row in active:
            found = runs(row & alone)
            self._runs.append(found[found[:, 1] - found[:, 0] >= _SHORTEST_EXCERPT])

    def segment(
        self, start: int, stop: int, rows: list[int], wanted: int, lead: int, stretch: Stretch
    ) -> Segment:
        """With the nearest excerpts that bring each of ``rows`` up to ``wanted`` blocks."""
        first, last = stretch.bounds
        spare = max(_LEAST_BLOCKS - (stretch.stop - stretch.start), 0) * bool(rows)
        own = max(start - lead - spare, first), min(stop + _TRAIL_BLOCKS + spare, last)
        heard = self._active[:, start:stop]
        # Speech under another's teaches less.
        amounts = (heard / np.maximum(heard.sum(0), 1)).sum(1)
        spans = [span for row in rows for span in self.near(row, own, wanted - int(amounts[row]))]
        return Segment(start, stop, rows, [*sorted(spans), own], stretch.mics)

    def near(self, row: int, span: Blocks, wanted: int) -> list[Blocks]:
        """About ``wanted`` blocks of ``row`` alone, outside ``span`` and as near as can be."""
        place = int(np.searchsorted(self._runs[row][:, 0], span[0]))
        reach = _MOST_EXCERPTS + (span[1] - span[0]) // _SHORTEST_EXCERPT
        choices = []
        for start, stop in self._runs[row][max(place - _MOST_EXCERPTS, 0) : place + reach].tolist():
            choices.append((max(span[0] - stop, 0), start, min(stop, span[0])))
            choices.append((max(start - span[1], 0), max(start, span[1]), stop))
        found: list[Blocks] = []
        for _, start, stop in sorted(choices):
            size = min(stop - start, wanted)
            if size >= _SHORTEST_EXCERPT and len(found) < _MOST_EXCERPTS:
                found.append((start, start + size) if start >= span[1] else (stop - size, stop))
                wanted -= size
        return found

    def energy_shares(self, signal: Signal) -> np.ndarray:
        """Each talker's share of each microphone's energy, ``(rows, mics)``."""
        powers = np.full((len(self._active), signal.n_channels), 1e-30)
        for row, power in enumerate(powers):
            if spans := self.near(row, (0, 0), 300):
                power += Segment(0, 0, [], spans).read(signal).var(1, dtype=float)
        return powers / powers.sum(0)


def spans_of_few_talkers(
    active: np.ndarray, most_talkers: int, longest: int
) -> Iterator[tuple[int, int, list[int]]]:
    """Spans that cover ``active`` ``(talkers, blocks)``, each with the talkers heard in it.

    No block may have more than ``most_talkers``, and then no span has.
    """
    start, n_blocks = 0, active.shape[1]
    while start < n_blocks:
        left = n_blocks - start
        n_equal_parts = math.ceil(left / longest)
        ahead = active[:, start : start + math.ceil(left / n_equal_parts)]
        size = ahead.shape[1]
        counts = np.logical_or.accumulate(ahead, axis=1).sum(0)
        if (silence := int((counts == 0).sum())) > 2 * _LEAD_BLOCKS or silence == size:
            size = silence
        elif counts[-1] > most_talkers:
            size = int((counts <= most_talkers).sum())
            # Midway between the one who stops and the one who starts, not at a word's edge.
            leaving = ahead[~ahead[:, size], :size].sum(0) > 0
            size -= min(int(leaving[::-1].argmax()) // 2, _MOST_BACKING_UP)
        yield start, start + size, np.flatnonzero(ahead[:, :size].any(1)).tolist()
        start += size


def _at_most(active: np.ndarray, most: int) -> np.ndarray:
    """Whose tracks are open in each block, but no more than ``most``: margins go first."""
    wanted = widened(active, *TURN_MARGINS)
    crowded = wanted.sum(0, dtype=np.uint16) > most
    wanted[:, crowded] = active[:, crowded]
    counts = wanted.sum(0, dtype=np.uint16)
    turns = [(b - a, k, a, b) for k, row in enumerate(active) for a, b in runs(row).tolist()]
    for _, talker, start, stop in sorted(turns):
        excess = counts[start:stop] > most
        wanted[talker, start:stop] &= ~excess
        counts[start:stop] -= excess
    return wanted
