"""Checks what steers a call of a layer, and flattens it to go with the batch."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from .core.side_inputs import SideInputs
from .core.stage import Stage
from .core.weights import asks_for
from .solution import Solution, warm_start


def as_guide(guide: object, spectra: Tensor, n_src: int | None) -> Tensor:
    """``(..., sources, bands, frames)`` as ``(B, sources, bands, frames)``."""
    batch, n_mics = spectra.shape[:-3], spectra.shape[-3]
    if not isinstance(guide, Tensor) or guide.is_complex():
        found = guide.dtype if isinstance(guide, Tensor) else type(guide).__name__
        raise TypeError(
            f"guide must be a real tensor (..., sources, bands, frames), not {found}. Convert it "
            "with torch.as_tensor, and take the magnitude of a complex mask."
        )
    if guide.shape[:-3] != batch or guide.ndim < 3 or 0 in guide.shape:
        raise ValueError(
            f"guide must have the shape (..., sources, bands, frames) with the input's batch "
            f"{tuple(batch)}, not {tuple(guide.shape)}. Activity over time has one band: pass "
            "activity.unsqueeze(-2)."
        )
    if guide.shape[-3] > (n_src or n_mics):
        limit = f"n_src={n_src}" if n_src else f"the {n_mics} microphones"
        raise ValueError(
            f"guide has {guide.shape[-3]} sources, which is more than {limit} can give. Pass "
            f"fewer, and check that {tuple(guide.shape)} is (..., sources, bands, frames)."
        )
    return guide.reshape(-1, *guide.shape[-3:]).to(spectra.device, spectra.real.dtype)


def as_context(context: Any, batch: torch.Size, stages: Sequence[Stage]) -> Any:
    """A tensor ``(..., *)``, or a dict, list or tuple of them, with each as ``(B, *)``."""
    if not any(asks_for(stage.prior, "context") for stage in stages):
        raise ValueError(
            "No prior of this layer asks for context. Give the prior's forward, or its weigh, a "
            "parameter named `context`."
        )

    def flat(part: Any) -> Any:
        if not isinstance(part, Tensor):
            return part
        if part.shape[: len(batch)] != batch:
            raise ValueError(
                f"context must start with the input's batch dimensions {tuple(batch)}, but has "
                f"the shape {tuple(part.shape)}. Expand what all items share."
            )
        return part.reshape(math.prod(batch), *part.shape[len(batch) :])

    return tree_map(flat, context)


def with_start(side: SideInputs, init: object, spectra: Tensor, n_src: int) -> SideInputs:
    """``side`` with a solution, demixing matrices or steering vectors, one set for each item."""
    *batch, n_mics, n_bins, _ = spectra.shape
    if isinstance(init, Solution):
        matrices, rescale = warm_start(init)
    elif isinstance(init, Tensor):
        matrices, rescale = init, init.new_ones((), dtype=torch.bool)
    else:
        raise TypeError(
            "init must be a Solution from solve(), or a tensor of steering vectors or demixing "
            f"matrices, not {type(init).__name__}."
        )
    shape = tuple(matrices.shape)
    steers = isinstance(init, Tensor) and len(shape) > 2 and shape[-3] != n_bins
    if steers:
        matrices = matrices.transpose(-2, -3)
    if not (
        len(shape) > 2
        and shape[:-3] in ((), (1,), tuple(batch))
        and (matrices.shape[-3], matrices.shape[-1]) == (n_bins, n_mics)
        and 1 <= matrices.shape[-2] <= n_src
    ):
        raise ValueError(
            f"init has the shape {shape}, but this input needs demixing matrices (..., freq, "
            f"sources, mics) = {(*batch, n_bins, n_src, n_mics)} or steering vectors (..., "
            f"sources, freq, mics) = {(*batch, n_src, n_bins, n_mics)}. Use the same batch, frame "
            "size and microphones, and no more sources."
        )
    size, each = math.prod(batch), matrices.shape[-3:]
    matrices = matrices.to(spectra).reshape(-1, *each).expand(size, *each)
    rescale = rescale.to(spectra.device).reshape(-1, 1, 1, 1).expand(size, 1, 1, 1)
    return side._replace(
        init=matrices, rescale=rescale, steers=steers, sets_order=isinstance(init, Tensor)
    )
