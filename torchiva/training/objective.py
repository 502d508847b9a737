"""A prior's loss: separate a batch, and compare its sources with the talkers.

It is the error-to-signal ratio in decibels, overall plus bin by bin, in the best order. That cannot
see past a swapped band, so the network also learns each talker's true share of every band.
"""

from dataclasses import replace

from torch import Tensor, nn

from ..iva.backends import choose_backend, make_engine
from ..iva.core.start import blind_start
from ..iva.core.updates import UNITARY_RULES
from ..iva.recipes import default_iva
from ..linalg import best_match, gather, matmul, product, squared_magnitude, unit_rows
from ..priors import Neural
from ..priors.warping import Warping, band_matrices
from .batches import TrainingBatch
from .simulation.rooms import SAMPLE_RATE

_BY_BIN_WEIGHT = 0.7
_SHARES_WEIGHT = 15.0  # Decibels for each nat.


def recipe_loss(prior: nn.Module, mixture: Tensor, references: Tensor) -> Tensor:
    """After the whole default recipe, on spectra ``(B, ·, bins, T)``. It serves any prior."""
    sources = default_iva(n_src=references.shape[1], prior=prior)(mixture, sample_rate=SAMPLE_RATE)
    widths = sources.real.new_ones(1)
    order = best_order(sources.detach(), references, widths)
    return _error_db(gather(sources, 1, order[..., None, None]), references, widths)


def iteration_loss(prior: Neural, batch: TrainingBatch) -> Tensor:
    """Runs the batch's next iteration, whose filters the batch keeps, and gives the loss.

    FasterIVA's rule depends on the weights alone, so one iteration holds all of the gradient.
    """
    rule, *batch.rules = batch.rules
    grid = replace(batch.grid, n_bins=len(batch.hz), is_unitary=rule in UNITARY_RULES)
    engine = make_engine(choose_backend("auto", batch.mixture), batch.mixture, grid)
    if batch.separating is None:
        demixing = blind_start(engine, batch.start, batch.references.shape[1])
    else:
        demixing = unit_rows(product(batch.separating, engine.colouring))

    everything = slice(0, grid.n_bins), slice(0, prior.n_bands)
    warping = Warping(band_matrices(batch.hz, grid.bin_hz, prior.n_bands), [everything])
    weights, log_variance = prior.rate(engine.power(demixing, 1), grid, warping)
    if weights.requires_grad:
        weights.register_hook(_clip_per_bin)
    demixing = engine.update(demixing, weights, 1, rule, normalize=True)
    separating, _, projected = engine.invert(demixing, 0)
    batch.separating = separating.detach()

    sources, widths = engine.apply(projected), batch.hz.diff(append=batch.hz[-1:])
    order = best_order(sources.detach(), batch.references, widths)
    talkers = gather(sources, 1, order[:, : batch.n_talkers, None, None])
    loss = _error_db(talkers, batch.references[:, : batch.n_talkers], widths)
    if not prior.joint:
        return loss
    # The error's gradient cannot see past a band that is swapped. The true shares can.
    log_shares = log_variance.take_along_dim(order[..., None, None], 1).log_softmax(1)
    return loss + _SHARES_WEIGHT * _cross_entropy(log_shares, batch.references, warping)


def best_order(sources: Tensor, references: Tensor, widths: Tensor) -> Tensor:
    """The source ``(B, N)`` that suits each reference best; both are ``(B, N, bins, T)``."""
    weighted = (references * widths.unsqueeze(-1)).flatten(2)
    overlap = matmul(weighted, sources.flatten(2).mH).real
    energy_in, energy_out = (
        (squared_magnitude(x).sum(-1) * widths).sum(-1) for x in (references, sources)
    )
    errors = (energy_in.unsqueeze(-1) + energy_out.unsqueeze(-2) - 2 * overlap).clamp_min(1e-20)
    return best_match(-errors.log()).argmax(-1)


def _error_db(sources: Tensor, references: Tensor, widths: Tensor) -> Tensor:
    """The ratio of error to signal, overall plus bin by bin."""
    signal = squared_magnitude(references).mean(-1) + 1e-20
    error = squared_magnitude(sources - references).mean(-1)
    overall = _decibels((error * widths).sum(-1) / (signal * widths).sum(-1) + 1e-3).mean()
    # The overall ratio is all about the loud low bins. This term gives the others weight,
    # until their error is 25 dB below their talkers, or 40 dB below the average bin.
    enough = 0.003 * (signal + signal.mean(1, True)) + 1e-4 * signal.mean(-1, True)
    return overall + _BY_BIN_WEIGHT * _decibels(error / enough + 1).mean()


def _cross_entropy(log_shares: Tensor, references: Tensor, warping: Warping) -> Tensor:
    """Against each reference's share of every band and frame. Loud ones count for more."""
    power = squared_magnitude(references).mT
    bands = warping.pooled([power / (power.mean(-2, keepdim=True) + 1e-20)]) + 1e-3
    total = bands.sum(1, keepdim=True)
    return -(bands * total.rsqrt() * log_shares).sum() / total.sqrt().sum()


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * ratio.log10()


def _clip_per_bin(gradient: Tensor) -> Tensor:
    """Clip each bin's gradient: one that is about to swap its sources has a huge one."""
    sizes = gradient.square().sum((1, 3), keepdim=True).sqrt()
    limit = sizes.quantile(0.9, dim=2, keepdim=True)
    return gradient * (limit / (sizes + 1e-20)).clamp_max(1)
