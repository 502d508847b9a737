"""Brings a guide, which says where each source is present, into the source model.

With presence g, a guide over time alone scales the prior's variance by g, as in guided source
separation (Boeddeker et al.). A time-frequency mask also gives a variance of its own, g times the
mixture's power, and the model takes the geometric mean of the two. FasterIVA's rules get these
weights made relative.
"""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, pad

from ...base.checks import length_mask, non_negative
from ...linalg import matmul, squared_magnitude, unit_rows
from ...linalg.basics import TINY
from ...priors.grid import Grid
from .engine import Engine, Weights

_START_ITERATIONS = 3
# The presence that is left where a guide says none: it may be wrong, and a room rings on.
_START_FLOOR, _TURN_FLOOR, _MASK_FLOOR = 0.02, 4.0, 0.1
_POWER_FLOOR = 0.01  # Of a bin's mean power.
_NEGATIVE = "guide holds negative values. Pass masks or probabilities, not logits or decibels."


def on_grid(guide: Tensor, grid: Grid, n_frames: int, n_src: int) -> Tensor:
    """``(B, K, bands, blocks)`` as ``(B, n_src, F or 1, T)``, with each item's peak at one.

    The first source beyond the guide's is present where they are not. Any others are unknown.
    """
    size = (1 if guide.shape[-2] == 1 else grid.n_bins, n_frames)
    if grid.lengths is None:
        presence = _resampled(non_negative(guide, _NEGATIVE), size)
    else:
        # Blocks that start in the padding may hold anything, so they are left out of the means.
        n_blocks = guide.shape[-1]
        valid = length_mask((grid.lengths * n_blocks - 1) // n_frames + 1, n_blocks)[:, None, None]
        share = _resampled(valid.to(guide.dtype), (1, n_frames)).clamp_min(1e-6)
        guide = non_negative(torch.where(valid, guide, 0), _NEGATIVE)
        presence = grid.masked(_resampled(guide, size) / share)
    peak = presence.amax((1, 2, 3), keepdim=True)
    presence = presence / torch.where(peak > TINY, peak, 1)
    if n_src == guide.shape[1]:
        return presence
    rest = grid.masked((1 - presence.sum(1, keepdim=True)).clamp_min(0) * (peak > TINY))
    return torch.cat([presence, pad(rest, (0, 0, 0, 0, 0, n_src - guide.shape[1] - 1))], 1)


def held_past(guide: Tensor, lengths: Tensor, size: int) -> Tensor:
    """``guide``, which spans ``size`` samples, with each item's last valid block in its padding."""
    n_blocks = guide.shape[-1]
    last = (lengths * n_blocks - 1) // size
    blocks = torch.minimum(torch.arange(n_blocks, device=guide.device), last[..., None, None, None])
    return guide.gather(-1, blocks.expand_as(guide))


def _resampled(values: Tensor, size: tuple[int, int]) -> Tensor:
    return values if values.shape[-2:] == size else adaptive_avg_pool2d(values, size)


class Guidance:
    """The part that ``presence``, from :func:`on_grid`, plays in one solve."""

    def __init__(self, engine: Engine, presence: Tensor) -> None:
        self.nan_if_spoilt = 0 * presence.detach().sum((1, 2, 3), keepdim=True)
        is_known = presence.detach().amax((2, 3), keepdim=True) > 0
        self._is_blind = ~is_known.flatten(1).any(1)
        self._is_mask = presence.shape[-2] > 1
        if not self._is_mask:
            self._start, self._factor = 1 / (presence + _START_FLOOR), 1 / (presence + _TURN_FLOOR)
            return
        # The kernel reads weights fastest with the bins innermost in memory.
        presence = torch.where(is_known, presence, 1).mT.contiguous().mT
        microphones = unit_rows(engine.colouring[..., : presence.shape[1], :])
        power = engine.power(microphones, 1).mean(1, keepdim=True)
        self._start = (presence * power + _POWER_FLOOR).reciprocal()
        self._factor = (self._start / (presence + _MASK_FLOOR)).sqrt()

    def start(self, engine: Engine, demixing: Tensor) -> Tensor:
        """Fit W to the guide alone. An item whose guide is all zeros keeps the W that it has."""
        band = 1 if self._is_mask else None
        # On two microphones, IP2 finds the optimum at once.
        for _ in range(_START_ITERATIONS if demixing.shape[-1] > 2 else 1):
            demixing = engine.update(
                demixing, self._start, band, "ip2", settled=self._is_blind, normalize=True
            )
        return demixing

    def combine(self, weights: Weights, grid: Grid) -> Weights:
        """A prior's weights under the guide."""
        if not self._is_mask:
            slope = None if weights.slope is None else weights.slope * self._factor
            return weights._replace(values=weights.values * self._factor, slope=slope)
        root = grid.spread(weights.values.clamp_min(TINY).sqrt(), weights.band)
        return Weights(self._factor * root, 1, None, weights.state)


def agreement(presence: Tensor, sources: Tensor) -> Tensor:
    """How well each guided source goes with each of ``sources``, ``(B, N, N)``; rows sum to one."""
    # Neighbouring bins say much the same.
    presence, sources = presence.detach()[:, :, ::3], sources.detach().mT[..., ::3].contiguous().mT
    peak = torch.view_as_real(sources).abs().amax((1, 2, 3, 4)).clamp_min(TINY)
    energy = squared_magnitude(sources / peak.view(-1, 1, 1, 1))
    if presence.shape[-2] == 1:
        energy = energy.sum(2, keepdim=True)
    # Roots favour steady speech over one bang, and both over the pauses.
    shares = energy * (energy.sum(1, keepdim=True) + TINY).rsqrt()
    scores = matmul(presence.flatten(2), shares.flatten(2).mT)
    return scores / (scores.sum(-1, keepdim=True) + TINY)
