"""The denoiser's batches and loss."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from ..frontend.denoise.networks import DENOISER_FILE, Networks
from .examples import Choice, Examples, draw_examples
from .simulation.corpus import Corpus
from .simulation.scenes import Scene, choose
from .task import Task

_FRAMES = {64: 0.08, 192: 0.62, 288: 0.3}
_USUAL_FRAMES = 192
_CHOICES_PER_STEP = 3
# Past this, a sigmoid has no gradient left, and a network that changes nothing never recovers.
_LARGEST_LOGIT = 5.0
_QUALITY_DB = (-10.0, 35.0)


class DenoisingBatch(NamedTuple):
    """``talkers`` are ``(10, items, frames, bands)``."""

    talkers: Tensor
    choices: list[Choice]


class DenoisingTask(Task):
    file = DENOISER_FILE

    @abstractmethod
    def in_turns(self, scene: Scene) -> Tensor:
        """The tracks of a scene whose talkers take turns. No layer gives those."""

    def draw(self, corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> list[Examples]:
        return [draw_examples(corpus, self.in_turns, rng) for _ in range(n_scenes)]

    def batch(self, pool: list[Examples], rng: np.random.Generator) -> DenoisingBatch:
        """A talker is 6 s. Scenes are circular, so an excerpt may wrap."""
        talkers = [talker for scene in pool for talker in scene.talkers]
        choices = [choice for scene in pool for choice in scene.choices]
        n_frames, excerpts = choose(_FRAMES, rng), []
        n_excerpts = math.ceil(self.settings.talkers_per_step * _USUAL_FRAMES / n_frames)
        for index in rng.integers(len(talkers), size=n_excerpts):
            size = talkers[index].shape[1]
            frames = (rng.integers(size) + torch.arange(n_frames)) % size
            excerpts.append(talkers[index][:, frames])
        chosen = rng.permutation(len(choices))[:_CHOICES_PER_STEP]
        return DenoisingBatch(torch.stack(excerpts, 1), [choices[index] for index in chosen])

    def loss(self, batch: DenoisingBatch) -> Tensor:
        """The error after the gains, plus that of the ratings of a separator's outputs."""
        logits = self.model.gains(batch.talkers[:6])
        loss = gains_loss(errors_db(batch.talkers, logits.sigmoid()), logits)
        # Every process must reach every weight, even one that has no choice to learn from yet.
        loss = loss + 0 * sum(weight.sum() for weight in self.model.quality.parameters())
        return loss + 0.15 * sum(_misjudgement(self.model, choice) for choice in batch.choices)

    def report(self) -> str:
        gains = []
        for talker in (talker for scene in self.validation for talker in scene.talkers):
            products = talker.unsqueeze(1).to(self.device)
            found = self.model.gains(products[:6]).sigmoid()
            unchanged = found.new_tensor([1, 0, 0]).view(3, 1, 1, 1)
            gains.append(float(errors_db(products, unchanged)[0] - errors_db(products, found)[0]))
        return f"validation gain {np.mean(gains):.2f} dB over the linear output"


def errors_db(talkers: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """:func:`ratios_db` with ``gains`` for y, o and r."""
    yy, oo, rr, yo, yr, or_, ee, ey, eo, er = talkers
    a, b, c = gains[0] - 1, gains[1], gains[2]
    error = ee + a * (a * yy + 2 * (b * yo + c * yr - ey)) + b * (b * oo + 2 * (c * or_ - eo))
    error = error + c * (c * rr - 2 * er)
    signal = ee + 2 * ey + yy + 0.01 * (yy + oo + rr) + 1e-12  # An excerpt may hold no talker.
    return ratios_db(error, signal)


def ratios_db(error: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
    """Of two powers ``(items, frames, bands)``: overall, and band by band.

    Both are ``(items,)``. The first is all about the loud low bands, and the second gives weight to
    those that carry the consonants.
    """
    error, signal = (x.sum(1).clamp_min(0).unflatten(-1, (-1, 8)).sum(-1) for x in (error, signal))
    overall = error.sum(-1) / signal.sum(-1) + 1e-4
    by_band = error / (signal + 1e-3 * signal.mean(-1, keepdim=True)) + 1e-3
    return 10 * overall.log10(), 10 * by_band.log10().mean(-1)


def gains_loss(ratios: tuple[Tensor, Tensor], logits: Tensor) -> Tensor:
    """For a network whose ``logits`` leave the errors ``ratios``, from :func:`ratios_db`."""
    overall, by_band = ratios
    saturation = (logits.abs() - _LARGEST_LOGIT).relu().square().mean()
    return (overall + 0.3 * by_band).mean() + 0.02 * saturation


def _misjudgement(networks: Networks, choice: Choice) -> Tensor:
    """Of each band, of each talker, of which run is the better and which output the spare."""
    logits = networks.quality.logits(choice.gram)
    ratings = networks.quality.ratings(choice.gram, logits)
    truth, weights = choice.quality.clamp(*_QUALITY_DB), choice.gram[0].sqrt()
    weights = weights / (weights.mean((1, 2), keepdim=True) + 1e-12)
    bands = binary_cross_entropy_with_logits(logits[3], choice.shares, weights)
    n_talkers, is_talker = len(ratings) // 2, ~truth.isnan()
    errors = ratings[is_talker] - truth[is_talker]
    lead = errors[n_talkers:].mean() - errors[:n_talkers].mean()
    log_chances = (-ratings[n_talkers:] / 2).log_softmax(0)
    spare = -log_chances[~is_talker[n_talkers:]].sum()
    each = smooth_l1_loss(errors, torch.zeros_like(errors), beta=2)
    return 6 * bands + 0.6 * each + smooth_l1_loss(lead, torch.zeros_like(lead)) + 3 * spare
