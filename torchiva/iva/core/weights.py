"""Asks any prior for its weights, and brings them into the form that engines take."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ...base.checks import non_negative
from ...linalg import squared_magnitude
from ...priors import NMF, Banded, Gauss, GeneralizedGauss, Laplace, Neural
from ...priors.base import Prior, State, gaussian_contrast
from ...priors.classical import PowerLaw, slope_of
from ...priors.grid import Grid
from ...priors.relative import Relative, can_be_relative, relative, without_relative
from .engine import BAND, Engine, Weights

# Their weights are positive by construction, which spares every iteration a check.
_BUILT_IN = (Laplace, Gauss, GeneralizedGauss, Banded, NMF, Neural)
_NEGATIVE = (
    "The prior returned negative weights. Weights are inverse variances: end the network with "
    "softplus, exp or sigmoid."
)


def weigh(
    prior: Any,
    engine: Engine,
    demixing: Tensor,
    grid: Grid,
    state: State,
    with_slope: bool,
    context: Any = None,
    banded: Tensor | None = None,
) -> Weights:
    """The prior's weights for the sources that ``demixing`` gives.

    Given ``banded``, their power in the engine's bands, the prior sees no single bins.
    """
    if (built_in := engine.weigh(prior, demixing, grid, state)) is not None:
        return built_in if with_slope else built_in._replace(slope=None)
    if isinstance(prior, Relative):
        prior = without_relative(prior)
        weights = weigh(prior, engine, demixing, grid, state, with_slope, context, banded)
        return made_relative(weights, engine, demixing, grid)
    if not _works_on_power(prior):
        values, state = _ask_callable(prior, engine.estimates(demixing), grid, state, context)
        return Weights(values, None if values.shape[-2] == 1 else 1, None, state)

    if banded is not None and prior.band == 1:
        values, state = _ask_on_power(prior, banded, grid.every(BAND), state, context)
        return Weights(values, BAND, None, state, banded)
    if banded is not None and prior.band is None:
        power = (banded * (grid.band_sizes(BAND, banded) / grid.n_bins)).sum(-2, keepdim=True)
    else:
        power = _band_power(engine, demixing, prior.band, grid)
    values, state = _ask_on_power(prior, power, grid, state, context)
    slope = None
    if with_slope and isinstance(prior, PowerLaw):
        slope = slope_of(prior, power, values, grid)
    if values.shape[-2] == 1:
        return Weights(values, None, slope, state, power if prior.band is None else None)
    if prior.band == BAND:
        return Weights(values, BAND, slope, state, power)
    return Weights(grid.spread(values, prior.band), 1, slope, state, grid.spread(power, prior.band))


def made_relative(weights: Weights, engine: Engine, demixing: Tensor, grid: Grid) -> Weights:
    """``weights``, for the sources that ``demixing`` gives, as :class:`Relative` makes them."""
    if not can_be_relative(*demixing.shape[-2:]):
        return weights
    power = engine.power(demixing, weights.band) if weights.power is None else weights.power
    return weights._replace(values=relative(weights.values, power, grid), slope=None)


def contrast(
    prior: Any, engine: Engine, demixing: Tensor, grid: Grid, state: State, context: Any
) -> tuple[Tensor, State]:
    """The prior's part of the cost, ``(B,)``, and its next state."""
    prior = without_relative(prior)
    if _works_on_power(prior):
        power = _band_power(engine, demixing, prior.band, grid)
        weights, state = _ask_on_power(prior, power, grid, state, context)
        frames = prior.contrast(power, weights, grid)
    else:
        estimates = engine.estimates(demixing)
        weights, state = _ask_callable(prior, estimates, grid, state, context)
        frames = gaussian_contrast(squared_magnitude(estimates), weights, 1)
    return grid.mean(frames).sum((1, 2, 3)), state


def asks_for(prior: Any, name: str) -> bool:
    """Whether the method that the solver calls has a parameter of this name."""
    return not is_built_in(prior) and name in _parameters(without_relative(prior))


def band_of(prior: Any) -> int | None:
    """The engine's resolution that the prior's weights are sure to need no more than."""
    prior = without_relative(prior)
    return prior.band if _works_on_power(prior) and prior.band in (None, BAND) else 1


def is_built_in(prior: Any) -> bool:
    return type(without_relative(prior)) in _BUILT_IN


def _parameters(prior: Any) -> Mapping[str, inspect.Parameter]:
    if isinstance(prior, torch.nn.Module):
        prior = prior.weigh if _works_on_power(prior) else prior.forward
    try:
        return inspect.signature(prior).parameters
    except (TypeError, ValueError):  # Built-in functions have no signature.
        return {}


def _works_on_power(prior: object) -> TypeGuard[Prior]:
    return isinstance(prior, Prior) and type(prior).forward is Prior.forward


def _band_power(engine: Engine, demixing: Tensor, band: int | None, grid: Grid) -> Tensor:
    if band in (None, 1, BAND):
        return engine.power(demixing, band)
    return grid.pool(engine.power(demixing, 1), band)


def _ask_on_power(
    prior: Prior, power: Tensor, grid: Grid, state: State, context: Any
) -> tuple[Tensor, State]:
    extras = {"context": context} if context is not None and asks_for(prior, "context") else {}
    weights, state = prior.weigh(power, grid, state, **extras)
    weights = _checked(weights, power)
    return weights if is_built_in(prior) else _non_negative(weights, grid), state


def _ask_callable(
    prior: Callable[..., Any], estimates: Tensor, grid: Grid, state: State, context: Any
) -> tuple[Tensor, State]:
    """Whatever such a prior carries is the one entry of the loop's state."""
    wanted = _parameters(prior)
    offered = {"lengths": grid.lengths, "context": context}
    extras = {name: x for name, x in offered.items() if name in wanted and x is not None}
    if "state" in wanted and (state or wanted["state"].default is inspect.Parameter.empty):
        extras["state"] = state[0] if state else None
    weights = prior(estimates, **extras)
    if "state" in wanted and isinstance(weights, tuple) and len(weights) == 2:
        weights, state = weights[0], (weights[1],)
    return _non_negative(_checked(weights, estimates.real), grid), state


def _non_negative(weights: Tensor, grid: Grid) -> Tensor:
    return non_negative(grid.masked(weights), _NEGATIVE)


def _checked(weights: object, like: Tensor) -> Tensor:
    """``weights`` in the dtype and shape of ``like``, except that one band stays one band."""
    if not isinstance(weights, Tensor) or not weights.is_floating_point():
        found = weights.dtype if isinstance(weights, Tensor) else type(weights).__name__
        raise TypeError(
            f"The prior must return a real floating-point tensor of weights, not {found}. "
            "Weights are inverse variances, such as 1 / (estimates.abs().square() + 1e-3). To "
            "return (weights, state), take a parameter named `state`."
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
