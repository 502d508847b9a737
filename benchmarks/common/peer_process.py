"""PyPI's unrelated torchiva, run in a child process.

The first use installs it, without dependencies, into the benchmarks' cache. Set
``TORCHIVA_PEER_DIR`` to use a folder that already holds it.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

from benchmarks.common.peer_child import LAYERS
from benchmarks.common.timing import cache_dir

VERSION = "0.1.1"
METHODS = tuple(LAYERS)


class PeerError(RuntimeError):
    """The peer ran, and raised."""


class PypiTorchiva:
    """`load` a spectrum (..., mics, freq, frames), then separate it or measure a method on it.

    ``method`` is one of `METHODS`. Further settings: ``n_iter`` (10), ``model`` ("laplace" or
    "gauss") and ``n_src``. Use it as a context manager, which ends the child.
    """

    def __init__(self) -> None:
        script = Path(__file__).with_name("peer_child.py")
        self._child = subprocess.Popen(
            [sys.executable, script, _peer_dir()], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def __enter__(self) -> "PypiTorchiva":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._child.communicate()

    def load(self, X: torch.Tensor) -> None:
        """Hand over the input. The child copies its device, and our number of threads."""
        array = X.detach().cpu().contiguous().numpy()
        self._ask("load", X=array, device=str(X.device), n_threads=torch.get_num_threads())

    def separate(self, method: str, **settings: Any) -> torch.Tensor:
        return torch.from_numpy(self._run("separate", method, **settings))

    def seconds(self, method: str, *, backward: bool = False, **settings: Any) -> float:
        """Time of one call, by the child's clock; with ``backward``, of `timing.energy`'s too."""
        return self._run("seconds", method, backward=backward, **settings)

    def saved_bytes(self, method: str, **settings: Any) -> int:
        """`timing.saved_bytes` of one call."""
        return self._run("saved_bytes", method, **settings)

    def _run(self, request: str, method: str, **settings: Any) -> Any:
        defaults = {"method": method, "n_iter": 10, "model": "laplace", "n_src": None}
        return self._ask(request, **defaults | settings)

    def _ask(self, request: str, **arguments: Any) -> Any:
        requests: Any = self._child.stdin
        replies: Any = self._child.stdout
        try:
            pickle.dump((request, arguments), requests)
            requests.flush()
            error, result = pickle.load(replies)
        except (EOFError, BrokenPipeError):
            raise ChildProcessError("PyPI's torchiva stopped; its error is printed above") from None
        if error is not None:
            raise PeerError(error)
        return result


def _peer_dir() -> Path:
    given = os.environ.get("TORCHIVA_PEER_DIR")
    folder = Path(given) if given else cache_dir() / f"pypi-torchiva-{VERSION}"
    if not (folder / f"torchiva-{VERSION}.dist-info").is_dir():
        if given:
            raise FileNotFoundError(f"TORCHIVA_PEER_DIR={given} holds no torchiva {VERSION}")
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*install, folder, f"torchiva=={VERSION}", "pyyaml"], check=True)
    return folder
