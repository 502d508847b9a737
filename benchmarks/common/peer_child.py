"""Serves PyPI's torchiva 0.1.1, which cannot share a process with ours: the names collide.

`benchmarks.common.peer_process` runs this file as a script, with the peer's folder as its argument.
Requests and replies are pickles on standard input and output.
"""

import importlib
import pickle
import sys
from pathlib import Path
from typing import Any

import torch

LAYERS = {"iss": "T_ISS", "ip": "AuxIVA_IP", "ip2": "AuxIVA_IP2"}
MODELS = {"laplace": "LaplaceModel", "gauss": "GaussModel"}


class Server:
    """Holds one input at a time, so that timing it again costs no transfer."""

    def __init__(self) -> None:
        self.peer = importlib.import_module("torchiva")
        self.timing = importlib.import_module("benchmarks.common.timing")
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
            return self.timing.seconds(lambda: self.timing.energy(layer(X)).backward(), X.device)
        with torch.no_grad():
            return self.timing.seconds(lambda: layer(X), X.device)

    def saved_bytes(self, **settings: Any) -> int:
        layer, X = self._layer(**settings), self.X.detach().requires_grad_()
        return self.timing.saved_bytes(lambda: layer(X))

    def _layer(self, method: str, n_iter: int, model: str, n_src: int | None) -> torch.nn.Module:
        count = {} if method == "ip2" else {"n_src": n_src or self.X.shape[-3]}
        source_model = getattr(self.peer.models, MODELS[model])()
        return getattr(self.peer, LAYERS[method])(n_iter=n_iter, model=source_model, **count)


def main() -> None:
    requests: Any = sys.stdin.buffer
    replies = sys.stdout.buffer
    sys.stdout = sys.stderr  # The peer's prints must not corrupt the replies.
    sys.path[:1] = [sys.argv[1], str(Path(__file__).resolve().parents[2])]
    server = Server()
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
    main()
