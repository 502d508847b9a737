"""PyPI's unrelated torchiva, run in a child process because its name collides with ours.

The first use installs it, without dependencies, into the benchmarks' cache. Set
``TORCHIVA_PEER_DIR`` to use a folder that already holds it. Requests and replies are pickles on
the child's standard input and output.
"""

import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

from benchmarks.common import timing

VERSION = "0.1.1"
LAYERS = {"iss": "T_ISS", "ip": "AuxIVA_IP", "ip2": "AuxIVA_IP2"}
MODELS = {"Laplace": "LaplaceModel", "Gauss": "GaussModel", "NMF": "NMFModel"}
METHODS = tuple(LAYERS)


class PeerError(RuntimeError):
    """The peer ran, and raised."""


class PypiTorchiva:
    """`load` a spectrum (..., mics, freq, frames), then separate it or measure a method on it.

    ``method`` is one of `METHODS`. Further settings: ``n_iter`` (10), ``prior`` (one of
    `MODELS`; "Laplace"), ``n_src``, and T-ISS's ``n_taps`` and ``n_delay``. Use it as a context
    manager, which ends the child. Without ``install``, its absence raises `FileNotFoundError`.
    """

    def __init__(self, install: bool = True) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-m", __name__, _peer_dir(install).resolve()],
            cwd=Path(__file__).resolve().parents[2],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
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
        defaults = {"method": method, "n_iter": 10, "prior": "Laplace", "n_src": None}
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


def _peer_dir(install: bool) -> Path:
    given = os.environ.get("TORCHIVA_PEER_DIR")
    folder = Path(given) if given else timing.cache_dir() / f"pypi-torchiva-{VERSION}"
    if not (folder / f"torchiva-{VERSION}.dist-info").is_dir():
        if given:
            raise FileNotFoundError(f"TORCHIVA_PEER_DIR={given} holds no torchiva {VERSION}")
        if not install:
            raise FileNotFoundError(f"{folder} holds no torchiva {VERSION}")
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*pip, folder, f"torchiva=={VERSION}", "pyyaml"], check=True)
    return folder


class _Server:
    """The child. It holds one input at a time, so that timing it again costs no transfer."""

    def __init__(self) -> None:
        self.peer = importlib.import_module("torchiva")
        self.X = torch.empty(0)

    def load(self, X: Any, device: str, n_threads: int) -> None:
        self.X = torch.from_numpy(X).to(device)
        torch.set_num_threads(n_threads)

    def separate(self, **settings: Any) -> Any:
        with torch.no_grad():
            return self._layer(**settings)(self.X).cpu().numpy()

    def seconds(self, backward: bool, **settings: Any) -> float:
        layer, X = self._layer(**settings), self.X.detach().requires_grad_(backward)
        if backward:
            return timing.seconds(lambda: timing.energy(layer(X)).backward(), X.device)
        with torch.no_grad():
            return timing.seconds(lambda: layer(X), X.device)

    def saved_bytes(self, **settings: Any) -> int:
        layer, X = self._layer(**settings), self.X.detach().requires_grad_()
        return timing.saved_bytes(lambda: layer(X))

    def _layer(
        self, method: str, n_iter: int, prior: str, n_src: int | None, **taps: int
    ) -> torch.nn.Module:
        count = {} if method == "ip2" else {"n_src": n_src or self.X.shape[-3]}
        torch.manual_seed(0)  # NMF starts from the global generator.
        source_model = getattr(self.peer.models, MODELS[prior])()
        return getattr(self.peer, LAYERS[method])(
            n_iter=n_iter, model=source_model, **count, **taps
        )


def _serve() -> None:
    requests: Any = sys.stdin.buffer
    replies = sys.stdout.buffer
    sys.stdout = sys.stderr  # The peer's prints must not corrupt the replies.
    sys.path.insert(0, sys.argv[1])
    server = _Server()
    while requests.peek(1):
        name, arguments = pickle.load(requests)
        reply: tuple[str | None, Any]
        try:
            reply = (None, getattr(server, name)(**arguments))
        except Exception as error:
            reply = (f"{type(error).__name__}: {error}", None)
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
