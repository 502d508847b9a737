"""Finds the places that people talk from, by clustering the directions of their onsets.

A *signature* is, in each bin, the mean of ``z zᴴ − I/M`` over whitened unit vectors z. Those of one
talker have a cosine near one, and those of two talkers mostly a negative one. Shapes: F bins,
N blocks of 64 ms, K clusters, and D = M² packed entries.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..linalg import identity_like
from ..linalg.basics import CPU_FLOAT, TINY
from .directions import Directions, pack, unit_trace, unpack, whitening_of

_FEWEST_ONSETS = 8  # In a block that is to be clustered.
_N_SEEDS, _SEED_BLOCKS = 14, 5
_MOST_CANDIDATES = 24
_SHRINKAGE = 2.0  # A bin's mean counts as if it held this many more blocks, without direction.
_PURITY = 0.4  # A block joins a cluster if it holds this share of the signature.
_SAME_PLACE = 0.5
_MOST_DOUBT = 0.5
_MINOR, _MINOR_BLEND = 0.05, 1.2
_DOUBTFUL_EVIDENCE = 20.0
_NEAR_BLOCKS = 15


@dataclass(frozen=True)
class Place:
    """The sum of one talker's onsets.

    Attributes:
        scatter: Their mean outer product before whitening, at unit trace, ``(F, M, M)``.
        counts: In how many blocks each bin had one, ``(F,)``.
        n_blocks: How many blocks they came from.
        n_alone: In how many of those nobody else was heard near by.
    """

    scatter: Tensor
    counts: Tensor
    n_blocks: float
    n_alone: float

    def __add__(self, other: "Place") -> "Place":
        ours, theirs = (part.scatter * part.counts.view(-1, 1, 1) for part in (self, other))
        return Place(
            unit_trace(ours + theirs),
            self.counts + other.counts,
            self.n_blocks + other.n_blocks,
            self.n_alone + other.n_alone,
        )


class _Sums(NamedTuple):
    """Over the blocks of each cluster."""

    signatures: Tensor  # (F, K, D)
    counts: Tensor  # (F, K)
    squares: Tensor  # (F, K)


def find_places(
    windows: Iterable[Directions], count: int | None, most: int, least: float, insist: bool = False
) -> tuple[list[Place], Tensor]:
    """The places in a recording, most heard first, and the cosines ``(K, K)`` between them.

    With ``count``, doubtful places are kept to reach it; with ``insist``, within each window too.
    A place needs the ``least`` evidence only in the end: who says little in one window may say more
    in the next.
    """
    places: list[Place] = []
    history: Tensor | None = None
    for window in windows:
        if not (found := _cluster(window, count or 1 if insist else 1)):
            continue
        history = window.covariance if history is None else history + window.covariance
        covariance = (unit_trace(history) + window.covariance) / 2
        cosines, _ = _compare(_sums_of([*found, *places], covariance))
        for place, row in zip(found, cosines[: len(found), len(found) :].tolist(), strict=True):
            if max(row, default=0) > _SAME_PLACE:
                places[row.index(max(row))] += place
            else:
                places.append(place)
        places = _pruned(places, covariance, _MOST_CANDIDATES, _MOST_CANDIDATES, least)
    if history is None or not _pruned(
        places, unit_trace(history), count or 0, count or most, least
    ):
        return [], torch.zeros(0, 0, **CPU_FLOAT)
    places.sort(key=lambda place: -place.n_blocks)
    return places, _compare(_sums_of(places, unit_trace(history)))[0]


def _pruned(
    places: list[Place], covariance: Tensor, fewest: int, most: int, least: float
) -> list[Place]:
    """Merges or drops the doubtful ones, in place."""
    while len(places) > fewest:
        cosines, evidence = _compare(_sums_of(places, covariance))
        alone = cosines.new_tensor([place.n_alone / place.n_blocks for place in places])
        doubt = _doubt(cosines, evidence, alone)
        if len(places) > 1:
            doubt += _MOST_DOUBT * (evidence < least)
        worst = int(doubt.argmax())
        if doubt[worst] < _MOST_DOUBT and len(places) <= most:
            break
        if cosines[worst].max() > _SAME_PLACE:
            places[int(cosines[worst].argmax())] += places[worst]
        del places[worst]
    return places


def _cluster(window: Directions, fewest: int) -> list[Place]:
    """K-means from too many seeds; then the most doubtful cluster goes, until none is doubtful."""
    whitening = whitening_of(window.covariance)
    n_mics = whitening.shape[-1]
    points, blocks = window.onsets(whitening)
    sums = points.new_zeros(len(points), window.n_blocks, n_mics**2)
    sums.scatter_add_(1, blocks.unsqueeze(-1).expand_as(points), points)
    onsets = sums[..., :: n_mics + 1].sum(-1)
    times = (onsets.sum(0) > _FEWEST_ONSETS - 0.5).nonzero().flatten()
    if len(times) < _SEED_BLOCKS:
        return []
    counts = (onsets[:, times] > 0.5).float()
    signatures = _centred(sums[:, times] / onsets[:, times, None].clamp_min(1), counts)
    each = _Sums(signatures, counts, signatures.square().sum(-1))
    near = ((times[:, None] - times).abs() <= _NEAR_BLOCKS).float()

    members = _assign(each, _seeds(signatures), 3)
    while members.shape[1]:
        cosines, evidence = _compare(_summed(each, members))
        sizes, around = members.sum(0), near @ members
        alone = (members * (around > 0.8 * around.sum(1, keepdim=True))).sum(0)
        doubt = _doubt(cosines, evidence, alone / sizes)
        if len(sizes) > n_mics:  # No more can be separated, so one is likely a blend of others.
            crowded = ((around > 0).sum(1) > n_mics).float() @ members > sizes / 2
            doubt += _MOST_DOUBT * (crowded & (evidence <= 1.5 * evidence.topk(n_mics + 1)[0][-1]))
        worst = int(doubt.argmax())
        if doubt[worst] < _MOST_DOUBT or 1 < len(sizes) <= fewest:
            break
        if cosines[worst].max() > _SAME_PLACE:
            members[:, cosines[worst].argmax()] += members[:, worst]
        kept = [k for k in range(len(sizes)) if k != worst]
        members = _assign(each, members[:, kept], 1 + (len(sizes) < 7))
    else:
        return []

    total = _summed(each, members)
    white = unpack(total.signatures) * (1 - 1 / n_mics) ** 0.5
    white += (total.counts[..., None, None] + 1e-3) / n_mics * identity_like(white)
    colouring = torch.linalg.inv(whitening).unsqueeze(1)
    scatter = unit_trace(colouring @ white @ colouring.mH)
    return [
        Place(scatter[:, k], total.counts[:, k], float(sizes[k]), float(alone[k]))
        for k in range(len(sizes))
    ]


def _centred(outer: Tensor, counts: Tensor) -> Tensor:
    """Without the trace, and scaled so that a single point has unit norm."""
    size = round(outer.shape[-1] ** 0.5)
    identity = torch.eye(size, **CPU_FLOAT).flatten()
    return (outer - counts.unsqueeze(-1) * identity / size) / (1 - 1 / size) ** 0.5


def _sums_of(places: list[Place], covariance: Tensor) -> _Sums:
    whitening = whitening_of(covariance).unsqueeze(1)
    scatter = torch.stack([place.scatter for place in places], dim=1)
    counts = torch.stack([place.counts for place in places], dim=1)
    white = pack(unit_trace(whitening @ scatter @ whitening.mH)) * counts.unsqueeze(-1)
    return _Sums(_centred(white, counts), counts, 0.9 * counts)


def _summed(each: _Sums, members: Tensor) -> _Sums:
    return _Sums(members.T @ each.signatures, each.counts @ members, each.squares @ members)


def _seeds(signatures: Tensor) -> Tensor:
    """Members ``(N, K)``: small groups of like blocks, each unlike those before it."""
    flat = torch.nn.functional.normalize(signatures.transpose(0, 1).flatten(1))
    likeness = (flat @ flat.T).fill_diagonal_(0).clamp_min(0)
    free, covered, seeds = flat.new_ones(len(flat)), flat.new_zeros(len(flat)), []
    for _ in range(_N_SEEDS):
        centre = ((likeness - covered).clamp_min(0).square().sum(1) * free).argmax()
        seed = torch.zeros_like(free)
        seed[(likeness[centre] * free).topk(_SEED_BLOCKS - 1).indices] = seed[centre] = 1
        seeds.append(seed * free)
        free = free * (1 - seed)
        covered = covered.maximum(likeness[centre]).maximum(seed @ likeness / seed.sum())
    return torch.stack(seeds, dim=1)


def _assign(each: _Sums, members: Tensor, n_iter: int) -> Tensor:
    """Give each block to the likest cluster, or to none. Its own part in a cluster is left out."""
    counts, squares = each.counts.unsqueeze(-1), each.squares.unsqueeze(-1)
    for _ in range(n_iter):
        if not members.shape[1]:
            break
        total = _summed(each, members)
        products = each.signatures @ total.signatures.mT
        norms = total.signatures.square().sum(-1).unsqueeze(1) - (2 * products - squares) * members
        sizes = total.counts.unsqueeze(1) - counts * members + _SHRINKAGE
        match = ((products - squares * members) / sizes).sum(0)
        expected = (counts * norms / sizes.square()).sum(0)
        best = (match * (expected + 1e-3).rsqrt()).argmax(1)
        members = one_hot(best, members.shape[1]).float() * (match > _PURITY * expected)
        members = members[:, members.sum(0) >= 2]
    return members


def _compare(sums: _Sums) -> tuple[Tensor, Tensor]:
    """The cosines ``(K, K)`` between clusters, zero on the diagonal, and each one's evidence.

    Two clusters are compared in the bins that both have heard. No block is paired with itself.
    """
    counts = sums.counts
    pairs = counts.unsqueeze(-1) * counts.unsqueeze(-2) - torch.diag_embed(counts)
    products = sums.signatures @ sums.signatures.mT - torch.diag_embed(sums.squares)
    products = products / pairs.clamp_min(1)
    own = products.diagonal(dim1=1, dim2=2)
    reliability = (counts - 1).clamp_min(0) / (counts + 3)
    shared = reliability.unsqueeze(-1) * reliability.unsqueeze(-2)
    norms = (shared * own.unsqueeze(-1)).sum(0).clamp_min(1e-3)
    cosines = (shared * products).sum(0) / ((norms * norms.T).sqrt() + TINY)
    return cosines.fill_diagonal_(0), (counts * reliability * own).sum(0).clamp_min(0)


def _doubt(cosines: Tensor, evidence: Tensor, alone: Tensor) -> Tensor:
    """How far each cluster is a copy or a blend of others, or rests on too little."""
    explained = (cosines.clamp(0, 1) * torch.where(evidence > evidence[:, None], 1, 0.7)).norm(
        dim=1
    )
    # A blend of two opposite places is like neither. That test would also catch a true talker who
    # sits between two others, so only minor clusters get it.
    is_minor = evidence < _MINOR * evidence.max()
    explained = explained.maximum(_MINOR_BLEND * _as_a_blend(cosines) * is_minor)
    # Neighbours at a table are alike too, but each of them has the floor at times.
    return explained * (1 - 0.3 * alone) + 1 / (1 + evidence / _DOUBTFUL_EVIDENCE)


def _as_a_blend(cosines: Tensor) -> Tensor:
    """Each signature's cosine with the best non-negative sum of the others, ``(K,)``."""
    others = 1 - identity_like(cosines)
    gram, weights = cosines + (1 - others), torch.zeros_like(cosines)
    for _ in range(20):
        step = (cosines - weights @ gram) / gram.abs().sum(1).max()
        weights = (weights + step).clamp_min(0) * others
    return (weights * (2 * cosines - weights @ gram)).sum(1).clamp(0, 1).sqrt()
