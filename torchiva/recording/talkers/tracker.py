"""The network that says in which candidate directions somebody is talking, block by block.

It treats the candidates as a set, and knows them only by their nearness to each other. So one
network serves any array. Shapes are those of :mod:`.direct_sound`, with B items.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, rms_norm

from ...base.network_files import NetworkFile
from .direct_sound import N_BANDS, Window
from .voices import in_context

# The numbers of features and the layers' layout. The trained weights depend on these.
_N_OWN, _N_SHARED, _N_MATCHES = 4 * N_BANDS, 3 * N_BANDS + 2, 8
_DILATIONS = (1, 2, 4, 1, 8, 2, 3)
_MATCH_AFTER = (2, 4)
_NEAR_BLOCKS = 24  # The weight of nearby matches decays over so many blocks.


class Evidence(NamedTuple):
    """What the network sees of a window.

    Attributes:
        own: In bands, how well onsets and other sound fit each candidate, ``(C, N, 32)``.
        shared: Levels, onsets and the probability of speech, ``(N, 26)``.
        nearness: Between the candidates, ``(C, C)``.
        matches: Between the blocks, ``(2, N, N)``: the product of their signatures, tails and all,
            and the number of onsets that they share.
    """

    own: Tensor
    shared: Tensor
    nearness: Tensor
    matches: Tensor


def evidence_of(window: Window) -> Evidence:
    fits, n_mics, speech = window.fits, window.vectors.shape[-1], window.speech
    onsets, sounds, power = map(_pooled, (window.onsets, window.sounds, window.power))
    # A band at a time stays in the cache.
    parts = (x.chunk(N_BANDS) for x in (fits, window.onsets, window.sounds, window.power))
    sums = torch.stack([_weighted_sums(n_mics, *band) for band in zip(*parts, strict=True)], 1)
    sums, scale = sums[..., ::2] + sums[..., 1::2], 4 / math.sqrt(1 - 1 / n_mics)
    own = [
        scale * (sums[0] - onsets[:, None] / n_mics) / (onsets[:, None] + 3),
        4 * sums[1] / (onsets[:, None] + 3),
        scale * (sums[2] - sounds[:, None] / n_mics) / (sounds[:, None] + 6),
        (sums[3] / power[:, None] + 1e-3).log() / 2 + 1,
    ]
    floor = _pooled(window.floor.expand_as(window.power))
    shared = [
        (power / floor).log() / 3 - 1,
        (power / n_mics / 2e4 + 1e-6).log() / 5,
        onsets.sqrt() / 2,
    ]
    shared += [(speech.logit(1e-3) / 4)[None], torch.full_like(speech, math.log(n_mics / 3))[None]]
    counts = window.onsets[:, ::2] + window.onsets[:, 1::2]
    matches = torch.stack([window.signatures @ window.signatures.T, counts.T @ counts])
    return Evidence(torch.cat(own).permute(1, 2, 0), torch.cat(shared).T, window.nearness, matches)


def _weighted_sums(
    n_mics: int, fits: Tensor, onsets: Tensor, sounds: Tensor, power: Tensor
) -> Tensor:
    """Over the bins of ``fits`` ``(F, C, T)``, and of a power of them, ``(4, C, T)``."""
    peaked = fits.square().square_() if n_mics < 4 else fits.square()
    pairs = (fits, onsets), (peaked, onsets), (fits, sounds), (peaked, power)
    return torch.stack([(values * weights.unsqueeze(1)).sum(0) for values, weights in pairs])


def _pooled(values: Tensor) -> Tensor:
    """Sums over bands and blocks: ``(F, ..., T)`` to ``(bands, ..., N)``."""
    bands = values.unflatten(0, (N_BANDS, -1)).sum(1)
    return bands[..., ::2] + bands[..., 1::2]


class TrackerNetwork(nn.Module):
    """Alternates convolutions over time with means over near candidates.

    Twice on the way it guesses, and sees how well each block's signature matches those of the other
    blocks that it gave to a candidate. That tells much of who sits still, and does no harm to
    who moves.
    """

    def __init__(self, width: int = 40) -> None:
        super().__init__()
        self.config = {"width": width}
        self.own = nn.Linear(_N_OWN, width)
        self.shared = nn.Sequential(nn.Linear(3 * _N_SHARED, 96), nn.ReLU(), nn.Linear(96, width))
        self.layers = nn.ModuleList(_Layer(width, step) for step in _DILATIONS)
        self.matches = nn.ModuleList(nn.Linear(_N_MATCHES, width) for _ in _MATCH_AFTER)
        self.heads = nn.ModuleList(nn.Linear(width, 2) for _ in range(len(_MATCH_AFTER) + 1))

    def forward(self, evidence: Evidence) -> list[Tensor]:
        """The guesses, of which the last is the result, for a batch of evidence.

        Each is ``(B, C, N, 2)``: the logits that a talker is near a candidate, and that they are
        right at it.
        """
        own, shared, nearness, matches = evidence
        near = nearness.relu().pow(4)
        near = (near / near.sum(-1, keepdim=True).clamp_min(1e-3)).to(own.dtype)
        hidden = self.own(own) + self.shared(in_context(shared, 1)).unsqueeze(1)
        guesses: list[Tensor] = []
        for k, layer in enumerate(self.layers):
            hidden = layer(hidden, near)
            if k in _MATCH_AFTER or k == len(self.layers) - 1:
                guesses.append(self.heads[len(guesses)](_normalised(hidden)).float())
            if k in _MATCH_AFTER:
                found = _matched(guesses[-1][..., 0].detach().sigmoid(), matches)
                hidden = hidden + self.matches[len(guesses) - 1](found)
        return guesses


TRACKER_FILE = NetworkFile(
    "tracker", TrackerNetwork, Path(__file__).with_name("tracker.safetensors")
)


def logits_of(tracker: TrackerNetwork, evidence: Iterable[Evidence]) -> Iterator[Tensor]:
    """Each window's, on the host. Those of one size share a call on the tracker's device."""
    for _, alike in groupby(evidence, lambda one: one.own.shape):
        batch = (torch.stack(x).to(tracker.own.weight.device) for x in zip(*alike, strict=True))
        yield from tracker(Evidence(*batch))[-1].cpu()


class _Layer(nn.Module):
    def __init__(self, width: int, step: int) -> None:
        super().__init__()
        self.step = step
        self.local = nn.Linear(4 * width, width)
        self.moment = nn.Sequential(
            nn.Linear(6 * width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )
        self.overall = nn.Linear(width, width)

    def forward(self, hidden: Tensor, near: Tensor) -> Tensor:
        now = relu(_normalised(hidden))
        around = (near @ now.flatten(2)).view_as(now)
        moment = in_context(torch.cat([now.mean(1), now.amax(1)], -1), self.step)
        change = self.local(in_context(now, self.step, around))
        change += self.moment(moment).unsqueeze(1)
        change += self.overall(now.mean(2, True))
        return hidden + change


def _matched(guess: Tensor, matches: Tensor) -> Tensor:
    """``(B, C, N, 8)``, over the whole window and over the nearest seconds."""
    blocks = torch.arange(guess.shape[-1], device=guess.device)
    apart, found = (blocks - blocks.unsqueeze(1)).abs().to(guess), []
    with torch.autocast(guess.device.type, enabled=False):
        weights = guess.square()
        for kernel in (apart > 2), (apart > 2) * (-apart / _NEAR_BLOCKS).exp():
            products, counts = (weights.unsqueeze(1) @ (matches * kernel)).unbind(1)
            match = products / (counts + 10)
            usual = (weights * products).sum(-1, True) / ((weights * counts).sum(-1, True) + 100)
            ratio = (match / (usual.abs() + 0.02)).clamp(-2, 3)
            total = (products / ((weights @ kernel.float() + 1) * (usual.abs() + 0.02))).asinh() / 2
            found += [5 * match, 5 * usual.expand_as(match), ratio, total]
    return torch.stack(found, -1)


def _normalised(hidden: Tensor) -> Tensor:
    return rms_norm(hidden, hidden.shape[-1:], eps=1e-5)
