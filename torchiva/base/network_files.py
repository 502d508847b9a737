"""A trained network on disk: its weights, and the arguments that build it."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from .tensor_files import damaged, read_tensors, write_tensors


@dataclass(frozen=True)
class NetworkFile:
    """One kind of file, for a ``network`` that keeps its arguments in ``config``."""

    kind: str
    network: Callable[..., torch.nn.Module]
    shipped: Path
    version: int = 1

    def save(self, network: Any, path: Path) -> None:
        write_tensors(path, self.kind, self.version, network.state_dict(), network.config)

    def load(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A file's network, or a copy of the shipped one, frozen and in float32 on the CPU."""
        read = _read_once if path is None else read_tensors
        weights, config = read(Path(path or self.shipped), self.kind, self.version)
        try:
            with torch.device("meta"):  # Takes no memory and no random numbers.
                network = self.network(**config)
            network.load_state_dict({name: x.clone() for name, x in weights.items()}, assign=True)
        except (TypeError, ValueError, RuntimeError) as error:
            why = "its weights do not fit its configuration"
            raise damaged(path or self.shipped, why) from error
        return network.eval().requires_grad_(False)

    def shared(self) -> Any:
        """The shipped network, for callers that never change it."""
        return _load_once(self)


_read_once = functools.cache(read_tensors)


@functools.cache
def _load_once(file: NetworkFile) -> Any:
    with torch.inference_mode(False):
        return file.load()
