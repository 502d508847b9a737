"""Gives bins that went to the wrong source back to the right one.

A talker dominates at much the same moments in all bins, so bins are matched by how each source's
share of the power rises and falls over time: its *pattern*. Matching every bin to one mean
pattern leaves whole swapped regions in place, because a region is its own best support. So
regions are first matched to their neighbours, and only then single bins to the regions around.

A *match* is a permutation matrix ``(..., N, N)`` with a one where a source takes a row.
"""

import math
from itertools import permutations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .engine import Engine
from .grid import Grid
from .linalg import identity_like, matmul, squared_magnitude
from .linalg.basics import TINY
from .priors.banded import SPEECH_HZ, band_centres

_BAND_HZ = 62.5  # Bins this close together are matched to the same pattern.
_LEVELS = 5
_REGIONS = 2**_LEVELS
_KNEE_HZ = 800.0  # Regions are equally wide below about this frequency, and widen above it.
_REACH = 8.0  # The distance, in regions, over which a region's say falls to 1/e.
_ROUNDS = 2
_MARGIN = 1e-6  # A swap must beat rounding noise, which is all that silent or dead bins hold.
_MOST_SOURCES_TO_TRY_ALL = 4


def repair(engine: Engine, demixing: Tensor, grid: Grid) -> Tensor:
    """Reorder the rows of ``demixing`` ``(B, F, N, M)`` in every bin."""
    rows = demixing.detach()
    # The data are white, so unit rows give every source unit power in every bin.
    rows = rows * squared_magnitude(rows).sum(-1, keepdim=True).clamp_min(TINY).rsqrt()
    with torch.no_grad():
        order = _match_bins(engine.power(rows, 1), grid).argmax(-1, keepdim=True)
    return demixing.gather(-2, order.expand_as(demixing))


def best_match(scores: Tensor) -> Tensor:
    """The match with the highest sum of ``scores`` ``(..., N, N)``; greedy past four sources."""
    size = scores.shape[-1]
    identity = identity_like(scores)
    scores = scores.nan_to_num() + _MARGIN * identity
    if size > _MOST_SOURCES_TO_TRY_ALL:
        return _greedy_match(scores)
    rows = identity.unbind()
    matches = torch.stack([rows[k] for order in permutations(range(size)) for k in order])
    matches = matches.view(-1, size, size)
    totals = matmul(scores.reshape(-1, size * size), matches.flatten(1).mT)
    return matches.index_select(0, totals.argmax(-1)).view(scores.shape)


def _match_bins(power: Tensor, grid: Grid) -> Tensor:
    """From ``power`` ``(B, N, F, T)``, a match for each bin, ``(B, F, N, N)``."""
    band = max(round(_BAND_HZ / grid.bin_hz), 1)
    shares = pad(power, (0, 0, 0, -grid.n_bins % band)).unflatten(2, (-1, band))
    shares = shares / shares.sum(1, keepdim=True).add_(TINY)  # (B, N, bands, band, T)
    region, pooling, nearness = _regions(band_centres(grid, band, power))

    def patterns(band_sums: Tensor) -> Tensor:
        """``(B, N, bands, T)`` -> ``(B, N, regions, T)``, centred over sources and frames."""
        means = matmul(pooling / band, band_sums)
        means = means - means.mean(1, keepdim=True)
        return grid.masked(means - grid.mean(means))

    frames = power.shape[-1] if grid.lengths is None else grid.lengths.view(-1, 1, 1, 1)
    current = patterns(shares.sum(3)).transpose(1, 2)
    current = matmul(_match_regions(current / frames**0.5), current).transpose(1, 2)
    for remaining in reversed(range(_ROUNDS)):
        wanted = matmul(nearness, current / frames).index_select(2, region)
        scores = matmul(wanted.transpose(1, 2).unsqueeze(1), shares.mT)
        match = best_match(scores.permute(0, 2, 4, 3, 1))  # (B, bands, band, source, row)
        if remaining:
            sums = matmul(match.permute(0, 4, 1, 3, 2), shares).sum(1)
            current = patterns(sums.transpose(1, 2))

    # Number the sources as most of the speech band already had them.
    votes = (match.mean(2) * pooling.mean(0)[:, None, None]).sum(1)
    return matmul(best_match(votes.mT).unsqueeze(1), match.flatten(1, 2)[:, : grid.n_bins])


def _regions(hertz: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each band's region, the matrix that averages a region's bands, and the regions' nearness."""
    lowest, highest = (math.log(edge + _KNEE_HZ) for edge in SPEECH_HZ)
    place = ((hertz + _KNEE_HZ).log() - lowest) * (_REGIONS / (highest - lowest))
    index = torch.arange(_REGIONS, dtype=hertz.dtype, device=hertz.device).unsqueeze(-1)
    members = (place.floor() == index).to(hertz.dtype)
    distance = (index - index.mT).abs()
    # A region has no say in its own pattern, or it would keep its own mistakes.
    nearness = (-distance / _REACH).exp() * (distance > 0)
    pooling = members / members.sum(-1, keepdim=True).clamp_min(1)
    return place.clamp(0, _REGIONS - 1).long(), pooling, nearness


def _match_regions(patterns: Tensor) -> Tensor:
    """Match neighbours among ``(B, regions, N, T)``, then neighbouring pairs, and so on."""
    matches = identity_like(patterns[..., :1].expand(-1, -1, -1, patterns.shape[2]))
    matches = matches.expand(*patterns.shape[:2], 1, -1, -1)  # (B, groups, regions in one, N, N)
    for _ in range(_LEVELS):
        lower, upper = patterns.unflatten(1, (-1, 2)).unbind(2)
        match = best_match(matmul(lower, upper.mT))
        patterns = lower + matmul(match, upper)
        below, above = matches.unflatten(1, (-1, 2)).unbind(2)
        matches = torch.cat([below, matmul(match.unsqueeze(2), above)], dim=2)
    return matches.squeeze(1)


def _greedy_match(scores: Tensor) -> Tensor:
    size = scores.shape[-1]
    index = torch.arange(size, device=scores.device)
    match = torch.zeros_like(scores)
    for _ in range(size):
        best = scores.flatten(-2).argmax(-1)[..., None, None]
        source, row = index.unsqueeze(-1) == best // size, index == best % size
        match = match + (source & row)
        scores = scores.masked_fill(source | row, -torch.inf)
    return match
