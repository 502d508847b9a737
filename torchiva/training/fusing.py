"""The fusion network's examples and loss."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..frontend.denoise.bands import ShortSTFT, as_pairs, product
from ..io.signal import Signal
from ..recording.following import estimates_in
from ..recording.pipeline import Pipeline
from ..recording.talkers.diarization import Diarizer
from ..recording.talkers.direct_sound import BLOCK
from ..recording.talkers.fusion import FusionNetwork, weights_of
from ..recording.talkers.turns import Diarization, Trajectory, Turn, from_trajectories, from_turns
from ..recording.talkers.voices import RATE
from .denoising import ratios_db, saturation
from .linking import labelled_tracklets
from .simulation.conversations import Meeting, converse
from .simulation.corpus import Corpus
from .simulation.scenes import Scene, choose, draw_conditions

_BLOCKS, _FRAMES = 128, 192
_MICS = {2: 0.42, 3: 0.08, 4: 0.38, 6: 0.03, 8: 0.09}
_PAIRS = list(combinations_with_replacement(range(5), 2))


class FusionExample(NamedTuple):
    """One talker's ``maps``, and the ``products`` ``(15, T, B)`` among estimates and truth."""

    maps: Tensor
    products: Tensor


def draw_restless(corpus: Corpus, n_samples: int, rng: np.random.Generator) -> Meeting:
    """Two or three people at an array, in most of which fixed filters fail."""
    n_talkers, n_mics = choose({2: 0.8, 3: 0.2}, rng), choose(_MICS, rng)
    drawn = draw_conditions(corpus, n_talkers, n_mics, n_samples, rng)
    conditions = replace(
        drawn,
        motion="sway",
        snr_db=rng.uniform(*choose({(5, 15): 0.2, (15, 40): 0.8}, rng)),
        takes_turns=n_talkers > n_mics or rng.random() < 0.4,
        spread_db=3.0,
    )
    n_walkers = choose({0: 0.3, 1: 0.45, 2: 0.25}, rng) * (drawn.layout != "measured")
    return Meeting(conditions, n_walkers, rng.choice([0.15, 0.45]) * conditions.takes_turns)


def _diarized(meeting: Meeting, scene: Scene, rng: np.random.Generator) -> Diarization:
    """As by a diariser that seldom errs in its links, or at times by the true turns alone."""
    signal, talkers = Signal.of(scene.mixture.numpy(), RATE), range(len(scene.images))
    paths: list[list[Trajectory]] = [[] for _ in talkers]
    if rng.random() < (0.75 if meeting.conditions.takes_turns else 0.96):
        errors = choose({0: 0.8, 0.25: 0.2}, rng)
        for tracklet, shares in labelled_tracklets(meeting, scene):
            talker = (int(shares.argmax()) + (rng.random() < errors)) % len(paths)
            paths[talker] += [tracklet.path] * bool(shares.sum() > 0.4)
    if all(paths):
        return from_trajectories(paths, signal, Diarizer.shortest_pause)
    turns = [Turn(str(talker), start, end) for talker, start, end in scene.script]
    return from_turns(turns, [*map(str, talkers)], signal)


@torch.no_grad()
def draw_fusion(corpus: Corpus, count: int, rng: np.random.Generator) -> list[FusionExample]:
    examples: list[FusionExample] = []
    for _ in range(count):
        meeting = draw_restless(corpus, _BLOCKS * BLOCK, rng)
        scene = converse(meeting, corpus, rng)
        found, noise = _diarized(meeting, scene, rng), choose({"remove": 0.85, "keep": 0.15}, rng)
        off: Any = dict.fromkeys(("aligner", "channel_check", "tone_finder", "follower", "check"))
        fixed = Pipeline(
            n_src="auto", ref_mic=0, noise=noise, diarizer=lambda *_, f=found: f, **off
        )
        tracks = fixed._run(scene.mixture, RATE, None).tracks
        estimates, level = estimates_in(scene.mixture, 0, tracks, found, 0, RATE)
        parts = [*estimates.spectra, as_pairs(ShortSTFT(RATE)(scene.images / level))]
        products = torch.stack([product(parts[i], parts[j]) for i, j in _PAIRS], 1)
        examples += map(FusionExample, estimates.maps.half(), products)
    return examples


def batch_of(pool: list[FusionExample], count: int, rng: np.random.Generator) -> FusionExample:
    """Excerpts of 6 s, stacked so that the items come before the frames."""
    maps, products = [], []
    for index in rng.integers(len(pool), size=count):
        start = int(rng.integers(len(pool[index].maps) - _FRAMES))
        maps.append(pool[index].maps[start : start + _FRAMES])
        products.append(pool[index].products[:, start : start + _FRAMES])
    return FusionExample(torch.stack(maps).float(), torch.stack(products, 1))


def errors_db(products: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`ratios_db` for the estimates' ``weights``."""
    terms = [*weights, -1]
    error: Any = sum(
        (1 + (i != j)) * terms[i] * terms[j] * part
        for (i, j), part in zip(_PAIRS, products, strict=True)
    )
    return ratios_db(error, products[-1] + 0.01 * products[_PAIRS.index((1, 1))] + 1e-12)


class FusionObjective(nn.Module):
    """The error of the fused talker."""

    def __init__(self, network: FusionNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: FusionExample) -> Tensor:
        maps, products = (part.to(self.network.head.bias.device) for part in batch)
        logits = self.network(maps).float()
        overall, by_band = errors_db(products, weights_of(logits))
        return (overall + 0.3 * by_band).mean() + saturation(logits)
