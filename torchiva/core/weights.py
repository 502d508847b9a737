"""Asks any prior for its weights, and brings them into the form that engines take."""

import inspect
from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ..linalg import squared_magnitude
from ..priors.base import Prior, State, gaussian_contrast
from ..priors.classical import PowerLaw
from ..priors.grid import Grid
from .engine import BAND, Engine, Weights


def weigh(
    prior: Any, engine: Engine, demixing: Tensor, grid: Grid, state: State, with_slope: bool
) -> Weights:
    """The prior's weights for the sources that ``demixing`` gives."""
    if (built_in := engine.weigh(prior, demixing, grid, state)) is not None:
        return built_in if with_slope else built_in._replace(slope=None)
    if not _works_on_power(prior):
        values = _ask_callable(prior, engine.estimates(demixing), grid)
        return Weights(values, None if values.shape[-2] == 1 else 1, None, state)

    power = _band_power(engine, demixing, prior.band, grid)
    values, state = prior.weigh(power, grid, state)
    values = _checked(values, power)
    slope = None
    if with_slope and isinstance(prior, PowerLaw):
        slope = prior._slope(power, values, grid)
    if values.shape[-2] == 1:
        return Weights(values, None, slope, state)
    if prior.band == BAND:
        return Weights(values, BAND, slope, state)
    return Weights(grid.spread(values, prior.band), 1, slope, state)


def contrast(
    prior: Any, engine: Engine, demixing: Tensor, grid: Grid, state: State
) -> tuple[Tensor, State]:
    """The prior's part of the cost, ``(B,)``, and its next state."""
    if _works_on_power(prior):
        power = _band_power(engine, demixing, prior.band, grid)
        weights, state = prior.weigh(power, grid, state)
        frames = prior.contrast(power, _checked(weights, power), grid)
    else:
        estimates = engine.estimates(demixing)
        weights = _ask_callable(prior, estimates, grid)
        frames = gaussian_contrast(squared_magnitude(estimates), weights, 1)
    return grid.mean(frames).sum((1, 2, 3)), state


def _works_on_power(prior: object) -> TypeGuard[Prior]:
    return isinstance(prior, Prior) and type(prior).forward is Prior.forward


def _band_power(engine: Engine, demixing: Tensor, band: int | None, grid: Grid) -> Tensor:
    if band in (None, 1, BAND):
        return engine.power(demixing, band)
    return grid.pool(engine.power(demixing, 1), band)


def _ask_callable(prior: Callable[..., Tensor], estimates: Tensor, grid: Grid) -> Tensor:
    if grid.lengths is not None and _takes_lengths(prior):
        return _checked(prior(estimates, lengths=grid.lengths), estimates.real)
    return _checked(prior(estimates), estimates.real)


def _takes_lengths(prior: Callable[..., Tensor]) -> bool:
    function = prior.forward if isinstance(prior, torch.nn.Module) else prior
    try:
        return "lengths" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # Built-in functions have no signature.
        return False


def _checked(weights: object, like: Tensor) -> Tensor:
    """``weights`` in the dtype and shape of ``like``, except that one band stays one band."""
    if not isinstance(weights, Tensor) or not weights.is_floating_point():
        found = weights.dtype if isinstance(weights, Tensor) else type(weights).__name__
        raise TypeError(
            f"The prior must return a real floating-point tensor of weights, not {found}. "
            "Weights are inverse variances, such as 1 / (estimates.abs().square() + 1e-3)."
        )
    sizes = zip(reversed(weights.shape), reversed(like.shape), strict=False)
    if weights.ndim > like.ndim or any(have not in (1, want) for have, want in sizes):
        raise ValueError(
            f"The prior's weights have the shape {tuple(weights.shape)}, which does not broadcast "
            f"to (batch, sources, freq, frames) = {tuple(like.shape)}. Reduce with keepdim=True."
        )
    if weights.device != like.device:
        raise ValueError(
            f"The prior's weights are on {weights.device} and the input is on {like.device}. "
            "Move the layer with .to(device)."
        )
    n_bands = weights.shape[-2] if weights.ndim > 1 else 1
    return weights.to(like.dtype).expand(*like.shape[:2], n_bands, like.shape[-1])
