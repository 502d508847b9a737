"""The loss: unroll the layer on a lesson, and compare its sources with the talkers."""

from itertools import permutations

import torch
from torch import Tensor, nn

from ..backends import solve
from ..core.loop import Plan
from ..linalg import matmul, squared_magnitude
from ..priors import Neural, Prior
from ..priors.base import State
from ..priors.grid import Grid
from ..priors.warping import band_matrices
from ..stage import Stage
from .lessons import Lesson

_N_UNROLLED = 2


class Objective(nn.Module):
    """Runs a few more iterations on a lesson, which keeps the new filters, and gives the loss."""

    def __init__(self, prior: Neural) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, lesson: Lesson) -> Tensor:
        """The ratio of error to signal in dB, overall plus bin by bin."""
        stage = Stage("ip2", _N_UNROLLED, _Thinned(self.prior, lesson), normalize=True)
        plan = Plan([stage], lesson.references.shape[1], 0, "whitened", False, False, None)
        grid = Grid.of(lesson.mixture, None, 1)
        outcome = solve(lesson.mixture, grid, plan, "tensor", lesson.separating, keep=False)
        lesson.separating = outcome.separating.detach()

        widths = torch.gradient(lesson.hz)[0]
        references = best_order(lesson.references, outcome.sources.detach(), widths)
        signal = squared_magnitude(references).mean(-1)
        error = squared_magnitude(outcome.sources - references).mean(-1)
        overall = _decibels((error * widths).sum(-1) / (signal * widths).sum(-1)).mean()
        # The overall ratio is all about the loud low bins. This term gives the others a say,
        # until their error is 20 dB below their talkers, or 40 dB below the average bin.
        enough = 0.01 * (signal + signal.mean(1, True)) + 1e-4 * signal.mean(-1, True)
        return overall + _decibels(error / enough + 1).mean()


def best_order(references: Tensor, sources: Tensor, widths: Tensor) -> Tensor:
    """``references`` ``(B, N, bins, T)``, each item's in the order that suits ``sources`` best."""
    weighted = (sources * widths.unsqueeze(-1)).flatten(2)
    overlap = matmul(weighted, references.flatten(2).mH).real
    energy_in, energy_out = (
        (squared_magnitude(x).sum(-1) * widths).sum(-1) for x in (references, sources)
    )
    errors = (energy_out.unsqueeze(-1) + energy_in.unsqueeze(-2) - 2 * overlap).clamp_min(1e-20)
    index = torch.arange(sources.shape[1], device=sources.device)
    orders = torch.tensor(list(permutations(range(len(index)))), device=sources.device)
    best = orders[errors.log()[:, index, orders].sum(-1).argmin(-1)]
    return references.take_along_dim(best[..., None, None], 1)


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * ratio.log10()


class _Thinned(Prior):
    """The network on a lesson's bins."""

    band = 1

    def __init__(self, prior: Neural, lesson: Lesson) -> None:
        super().__init__()
        self.prior = prior
        self.matrices = band_matrices(lesson.hz, lesson.bin_hz, prior.n_bands)
        self.blocks = [(slice(0, len(lesson.hz)), slice(0, prior.n_bands))]

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        weights = self.prior._weigh_bins(power, grid, self.matrices, self.blocks)
        if weights.requires_grad:
            weights.register_hook(_tamed)
        return weights, state


def _tamed(gradient: Tensor) -> Tensor:
    """Clip each bin's gradient: one that is about to swap its sources has a huge one."""
    sizes = gradient.square().sum((1, 3), keepdim=True).sqrt()
    limit = sizes.quantile(0.9, dim=2, keepdim=True)
    return gradient * (limit / (sizes + 1e-20)).clamp_max(1)
