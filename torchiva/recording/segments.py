"""Cuts a recording into segments that are separated one by one.

Times are in the blocks of the diarisation. A segment is separated together with excerpts of its
talkers speaking alone, so that one who says little in it is still modelled well.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..base.checks import NonNegativeFields
from ..base.runs import runs, widened
from ..frontend.framing import block_samples, in_blocks
from ..io.signal import Signal
from .liveness import Stretch
from .talkers.turns import Diarization

# Read before and after a segment, because the results at the very edges are poor.
_LEAD_BLOCKS, _TRAIL_BLOCKS = 8, 4
TURN_MARGINS = 3, 6
_LEAST_BLOCKS = 64  # Where a channel fails for a moment, more is read around it.
_SHORTEST_EXCERPT, _MOST_EXCERPTS = 4, 6
_MOST_BACKING_UP = 8
_SELDOM = 0.05
_WITH_EXCERPTS = 1.3
WHOLE_SECONDS = 30.0


@dataclass(frozen=True)
class Segment:
    """The blocks from ``start`` to ``stop``, in which the ``rows`` of the results are wanted.

    ``spans`` are what is read for it: the excerpts, and lastly itself with its margins. ``mics``
    are the channels that are alive in all of those.
    """

    start: int
    stop: int
    rows: list[int]
    spans: list[tuple[int, int]]
    mics: list[int] = field(default_factory=list)

    @property
    def blocks(self) -> np.ndarray:
        return np.concatenate([np.arange(*span) for span in self.spans])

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


@dataclass(frozen=True)
class Segmenter(NonNegativeFields):
    """Cuts a recording into segments, which bounds the memory and follows slow changes.

    Args:
        whole_seconds: Up to this length, tracks that follow no turns are separated in one piece.
        chunk_seconds: Their segments in a longer recording.
        excerpt_seconds: How much of each talker alone such a segment is given.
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
        rate, first, last, most = signal.sample_rate, stretch.start, stretch.stop, len(stretch.mics)
        excerpts, lead = Excerpts(active & stretch.usable), max(_LEAD_BLOCKS, 2 * fade)
        if not follows_turns or most == 1:
            wanted, block = in_blocks(self.excerpt_seconds, rate), block_samples(rate)
            part = signal.between(first * block, min(last * block, signal.n_samples))
            for start, stop in pairwise([*(first + at for at in self._chunk_starts(part)), last]):
                rows = [*range(len(active) * (most > 1))]
                yield excerpts.segment(start, stop, rows, wanted, lead, stretch)
            return
        longest = max(in_blocks(self._longest(most, rate), rate), 1)
        allowed = _at_most(active[:, first:last], most)
        for start, stop, rows in spans_of_few_talkers(allowed, most, longest):
            wanted = longest // (len(rows) + 1 + (len(rows) > 2))
            yield excerpts.segment(first + start, first + stop, rows, wanted, lead, stretch)

    def _chunk_starts(self, signal: Signal) -> list[int]:
        block = block_samples(signal.sample_rate)
        return sorted({start // block for start, _ in signal.spans(max(self.chunk_seconds, 0.1))})

    def _samples_held(self, n_channels: int, sample_rate: float, follows_turns: bool) -> int:
        """About the most of each channel that is separated at once."""
        if follows_turns:
            return round(_WITH_EXCERPTS * self._longest(n_channels, sample_rate) * sample_rate)
        seconds = self.chunk_seconds + 2 + (n_channels - 1) * self.excerpt_seconds
        return round(seconds * sample_rate)

    def _longest(self, n_channels: int, sample_rate: float) -> float:
        """The seconds in a segment of tracks that follow turns."""
        fitting = self.most_samples / (n_channels * sample_rate)
        return min(max(fitting, self.turn_seconds / 3), self.turn_seconds)


UNCUT = Segmenter(math.inf, math.inf, 0, 1e9, math.inf)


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
        ahead = active[:, start : start + -(-left // -(-left // longest))]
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


def shared_out(found: Diarization, n_src: int, starts: list[int]) -> np.ndarray:
    """The presence of each output's talkers, ``(n_src, blocks)``.

    Where there are more places than outputs, those share one that are seldom heard in the same
    chunk and lie near each other, as a talker's places before and after a move do.
    """
    n_places, n_blocks = found.presence.shape
    outputs = np.zeros((n_src, n_blocks), np.uint8)
    talk = np.add.reduceat(found.presence > 0, starts, axis=1, dtype=np.int16)
    members: list[list[int]] = []
    # The outputs go to the first that are heard at length.
    for place in np.argsort((talk > talk.max(initial=0) / 8).argmax(1), kind="stable").tolist():
        clashes = [
            np.minimum(talk[place], talk[m].sum(0)).sum() / talk[place].sum() for m in members
        ]
        if len(members) < n_src and (n_places <= n_src or min(clashes, default=1) > _SELDOM):
            members.append([])
            output = len(members) - 1
        else:
            nearness = [found.likeness[place, m].max() for m in members]
            output = int(np.argmin(np.array(clashes) - 0.3 * np.array(nearness)))
        members[output].append(place)
        np.maximum(outputs[output], found.presence[place], out=outputs[output])
    return outputs
