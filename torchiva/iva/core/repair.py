"""Gives bins that went to the wrong source back to the right one.

A talker dominates at much the same moments in all bins, so bins are matched by how each source's
share of the power rises and falls over time: its *pattern*. Matching every bin to one mean
pattern leaves whole swapped regions in place, because a region is its own best support. So
regions are first matched to their neighbours, and only then single bins to the regions around.

A *match* is a permutation matrix ``(..., N, N)`` with a one where a source takes a row.
"""

import math

import torch
from torch import Tensor

from ...base.checks import specialised
from ...linalg import best_match, matmul, take_rows, unit_rows
from ...linalg.basics import TINY
from ...priors.banded import SPEECH_HZ, band_centres
from ...priors.grid import Grid
from .engine import Engine

_BAND_HZ = 62.5  # Bins this close together are matched to the same pattern.
_LEVELS = 5
_REGIONS = 2**_LEVELS
_KNEE_HZ = 300.0  # Regions are equally wide below about this frequency, and widen above it.
_REACH = 10.0  # The distance, in regions, over which a region's weight falls to 1/e.


def repair(engine: Engine, demixing: Tensor, grid: Grid) -> Tensor:
    """Reorder the rows of ``demixing`` ``(B, F, N, M)`` in every bin."""
    with torch.no_grad():
        order = engine.repair_order(demixing.detach(), grid)
    return take_rows(demixing, order)


def repair_order(engine: Engine, demixing: Tensor, grid: Grid) -> Tensor:
    """The row that each source takes, ``(B, F, N)``."""
    # The data are white, so unit rows give every source unit power in every bin.
    power, band = engine.power(unit_rows(demixing), 1), band_width(grid)
    n_bands, n_left = divmod(grid.n_bins, band)
    region, pooling, nearness = regions(grid, power)

    # In the kernel's memory order and in place: fresh memory costs more than the arithmetic.
    shares = power.mT.contiguous()
    shares = shares.mul_(shares.sum(1, keepdim=True).add_(TINY).reciprocal_())
    shares = shares[..., : n_bands * band].unflatten(3, (n_bands, band))  # (B, N, T, bands, band)
    patterns = matmul(shares.sum(4), pooling.mT / band).movedim(3, 1)  # (B, regions, N, T)
    patterns = patterns - patterns.mean(2, keepdim=True)
    patterns = grid.masked(patterns - grid.mean(patterns))

    # Scaled so that scores are means over frames, on which the margin means the same at any length.
    frames = power.shape[-1] if grid.lengths is None else grid.lengths.view(-1, 1, 1, 1)
    patterns = _matched_regions(patterns / frames**0.5) / frames**0.5
    wanted = matmul(nearness, patterns.flatten(2)).view(patterns.shape).index_select(1, region)
    scores = torch.stack(
        [matmul(wanted, row.transpose(1, 2)).mT for row in shares.unbind(1)], dim=-1
    )
    match = best_match(scores)  # (B, bands, band, N, N)

    # Number the sources as most of the speech range already had them.
    votes = (match.mean(2) * pooling.mean(0)[:, None, None]).sum(1)
    order = match.flatten(1, 2).argmax(-1)
    order = order.gather(-1, best_match(votes.mT).argmax(-1).unsqueeze(1).expand_as(order))
    return torch.cat([order, order[:, -1:].expand(-1, n_left, -1)], dim=1)


def band_width(grid: Grid) -> int:
    """How many bins are matched to the same pattern."""
    return min(max(round(specialised(_BAND_HZ) / grid.bin_hz), 1), grid.n_bins)


def regions(grid: Grid, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each band's region, the matrix that averages a region's bands, and the regions' nearness."""
    band = band_width(grid)
    hertz = band_centres(grid, band, like)[: grid.n_bins // band]
    lowest, highest = (math.log(edge + _KNEE_HZ) for edge in SPEECH_HZ)
    place = ((hertz + _KNEE_HZ).log() - lowest) * (_REGIONS / (highest - lowest))
    index = torch.arange(_REGIONS, dtype=hertz.dtype, device=hertz.device).unsqueeze(-1)
    members = (place.floor() == index).to(hertz.dtype)
    distance = (index - index.mT).abs()
    # A region does not contribute to its own pattern, or it would keep its own mistakes.
    nearness = (-distance / _REACH).exp() * (distance > 0)
    pooling = members / members.sum(-1, keepdim=True).clamp_min(1)
    return place.clamp(0, _REGIONS - 1).long(), pooling, nearness


def _matched_regions(patterns: Tensor) -> Tensor:
    """Reorder ``(B, regions, N, T)`` so that neighbours agree, then neighbouring pairs, and on."""
    groups = patterns.unsqueeze(3)  # (B, groups, N, regions in a group, T)
    for _ in range(_LEVELS):
        lower, upper = groups.unflatten(1, (-1, 2)).unbind(2)
        match = best_match(matmul(lower.sum(3), upper.sum(3).mT))
        groups = torch.cat([lower, matmul(match, upper.flatten(3)).view(upper.shape)], dim=3)
    return groups.squeeze(1).transpose(1, 2)
