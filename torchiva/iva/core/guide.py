"""Brings a guide, which says where each source is present, into the source model.

With presence g, a guide over time alone scales the prior's variance by g, as in guided source
separation (Boeddeker et al.). A time-frequency mask also gives a variance of its own, g times the
mixture's power, and the model takes the geometric mean of the two. FasterIVA's rules get these
weights made relative.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.checks import length_mask, non_negative
from ...linalg import matmul, squared_magnitude, unit_rows
from ...linalg.basics import TINY, channel_sums
from ...priors.grid import Grid
from .engine import BAND, Engine, Weights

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
    """``adaptive_avg_pool2d``, whose backward pass on CUDA is not deterministic."""
    return _stretched(_stretched(values, size[1]).mT, size[0]).mT


def _stretched(values: Tensor, size: int) -> Tensor:
    """For each of ``size`` places along the last dimension, the mean of the values it touches."""
    count = values.shape[-1]
    if count == size:
        return values
    places = torch.arange(size, device=values.device)
    first, end = places * count // size, ((places + 1) * count + size - 1) // size
    touched = first.unsqueeze(-1) + torch.arange(count // size + 2, device=values.device)
    taken = values.index_select(-1, touched.clamp_max(count - 1).flatten())
    taken = torch.where(touched < end.unsqueeze(-1), taken.unflatten(-1, touched.shape), 0)
    return taken.sum(-1) / (end - first)


class Guidance:
    """The part that ``presence``, from :func:`on_grid`, plays in one solve.

    A *draft* is an iteration of which only the next one's weights remain. It sees a mask in bands.
    """

    def __init__(self, engine: Engine, presence: Tensor, grid: Grid, has_drafts: bool) -> None:
        peaks = presence.detach().amax((2, 3), keepdim=True)
        self.nan_if_spoilt = 0 * peaks.sum(1, keepdim=True)
        is_known = peaks > 0
        self._is_blind = ~is_known.flatten(1).any(1)
        self.is_mask = presence.shape[-2] > 1
        if not self.is_mask:
            self._start, self._factor = 1 / (presence + _START_FLOOR), 1 / (presence + _TURN_FLOOR)
            return
        presence = presence + ~is_known
        microphones = unit_rows(engine.colouring[..., : presence.shape[1], :])
        power = engine.power(microphones, 1)
        # The kernel reads weights fastest with the bins innermost in memory.
        self._start, self._factor = _mask_weights(presence.mT.contiguous().mT, power)
        if has_drafts:  # The start keeps its bins: from bands, a mask network learns 5 dB less.
            power = engine.power(microphones, BAND)
            _, self._banded_factor = _mask_weights(grid.pool(presence, BAND), power)

    def start(self, engine: Engine, demixing: Tensor) -> Tensor:
        """Fit W to the guide alone. An item whose guide is all zeros keeps the W that it has."""
        band = 1 if self.is_mask else None
        # On two microphones, IP2 finds the optimum at once.
        for _ in range(_START_ITERATIONS if demixing.shape[-1] > 2 else 1):
            demixing = engine.update(
                demixing, self._start, band, "ip2", settled=self._is_blind, normalize=True
            )
        return demixing

    def combine(self, weights: Weights, grid: Grid, banded: Tensor | None) -> Weights:
        """A prior's weights under the guide. Given the ``banded`` power, they are a draft's."""
        if not self.is_mask:
            slope = None if weights.slope is None else weights.slope * self._factor
            return weights._replace(values=weights.values * self._factor, slope=slope)
        root = weights.values.clamp_min(TINY).sqrt()
        if banded is not None:
            return Weights(self._banded_factor * root, BAND, None, weights.state, banded)
        return Weights(self._factor * grid.spread(root, weights.band), 1, None, weights.state)


def _mask_weights(presence: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the mask alone, and the factor on the root of a prior's."""
    mean_power = channel_sums(power) / power.shape[1]
    alone = (presence * mean_power).add_(_POWER_FLOOR).reciprocal_()
    return alone, (alone / (presence + _MASK_FLOOR)).sqrt_()


def agreement(presence: Tensor, sources: Tensor) -> Tensor:
    """How well each guided source goes with each of ``sources``, ``(B, N, N)``; rows sum to one."""
    # Neighbouring bins say much the same.
    presence, sources = presence.detach()[:, :, ::3], sources.detach().mT[..., ::3].contiguous().mT
    peak = torch.view_as_real(sources).abs().amax((1, 2, 3, 4)).clamp_min(TINY)
    energy = squared_magnitude(sources / peak.view(-1, 1, 1, 1))
    if presence.shape[-2] == 1:
        energy = energy.sum(2, keepdim=True)
    # Roots favour steady speech over one bang, and both over the pauses.
    shares = energy * (channel_sums(energy) + TINY).rsqrt()
    scores = matmul(presence.mT.flatten(2), shares.mT.flatten(2).mT)
    return scores / (scores.sum(-1, keepdim=True) + TINY)
