"""The tracker's examples and loss."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ...linalg import squared_magnitude
from ...training.simulation.conversations import converse, draw_meeting
from ...training.simulation.corpus import Corpus
from ...training.simulation.scenes import Scene, choose
from ...training.task import Task
from ..talkers.direct_sound import BINS, BLOCK, Window, spectra_in_blocks
from ..talkers.tracker import TRACKER_FILE, Evidence, evidence_of
from ..talkers.tracklets import analysed_channels
from ..talkers.voices import RATE

_BLOCKS = {256: 0.75, 160: 0.17, 64: 0.08}
_WALK_BLOCKS, _LEAN_BLOCKS = 5, 40
# The nearness to a talker's own candidate over which each label rises from 0 to 1.
_RAMPS = (0.3, 0.7), (0.7, 1.0)


class TrackedWindow(NamedTuple):
    """``labels`` are like the tracker's logits, from 0 to 1."""

    evidence: Evidence
    labels: Tensor


def true_paths(window: Window, scene: Scene, first: int, n_walkers: int) -> Tensor:
    """Each talker's candidate in each block of a window, or -1 outside their turns, ``(K, N)``.

    It is the one that best fits the onsets which they dominate, at about that time in that turn.
    """
    n_blocks = window.onsets.shape[1] // 2
    audio = torch.cat([scene.images, scene.mixture[:1]])[:, first * BLOCK :][:, : n_blocks * BLOCK]
    powers = squared_magnitude(spectra_in_blocks(audio)[:, BINS]) + 1e-12
    shares = powers[:-1] / powers[:-1].sum(0) * (powers[:-1] / powers[-1]).clamp_max(1)
    scores = (window.fits * (shares.square() * window.onsets).unsqueeze(2)).sum(1)
    scores = scores[..., ::2] + scores[..., 1::2]
    blocks = torch.arange(n_blocks)
    seconds = (first + blocks + 0.5) * (BLOCK / RATE)
    apart = (blocks - blocks[:, None]).abs()
    paths = torch.full((len(scene.images), n_blocks), -1)
    for talker, start, end in scene.script:
        inside = (start <= seconds) & (seconds < end)
        reach = _WALK_BLOCKS if talker < n_walkers else _LEAN_BLOCKS
        smoothing = (-apart / reach).exp() * (inside[:, None] + 0.02)
        paths[talker, inside] = (scores[talker] @ smoothing).argmax(0)[inside]
    return paths


@torch.no_grad()
def _draw_window(corpus: Corpus, rng: np.random.Generator) -> TrackedWindow:
    meeting = draw_meeting(corpus, choose(_BLOCKS, rng) * BLOCK, rng)
    scene = converse(meeting, corpus, rng)
    # In a long recording, a window is seldom at the level of the whole.
    levels = scene.mixture.std(1, keepdim=True) * 10 ** (rng.normal(0, 5) / 20)
    window = Window.of((scene.mixture / levels)[analysed_channels(len(levels))])
    paths = true_paths(window, scene, 0, meeting.n_walkers)
    near = window.nearness[:, paths] * (paths >= 0)
    near = near.amax(1) if len(paths) else near.sum(1)
    labels = torch.stack([((near - a) / (b - a)).clamp(0, 1) for a, b in _RAMPS], -1)
    evidence = Evidence(*(part.half() for part in evidence_of(window)))
    return TrackedWindow(evidence, labels.half())


class TrackerTask(Task):
    file = TRACKER_FILE
    rounds_behind = 180

    def draw(self, corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> list[TrackedWindow]:
        return [_draw_window(corpus, rng) for _ in range(n_scenes)]

    def batch(self, pool: list[TrackedWindow], rng: np.random.Generator) -> list[TrackedWindow]:
        n_windows = math.ceil(self.settings.talkers_per_step / 2)
        return [pool[index] for index in rng.integers(len(pool), size=n_windows)]

    def loss(self, batch: list[TrackedWindow]) -> Tensor:
        """The cross-entropy of every guess."""
        losses = []
        for stored, labels in batch:
            evidence = Evidence(*(part[None].float() for part in stored))
            # A talker has many near candidates or few, and should count about the same.
            n_near = evidence.nearness.relu().pow(4).sum(-1).clamp_min(1)
            weights = n_near.rsqrt()[..., None, None]
            wanted, weights = labels[None].float(), weights / weights.mean()
            *early, last = (
                binary_cross_entropy_with_logits(guess, wanted, weights)
                for guess in self.model(evidence)
            )
            losses.append(last + 0.25 * sum(early))
        return 10 * torch.stack(losses).mean()
