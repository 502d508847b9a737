"""The network that says which tracklets are one talker's, and which are nobody's.

It weighs voice, direction, reverberant tail and time together, and each pair against all others:
a voice that is like another counts for less in a recording where all are alike.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm

from ...base.network_files import NetworkFile
from ...linalg import identity_like, trace, unit_trace
from .direct_sound import likeness, steering, whitened, whitening_of
from .tracklets import Tracklet

# Features of a tracklet and of a pair, then the network's size. The trained weights depend on them.
_N_TRAITS, _N_RELATIONS = 12, 14
_N_LAYERS, _N_HEADS = 4, 12
# Which of a pair's values hold their tails' cosine, the time between them, and the time in both.
_TAIL, _GAP, OVERLAP = 7, 10, 11
# The gap over which closeness decays, and the cosine above which direct sounds alone are alike.
NEAR_BLOCKS, _DRY = 300, 0.8
_FAR_BLOCKS = 30
_SAME_SEAT, _SEAT_ODDS = 0.4, 3.0  # The tails' cosine at one seat, and the most log odds it adds.


class Relations(NamedTuple):
    """Of P tracklets: ``traits`` ``(P, 12)``, ``pairs`` ``(P, P, 14)`` and their ``blocks``.

    The first of a pair's values is the cosine between their voices.
    """

    traits: Tensor
    pairs: Tensor
    blocks: Tensor


def relations_of(tracklets: Sequence[Tracklet], voices: Tensor) -> Relations:
    """``voices`` are the cosines ``(P, P)``."""
    paths = [tracklet.path for tracklet in tracklets]
    starts, stops = torch.tensor([(path.start, path.stop) for path in paths]).to(voices).T
    scatter = torch.stack([tracklet.scatter for tracklet in tracklets], 1)
    whitening = whitening_of(unit_trace(scatter.sum(1)))

    def at(place: float) -> Tensor:
        return torch.stack([x.directions[round(place * (len(x.directions) - 1))] for x in paths])

    first, middle, last = (
        whitened(steering(at(place)).transpose(0, 1), whitening) for place in (0.1, 0.5, 0.9)
    )
    handed_on = likeness(last, first)
    handed_on = torch.where(starts.unsqueeze(1) < starts, handed_on, handed_on.T)
    # Delays alone outlast a change of gain, and gains alone a jump in delay.
    delays, gains = at(0.5).unbind(1)
    even = torch.full_like(gains, gains.shape[1] ** -0.5)
    phases = steering(torch.stack([delays, even], 1)).transpose(0, 1)
    levels = (gains + 1e-3).log()
    gap = starts.maximum(starts.unsqueeze(1)) - stops.minimum(stops.unsqueeze(1))
    pairs = [
        voices,
        likeness(middle, middle),
        handed_on,
        likeness(phases, phases),
        ((delays - delays.unsqueeze(1)).abs().mean(-1) + 0.1).log() / 2,
        ((levels - levels.unsqueeze(1)).abs().mean(-1) + 0.03).log() / 2 + 1,
        *_tails(scatter, whitening),
        gap.clamp(0, 1000).log1p() / 3 - 1,
        (-gap).clamp_min(0).log1p() / 2,
        (gap.abs() <= 1).to(gap),
        identity_like(gap),
    ]
    traits = torch.stack([tracklet.traits for tracklet in tracklets])
    return Relations(traits, torch.stack(pairs, -1), stops - starts)


def seat_mates(relations: Relations, same: Tensor) -> Tensor:
    """The pairs that are one talker's at the very same seat."""
    return (same > 0.5) & (relations.pairs[..., _TAIL] / 3 > _SAME_SEAT)


def far_apart(relations: Relations) -> Tensor:
    """The pairs with some seconds between them, so that no path leads from one to the other."""
    return _gaps(relations) > _FAR_BLOCKS


def steadiness_of(relations: Relations, same: Tensor) -> Tensor:
    """Each tracklet's mean cosine with the tail of its talker's others in the seconds around."""
    weights = (same.square() * relations.blocks * _closeness(relations)).fill_diagonal_(0)
    alike = _same_seat(*relations.pairs[..., _TAIL - 1 : _TAIL + 1].unbind(-1))
    return ((weights * alike).sum(1) + 1) / (weights.sum(1) + 1)


def seat_cosines(scatter: Tensor) -> Tensor:
    """What :func:`steadiness_of` goes by, between P onset scatters ``(F, P, M, M)``."""
    whole, tail, *_ = _tails(scatter, whitening_of(unit_trace(scatter.sum(1))))
    return _same_seat(whole, tail)


def _same_seat(whole: Tensor, tail: Tensor) -> Tensor:
    # Where there is no tail, the direct sound alone must be all but the same.
    return (tail / 3).maximum(2 * (whole / 3 - _DRY))


def _tails(scatter: Tensor, whitening: Tensor) -> list[Tensor]:
    """How alike the whole spatial signatures are, with and without what is smooth in frequency.

    A fine structure that agrees, which is the tail's, shows the very same seat.
    """
    counts = trace(scatter).flatten(1)
    white = unit_trace(whitening.unsqueeze(1) @ scatter @ whitening.mH.unsqueeze(1))
    white = white - identity_like(white) / white.shape[-1]
    packed, weights = (white.real + white.imag).flatten(2), counts / (counts + 1)
    groups, each = packed.unflatten(0, (-1, 8)), weights.unflatten(0, (-1, 8)).unsqueeze(-1)
    smooth = (groups * each).sum(1, True) / (each.sum(1, True) + 1e-3)
    shared, found = weights.T @ weights, []
    for values in packed, (groups - smooth).flatten(0, 1):
        flat = (values * weights.unsqueeze(-1)).transpose(0, 1).flatten(1)
        norms = (weights * values.square().sum(-1)).T @ weights + 0.5
        found.append(3 * (flat @ flat.T) / (norms * norms.T).sqrt())
    return [*found, found[1] * shared.sqrt() / 4, (shared + 1).log() / 2 - 1]


class Linker(nn.Module):
    """A few networks, because each alone errs in its own way."""

    def __init__(self, width: int = 48, n_members: int = 3) -> None:
        super().__init__()
        self.config = {"width": width, "n_members": n_members}
        self.members = nn.ModuleList(_Member(width) for _ in range(n_members))

    def forward(self, relations: Relations) -> tuple[Tensor, Tensor]:
        """The logits that two are one talker's, ``(P, P)``, and that each is a talker's."""
        same, talker = zip(*(member(relations) for member in self.members), strict=True)
        return torch.stack(same).mean(0) + _seated(relations), torch.stack(talker).mean(0)


def _seated(relations: Relations) -> Tensor:
    """Log odds for people who stay in their seats, which in training they do too seldom.

    They go to pairs that are close in time, by their tail, if both tails are heard elsewhere too.
    """
    tail = (relations.pairs[..., _TAIL] / 3).clamp(0, _SAME_SEAT).fill_diagonal_(0) / _SAME_SEAT
    is_seat = tail.topk(min(2, len(tail))).values[:, -1].square()
    return _SEAT_ODDS * (2 * tail - 1) * is_seat.outer(is_seat) * _closeness(relations)


def _closeness(relations: Relations) -> Tensor:
    return (-_gaps(relations) / NEAR_BLOCKS).exp()


def _gaps(relations: Relations) -> Tensor:
    return (3 * relations.pairs[..., _GAP] + 3).expm1()


class _Member(nn.Module):
    """Each layer lets a pair (i, j) see the pairs (k, j), for the k that it finds akin to i."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.traits = nn.Linear(_N_TRAITS, width)
        self.pairs = nn.Linear(_N_RELATIONS, width)
        self.read = nn.Sequential(nn.Linear(3 * width, width), nn.ReLU(), nn.Linear(width, width))
        self.layers = nn.ModuleList(_Triangle(width) for _ in range(_N_LAYERS))
        self.same, self.talker = nn.Linear(width, 1), nn.Linear(width, 1)

    def forward(self, relations: Relations) -> tuple[Tensor, Tensor]:
        own, (voices, rest) = (
            self.traits(relations.traits).relu(),
            relations.pairs.tensor_split([1], -1),
        )
        pairs, other = self.pairs(torch.cat([4 * voices - 2, rest], -1)).relu(), own.unsqueeze(1)
        hidden = self.read(torch.cat([pairs, own.minimum(other), own.maximum(other)], -1))
        weights = (relations.blocks / 16).sqrt()
        for layer in self.layers:
            hidden = hidden + layer(_normalised(hidden), weights)
        hidden = _normalised(hidden)
        return self.same(hidden)[..., 0].float(), self.talker(hidden.diagonal().T)[:, 0].float()


LINKER_FILE = NetworkFile("linker", Linker, Path(__file__).with_name("linker.safetensors"))


class _Triangle(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.read = nn.Linear(width, 3 * _N_HEADS)
        self.mix = nn.Sequential(
            nn.Linear(width + 5 * _N_HEADS, width), nn.ReLU(), nn.Linear(width, width)
        )

    def forward(self, hidden: Tensor, weights: Tensor) -> Tensor:
        """``(P, P, width)``, symmetric as its input is."""
        gates, values, own = self.read(hidden).permute(2, 0, 1).chunk(3)
        gates = (2 * gates).sigmoid() * weights
        totals = gates.sum(-1, keepdim=True) + 0.3
        one_way = gates @ values / totals
        both_ways = one_way @ (gates / totals).mT
        means = (own.relu() @ weights / weights.sum()).unsqueeze(-1).expand_as(values)
        sizes = totals.log().clamp_max(3).expand_as(values)
        seen = torch.cat([one_way, both_ways, means, means.mT, sizes]).permute(1, 2, 0)
        change = self.mix(torch.cat([hidden, seen], -1))
        return (change + change.transpose(0, 1)) / 2


def _normalised(hidden: Tensor) -> Tensor:
    return rms_norm(hidden, hidden.shape[-1:], eps=1e-5)
