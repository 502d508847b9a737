"""The denoiser's weights on disk."""

import functools
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..disk.tensors import damaged, read_tensors, write_tensors
from .networks import Networks

SHIPPED_FILE = Path(__file__).with_name("denoiser.safetensors")
_VERSION = 1
_KIND = "denoiser"


def save(networks: Networks, path: Path) -> None:
    write_tensors(path, _KIND, _VERSION, networks.state_dict(), networks.config)


def load(path: str | os.PathLike[str] | None = None) -> Networks:
    """A file's networks, or a copy of the shipped ones, frozen and in float32 on the CPU."""
    weights, config = _shipped() if path is None else read_tensors(Path(path), _KIND, _VERSION)
    try:
        with torch.device("meta"):  # Takes no memory and no random numbers.
            networks = Networks(**config)
        networks.load_state_dict({name: x.clone() for name, x in weights.items()}, assign=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise damaged(path or SHIPPED_FILE, "its weights do not fit its configuration") from error
    return networks.eval().requires_grad_(False)


@functools.cache
def _shipped() -> tuple[dict[str, Tensor], dict[str, Any]]:
    return read_tensors(SHIPPED_FILE, _KIND, _VERSION)
