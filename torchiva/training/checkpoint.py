"""A run's files: the model at its output path, and beside it all that resuming needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from torch import Tensor

from ..base.tensor_files import read_tensors, write_tensors

_VERSION = 1
_KIND = "training checkpoint"
# What held for the runs whose recipes do not say.
_UNSAID = {"--model": "prior", "the noise": "none", "the responses": "none"}


@dataclass(frozen=True)
class Checkpoint:
    tensors: dict[str, Tensor]
    step: int
    network: dict[str, Any]
    """The arguments that build the network."""
    recipe: dict[str, Any]
    """What must stay the same for a run to go on."""

    def write(self, output: Path) -> None:
        config = {"step": self.step, "network": self.network, "recipe": self.recipe}
        write_tensors(checkpoint_path(output), _KIND, _VERSION, self.tensors, config)


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def find_checkpoint(output: Path, recipe: dict[str, Any]) -> Checkpoint | None:
    """The checkpoint to go on from, if there is one. Another run's work is never replaced."""
    remedy = "Choose another --output, or start again with --overwrite."
    path = checkpoint_path(output)
    if not path.exists():
        if output.exists():
            raise ValueError(f"{output} exists, with no checkpoint to go on from. {remedy}")
        return None
    tensors, config = read_tensors(path, _KIND, _VERSION)
    checkpoint = Checkpoint(tensors, **config)
    for name, value in recipe.items():
        if (earlier := (_UNSAID | checkpoint.recipe).get(name)) != value:
            raise ValueError(
                f"{path} belongs to a run with {name} {earlier}, and this one has {value}. {remedy}"
            )
    return checkpoint


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """Keep other runs off ``output``. The system lets go however this process ends."""
    output.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(output.with_name(f".{output.name}.lock")).acquire(timeout=0)
    except Timeout as error:
        raise ValueError(
            f"Another run is writing {output}. Wait for it, or choose another --output."
        ) from error
    with lock:
        yield
