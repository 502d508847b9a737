"""Runs a caller's module on the audio's device, without moving or changing it."""

from copy import deepcopy
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import nn

_Module = TypeVar("_Module", bound=nn.Module)


def on_device(module: _Module, device: torch.device) -> _Module:
    """``module`` if it is there, or else a copy whose gradients flow back to its parameters."""
    tensors = list(chain(module.parameters(), module.buffers()))
    moved: dict[int, Any] = {id(tensor): tensor.to(device) for tensor in tensors}
    if all(moved[id(tensor)] is tensor for tensor in tensors):
        return module
    try:
        return deepcopy(module, moved)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"The prior is not on {device}, where the audio is, and cannot be copied there. "
            f"Move it first, with prior.to({str(device)!r})."
        ) from error
