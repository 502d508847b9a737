"""Finds who spoke when in a recording whose channels come and go.

A channel that falls silent would move every talker, as far as a diariser can tell. So each set of
channels is diarised where it is alive, and the talkers are matched where two sets both are.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.runs import bridged
from ..frontend.framing import block_samples, in_blocks
from ..io.signal import Signal
from .liveness import all_alive
from .talkers.diarization import Diarizer
from .talkers.turns import Diarization, matching_talkers

_BRIEF_SECONDS = 1.0  # A turn goes on through so short a dropout.
_NEGLIGIBLE_SHARE = 0.02  # A channel that is out for this share of the time still counts.


def channel_sets(
    alive: np.ndarray, sample_rate: float, is_own: bool
) -> Iterator[tuple[list[int], np.ndarray]]:
    """The channels to diarise in turn, each with their blocks, until all blocks are covered."""
    brief = in_blocks(_BRIEF_SECONDS, sample_rate)
    alive = np.array([bridged(np.r_[True, row, True], brief)[1:-1] for row in alive])
    lasting = np.flatnonzero(alive.mean(1) >= 1 - _NEGLIGIBLE_SHARE).tolist()
    # Some of an array's channels hear everybody, but a talker's own microphone may alone hear them.
    if len(lasting) >= (len(alive) if is_own else 2):
        yield lasting, np.ones(alive.shape[1], bool)
        return
    sets = [np.flatnonzero(column).tolist() for column in np.unique(alive.T, axis=0)]
    left = np.ones(alive.shape[1], bool)

    def rank(mics: list[int]) -> tuple[int, int]:
        return len(mics) if is_own else min(len(mics), 2), int(all_alive(alive, mics).sum())

    for mics in sorted(filter(None, sets), key=rank, reverse=True):
        if (left & (usable := all_alive(alive, mics))).sum() >= min(brief, left.sum()) > 0:
            left = left & ~usable
            yield mics, usable


def only_in(signal: Signal, mics: list[int], usable: np.ndarray) -> Signal:
    """Those channels, silent outside the ``usable`` blocks. A lone one is given twice."""
    signal = signal.channels(mics if len(mics) > 1 else 2 * mics)
    block = block_samples(signal.sample_rate)
    if usable.all():
        return signal
    return replace(signal, source=lambda a, b: signal.read(a, b) * usable[np.arange(a, b) // block])


def completed(
    found: Diarization,
    diarizer: Diarizer,
    signal: Signal,
    sets: list[tuple[list[int], np.ndarray]],
    count: tuple[int, int] | None,
) -> Diarization:
    """What was ``found`` with the first of the ``sets``, and what the others add."""
    done = sets[0][1]
    for mics, usable in sets[1:]:
        fewest, most = 1, count[1] if count else diarizer.most_talkers
        if len(mics) == 1 and len(found.presence):  # Voices alone are too unsure to count by.
            fewest = most = len(found.presence)
        more = diarizer(only_in(signal, mics, usable), (fewest, most)).presence
        found, done = _extended(found, done, more, usable, most), done | usable
    return found


def _extended(
    found: Diarization, done: np.ndarray, more: np.ndarray, usable: np.ndarray, most: int
) -> Diarization:
    """``found``, which holds in the blocks ``done``, with ``more`` presence in the ``usable``.

    New talkers are added up to ``most`` in all.
    """
    shared, new = done & usable, usable & ~done
    matches = matching_talkers(more[:, shared] > 0, found.presence[:, shared] > 0)
    presence = [*found.presence.copy()]
    for talker, row in enumerate(more):
        if not row[new].any():
            continue
        if talker not in matches and len(presence) < max(most, 1):
            matches[talker] = len(presence)
            presence.append(np.zeros_like(row))
        overlaps = [(shared & (row > 0) & (other > 0)).sum() for other in presence]
        own = presence[matches.get(talker, int(np.argmax(overlaps)))]
        np.maximum(own, row * new, out=own)
    added = len(presence) - len(found.presence)
    return Diarization(
        np.array(presence, np.uint8).reshape(-1, len(done)),
        [*found.paths, *[[]] * added],
        found.findings,
    )
