"""The denoiser's batches and loss."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from ..frontend.denoise.networks import Networks
from .examples import Choice, Examples
from .simulation.scenes import choose

_FRAMES = {64: 0.08, 192: 0.62, 288: 0.3}
_USUAL_FRAMES = 192
_CHOICES_PER_STEP = 2
# Past this, a sigmoid has no gradient left, and a network that changes nothing never recovers.
_LARGEST_LOGIT = 5.0
_QUALITY_DB = (-10.0, 35.0)


class DenoisingBatch(NamedTuple):
    """``talkers`` are ``(10, items, frames, bands)``."""

    talkers: Tensor
    choices: list[Choice]


def batch_of(
    pool: Examples, n_talkers: int, device: torch.device, rng: np.random.Generator
) -> DenoisingBatch:
    """As much as ``n_talkers`` excerpts of 6 s. Scenes are circular, so an excerpt may wrap."""
    n_frames, excerpts = choose(_FRAMES, rng), []
    for index in rng.integers(len(pool.talkers), size=-(-n_talkers * _USUAL_FRAMES // n_frames)):
        size = pool.talkers[index].shape[1]
        excerpts.append(
            pool.talkers[index][:, (rng.integers(size) + torch.arange(n_frames)) % size]
        )
    chosen = rng.permutation(len(pool.choices))[:_CHOICES_PER_STEP]
    choices = [Choice(*(part.to(device) for part in pool.choices[index])) for index in chosen]
    return DenoisingBatch(torch.stack(excerpts, 1).to(device), choices)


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


def saturation(logits: Tensor) -> Tensor:
    return 0.02 * (logits.abs() - _LARGEST_LOGIT).relu().square().mean()


class DenoisingObjective(nn.Module):
    """The error after the gains, plus that of the ratings of a separator's outputs."""

    def __init__(self, networks: Networks) -> None:
        super().__init__()
        self.networks = networks

    def forward(self, batch: DenoisingBatch) -> Tensor:
        logits = self.networks.gains(batch.talkers[:6])
        overall, by_band = errors_db(batch.talkers, logits.sigmoid())
        loss = (overall + 0.3 * by_band).mean() + saturation(logits)
        # Every process must reach every weight, even one that has no choice to learn from yet.
        loss = loss + 0 * sum(weight.sum() for weight in self.networks.quality.parameters())
        return loss + 0.15 * sum(map(self._misjudgement, batch.choices))

    def _misjudgement(self, choice: Choice) -> Tensor:
        """Of each band, of each talker, of which run is the better and which output the spare."""
        logits, truth = (
            self.networks.quality.logits(choice.gram),
            choice.quality.clamp(*_QUALITY_DB),
        )
        ratings, weights = self.networks.quality.ratings(choice.gram, logits), choice.gram[0].sqrt()
        weights = weights / (weights.mean((1, 2), keepdim=True) + 1e-12)
        bands = binary_cross_entropy_with_logits(logits[3], choice.shares, weights)
        n_talkers, is_talker = len(ratings) // 2, ~truth.isnan()
        errors = ratings[is_talker] - truth[is_talker]
        lead = errors[n_talkers:].mean() - errors[:n_talkers].mean()
        spare = -(-ratings[n_talkers:] / 2).log_softmax(0)[~is_talker[n_talkers:]].sum()
        each = smooth_l1_loss(errors, 0 * errors.detach(), beta=2)
        return 6 * bands + 0.6 * each + smooth_l1_loss(lead, 0 * lead.detach()) + 3 * spare
