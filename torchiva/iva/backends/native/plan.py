"""Describes priors, repair and whole plans to the kernel, as far as it can run them itself."""

from ctypes import pointer
from functools import lru_cache
from numbers import Real
from typing import Any, TypeGuard

import torch

from ....linalg.assignment import MARGIN
from ....priors import Banded, Gauss, GeneralizedGauss, Laplace, banded
from ....priors.classical import PowerLaw, gain_of
from ....priors.grid import Grid
from ....priors.relative import can_be_relative, without_relative
from ...core import repair
from ...core.engine import BAND
from ...core.loop import Plan, must_become_unitary
from ...core.stage import Stage
from . import interface

_CPU = torch.device("cpu")


def is_classical(prior: Any) -> TypeGuard[PowerLaw]:
    """Neither a subclass, which may change the weights, nor with a tensor as its exponent."""
    return type(prior) in (Laplace, Gauss, GeneralizedGauss) and isinstance(prior.exponent, Real)


def is_banded(prior: Any) -> TypeGuard[Banded]:
    """As :func:`is_classical`."""
    if type(prior) is not Banded or prior.band != BAND:
        return False
    return isinstance(prior.width_hz, Real) and isinstance(prior.broadband, Real)


def runs_whole(plan: Plan) -> bool:
    """Whether the kernel can run the whole plan without coming back to Python."""
    return all(
        (is_classical(prior := without_relative(stage.prior)) or is_banded(prior))
        and stage.tol is None
        and (stage.n_iter > 0 or not (stage.repair or stage.spacing_hz))
        and not must_become_unitary(plan, index, warm=False)
        for index, stage in enumerate(plan.stages)
    )


def plan_args(plan: Plan, grid: Grid) -> interface.PlanArgs:
    """ctypes keeps alive what the result points to."""
    stages = [stage_args(stage, grid, plan.n_src) for stage in plan.stages]
    settings = plan.n_src, plan.ref_mic, interface.STARTS[plan.start], plan.sort
    return interface.PlanArgs((interface.StageArgs * len(stages))(*stages), len(stages), *settings)


def stage_args(stage: Stage, grid: Grid, n_src: int) -> interface.StageArgs:
    prior = without_relative(stage.prior)
    args = power_law_args(prior, grid) if is_classical(prior) else interface.StageArgs()
    args.rule, args.n_iter = interface.RULES[stage.update], stage.n_iter
    args.normalize = stage.normalize
    args.relative = prior is not stage.prior and can_be_relative(n_src, grid.n_mics)
    if is_banded(prior):
        args.banded = pointer(banded_args(prior, grid))
    if stage.repair and n_src > 1:
        args.repair = pointer(repair_args(grid))
    return args


def power_law_args(prior: PowerLaw, grid: Grid) -> interface.StageArgs:
    return interface.StageArgs(gain=gain_of(prior, grid.n_bins), exponent=prior.exponent)


def banded_args(prior: Banded, grid: Grid, device: torch.device = _CPU) -> interface.BandedArgs:
    return _banded_args(prior.width_hz, prior.broadband, grid.n_bins, grid.bin_hz, device)


def repair_args(grid: Grid, device: torch.device = _CPU) -> interface.RepairArgs:
    return _repair_args(grid.n_bins, grid.bin_hz, device)


# These two keep many, since a CUDA graph may still read what they point to.
@lru_cache(1024)
def _banded_args(
    width_hz: float, broadband: float, n_bins: int, bin_hz: float, device: torch.device
) -> interface.BandedArgs:
    layout = banded.band_layout(Banded(width_hz, broadband), Grid(n_bins, bin_hz), _like())
    numbers = len(layout[1]), broadband, banded.LIKENESS, banded.STEADY, banded.FLOOR
    return _pointing_to(interface.BandedArgs, layout, device, *numbers, banded.SOFTENING)


@lru_cache(1024)
def _repair_args(n_bins: int, bin_hz: float, device: torch.device) -> interface.RepairArgs:
    grid = Grid(n_bins, bin_hz)
    layout = repair.regions(grid, _like())
    numbers = repair.band_width(grid), len(layout[1]), MARGIN
    return _pointing_to(interface.RepairArgs, layout, device, *numbers)


def _like() -> torch.Tensor:
    return torch.empty(0, dtype=torch.float32, device="cpu")


def _pointing_to(
    kind: Any, tensors: tuple[torch.Tensor, ...], device: torch.device, *others: object
) -> Any:
    """A structure that starts with the addresses of ``tensors``, and keeps them alive."""
    dense = [tensor.contiguous().to(device) for tensor in tensors]
    args = kind(*(tensor.data_ptr() for tensor in dense), *others)
    args.tensors = dense
    return args
