"""Conversations in which it is hard to tell who is there."""

from dataclasses import replace

import numpy as np

from .conversations import Meeting
from .corpus import Corpus
from .scenes import choose, draw_conditions
from .vocal import MANNERS

SHARED = {"shared-microphone": "close", "shared-channel": "call"}
INTRUSIONS = ("music", "applause", "wind", "thumps")
KINDS = (*SHARED, "own-microphones", "gain-control", *INTRUSIONS, *MANNERS)


def draw_awkward(kind: str, corpus: Corpus, n_samples: int, rng: np.random.Generator) -> Meeting:
    """People who take turns, in one of the ``KINDS`` of recording."""
    n_talkers = choose({2: 3, 3: 1}, rng)
    layout = choose({"array": 0.65, "close": 0.25, "call": 0.1}, rng)
    if kind in ("own-microphones", "gain-control"):
        layout = choose({"close": 0.6, "call": 0.4 * (kind != "gain-control")}, rng)
    layout = SHARED.get(kind, layout)
    n_mics = choose({2: 3, 4: 1}, rng) if layout == "array" else n_talkers
    guests = (int(rng.integers(n_mics)),) * choose({1: 3, 2: 2}, rng) * (kind in SHARED)
    conditions = replace(
        draw_conditions(corpus, n_talkers + len(guests), n_mics, n_samples, rng),
        layout=layout,
        snr_db=rng.uniform(15, 45),
        motion="fixed" if layout == "call" else choose({"fixed": 1, "sway": 1}, rng),
        takes_turns=True,
        fault="gain" if kind == "gain-control" else None,
    )
    return Meeting(
        conditions,
        guests=guests,
        intrusion=kind if kind in INTRUSIONS else None,
        manner=kind if kind in MANNERS else None,
    )
