"""The loss: unroll the layer on a batch, and compare its sources with the talkers."""

import torch
from torch import Tensor, nn

from ..backends import choose_backend, solve
from ..core.loop import Plan
from ..core.side_inputs import SideInputs
from ..linalg import best_match, gather, matmul, squared_magnitude
from ..priors import Neural, Prior
from ..priors.base import State
from ..priors.grid import Grid
from ..priors.warping import band_matrices
from ..stage import Stage
from .batches import TrainingBatch

_N_UNROLLED = 2


class Objective(nn.Module):
    """Runs a few more iterations on a batch, which keeps the new filters, and gives the loss."""

    def __init__(self, prior: Neural) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, batch: TrainingBatch) -> Tensor:
        """The ratio of error to signal in dB, overall plus bin by bin."""
        stage = Stage("ip2", _N_UNROLLED, _SubsampledPrior(self.prior, batch), normalize=True)
        plan = Plan([stage], batch.references.shape[1], 0, "whitened", False, False, None)
        grid = Grid.of(batch.mixture, None, 1)
        backend = choose_backend("auto", batch.mixture)
        outcome = solve(
            batch.mixture, grid, plan, backend, SideInputs(batch.separating), keep=False
        )
        batch.separating = outcome.separating.detach()

        widths = torch.gradient(batch.hz)[0]
        references = best_order(batch.references, outcome.sources.detach(), widths)
        signal = squared_magnitude(references).mean(-1)
        error = squared_magnitude(outcome.sources - references).mean(-1)
        overall = _decibels((error * widths).sum(-1) / (signal * widths).sum(-1)).mean()
        # The overall ratio is all about the loud low bins. This term gives the others weight,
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
    best = best_match(-errors.log()).argmax(-1)
    return gather(references, 1, best[..., None, None])


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * ratio.log10()


class _SubsampledPrior(Prior):
    """The network on a batch's bins."""

    band = 1

    def __init__(self, prior: Neural, batch: TrainingBatch) -> None:
        super().__init__()
        self.prior = prior
        self.matrices = band_matrices(batch.hz, batch.bin_hz, prior.n_bands)
        self.blocks = [(slice(0, len(batch.hz)), slice(0, prior.n_bands))]

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        weights = self.prior._weigh_bins(power, grid, self.matrices, self.blocks)
        if weights.requires_grad:
            weights.register_hook(_clip_per_bin)
        return weights, state


def _clip_per_bin(gradient: Tensor) -> Tensor:
    """Clip each bin's gradient: one that is about to swap its sources has a huge one."""
    sizes = gradient.square().sum((1, 3), keepdim=True).sqrt()
    limit = sizes.quantile(0.9, dim=2, keepdim=True)
    return gradient * (limit / (sizes + 1e-20)).clamp_max(1)
