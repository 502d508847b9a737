"""The fusion network's examples and loss."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...frontend.denoise.bands import ShortSTFT, as_pairs, product
from ...io.signal import Signal
from ...training.denoising import gains_loss, ratios_db
from ...training.simulation.conversations import Meeting, converse
from ...training.simulation.corpus import Corpus
from ...training.simulation.scenes import Scene, choose, draw_conditions
from ...training.task import Task
from ..following import estimates_in
from ..talkers.diarization import Diarizer
from ..talkers.direct_sound import BLOCK
from ..talkers.fusion import FUSION_FILE, weights_of
from ..talkers.turns import Diarization, Trajectory, Turn, from_trajectories, from_turns
from ..talkers.voices import RATE
from .linking import labelled_tracklets
from .tracks import tracks_of

_BLOCKS, _FRAMES = 128, 192
_MICS = {2: 0.42, 3: 0.08, 4: 0.38, 6: 0.03, 8: 0.09}
_PAIRS = list(combinations_with_replacement(range(5), 2))


class FusionExample(NamedTuple):
    """One talker's ``maps``, and the ``products`` ``(15, T, B)`` among estimates and truth."""

    maps: Tensor
    products: Tensor


def _draw_restless(corpus: Corpus, n_samples: int, rng: np.random.Generator) -> Meeting:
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
            if shares.sum() > 0.4:
                paths[talker].append(tracklet.path)
    if all(paths):
        return from_trajectories(paths, signal, Diarizer.shortest_pause)
    turns = [Turn(str(talker), start, end) for talker, start, end in scene.script]
    return from_turns(turns, [*map(str, talkers)], signal)


@torch.no_grad()
def _draw_examples(corpus: Corpus, rng: np.random.Generator) -> list[FusionExample]:
    """One for each talker of a scene."""
    meeting = _draw_restless(corpus, _BLOCKS * BLOCK, rng)
    scene = converse(meeting, corpus, rng)
    found = _diarized(meeting, scene, rng)
    noise = choose({"remove": 0.85, "keep": 0.15}, rng)
    tracks = tracks_of(
        scene, None, n_src="auto", noise=noise, diarizer=lambda *_: found, follower=None
    )
    estimates, level = estimates_in(scene.mixture, 0, tracks, found, 0, RATE)
    parts = [*estimates.spectra, as_pairs(ShortSTFT(RATE)(scene.images / level))]
    products = torch.stack([product(parts[i], parts[j]) for i, j in _PAIRS], 1)
    return list(map(FusionExample, estimates.maps.half(), products))


def errors_db(products: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`ratios_db` for the estimates' ``weights``."""
    terms = [*weights, -1]
    error: Any = sum(
        (1 + (i != j)) * terms[i] * terms[j] * part
        for (i, j), part in zip(_PAIRS, products, strict=True)
    )
    return ratios_db(error, products[-1] + 0.01 * products[_PAIRS.index((1, 1))] + 1e-12)


class FusionTask(Task):
    file = FUSION_FILE
    scenes_per_round = 3
    rounds_behind = 240

    def draw(self, corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> list[FusionExample]:
        return [example for _ in range(n_scenes) for example in _draw_examples(corpus, rng)]

    def batch(self, pool: list[FusionExample], rng: np.random.Generator) -> FusionExample:
        """Excerpts of 6 s, stacked so that the items come before the frames."""
        maps, products = [], []
        for index in rng.integers(len(pool), size=self.settings.talkers_per_step):
            start = int(rng.integers(len(pool[index].maps) - _FRAMES))
            maps.append(pool[index].maps[start : start + _FRAMES])
            products.append(pool[index].products[:, start : start + _FRAMES])
        return FusionExample(torch.stack(maps).float(), torch.stack(products, 1))

    def loss(self, batch: FusionExample) -> Tensor:
        """The error of the fused talker."""
        logits = self.model(batch.maps).float()
        return gains_loss(errors_db(batch.products, weights_of(logits)), logits)

    def report(self) -> str:
        gains = []
        for example in self.validation:
            maps, products = (part.to(self.device, torch.float32) for part in example)
            found, fixed = weights_of(self.model(maps[None])), maps.new_tensor([1, 0, 0, 0])
            before, after = (errors_db(products.unsqueeze(1), x)[0] for x in (fixed, found))
            gains.append(float(before - after))
        return f"validation gain {np.mean(gains):.2f} dB over fixed filters"
