"""A level: an engine on all bins or on a subset of them, with what goes with those bins."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...linalg.basics import index_select
from ...priors.base import State
from ...priors.grid import Grid
from ...priors.neural import is_joint
from ...priors.relative import without_relative
from .engine import BAND, Engine, Weights
from .guide import Guidance
from .side_inputs import SideInputs
from .stage import Stage
from .start import blind_start, given_start
from .updates import UNITARY_RULES
from .weights import band_of, made_relative, weigh

_WIDEST_DRAFT_HZ = 70.0  # On bands twice as wide, the network loses 1 dB on four talkers.
_PER_BAND = 4  # How many places in each band of all bins take a weight from the subset.


class Level:
    """``engine`` holds the bins of ``grid``; ``side`` is for all bins."""

    def __init__(self, engine: Engine, grid: Grid, side: SideInputs, has_drafts: bool) -> None:
        self.engine, self.grid, self.side = engine, grid, side.every(grid.stride)
        # Of a subset only the weights remain, so all its iterations count as drafts.
        guide, has_drafts = self.side.guide, has_drafts or grid.stride > 1
        self.guidance = None if guide is None else Guidance(engine, guide, grid, has_drafts)

    def start(self, start: str, n_src: int) -> Tensor:
        if self.side.init is not None:
            return given_start(self.engine, self.side, n_src)
        demixing = blind_start(self.engine, start, n_src)
        return demixing if self.guidance is None else self.guidance.start(self.engine, demixing)

    def weights(
        self, stage: Stage, ask: Any, demixing: Tensor, state: State, is_draft: bool = False
    ) -> Weights:
        """The stage's weights under the guide. ``ask`` is :func:`weigh`, or stands in for it."""
        grid = replace(self.grid, is_unitary=stage.update in UNITARY_RULES, is_draft=is_draft)
        with_slope, context = stage.update == "fixed_point", self.side.context
        in_bands = (is_draft or grid.stride > 1) and self._drafts_in_bands(stage.prior)
        banded = self.engine.power(demixing, BAND) if in_bands else None
        weights = ask(stage.prior, self.engine, demixing, grid, state, with_slope, context, banded)
        if self.guidance is None:
            return weights
        weights = self.guidance.combine(weights, grid, banded)
        if stage.update not in ("evd", "pairwise"):
            return weights
        # Otherwise FasterIVA's eigenvectors would follow the mixture's loudness, not the guide.
        return made_relative(weights, self.engine, demixing, grid)

    def _drafts_in_bands(self, prior: Any) -> bool:
        """Whether that spares work on single bins, and the prior can do without them."""
        if is_joint(without_relative(prior)):
            return BAND * self.grid.bin_hz < _WIDEST_DRAFT_HZ
        return self.guidance is not None and self.guidance.is_mask and band_of(prior) != 1

    def hand_over(self, stage: Stage, demixing: Tensor, state: State, to: "Level") -> Tensor:
        """W for all bins, by one more update with the weights of these."""
        weights = self.weights(stage, weigh, demixing, state)
        handed = for_all_bins(demixing, weights.values, weights.band, self.grid, to.grid.n_bins)
        return to.engine.update(*handed, stage.then or stage.update, normalize=stage.normalize)


def for_all_bins(
    demixing: Tensor, weights: Tensor, band: int | None, subset: Grid, n_bins: int
) -> tuple[Tensor, Tensor, int | None]:
    """A subset's W and ``weights`` ``(B, N, bands, T)`` for all bins, and the weights' ``band``.

    FasterIVA's rule needs only the weights. The others start from the nearest bin's W, which suits
    a neighbour because the whitening is symmetric.
    """
    bins = torch.arange(n_bins, device=demixing.device) + subset.stride // 2
    demixing = index_select(demixing, 1, (bins // subset.stride).clamp_max(subset.n_bins - 1))
    if band is None:
        return demixing, weights, None
    width = band * subset.stride
    count = 1 if width >= BAND else _PER_BAND
    n_bands, step = (n_bins + BAND - 1) // BAND, BAND // count
    places = step * torch.arange(n_bands * count, device=weights.device) + step // 2
    nearest = (places // width).clamp_max(weights.shape[-2] - 1)
    return demixing, weights.index_select(2, nearest).unflatten(2, (n_bands, count)).mean(3), BAND
