"""Other libraries' separators, behind one interface."""

import atexit
import functools
import importlib.metadata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyroomacoustics
import ssspy.bss.iva
import torch

from benchmarks.common import peer_process, timing

# Of the failures that a peer can raise on a scene, these count against it; others are our bugs.
FAILURES = (np.linalg.LinAlgError, peer_process.PeerError)
DETERMINED_ONLY = ("ILRMA", "IPA", "IP2")


@dataclass(frozen=True)
class Peer:
    """A ``method`` of a ``library``: "pyroomacoustics", "ssspy" or "PyPI torchiva"."""

    library: str
    method: str
    n_iter: int
    model: str | None = "laplace"

    def __str__(self) -> str:
        model = f", {self.model.title()}" if self.model else ""
        return f"{self.library} {self.method}{model}, {self.n_iter}"

    @property
    def version(self) -> str:
        if self.library == "PyPI torchiva":
            return peer_process.VERSION
        return importlib.metadata.version(self.library)

    def takes(self, n_mics: int) -> bool:
        return n_mics == 2 or (self.library, self.method) != ("PyPI torchiva", "IP2")

    def separate(self, X: torch.Tensor, n_src: int) -> torch.Tensor:
        """(mics, freq, frames) -> (sources, freq, frames), scaled to the first microphone.

        A method that needs as many sources as microphones gets the principal components.
        """
        if n_src < len(X) and self.method in DETERMINED_ONLY:
            return _scaled_to(X[0], self.separate(_principal_components(X, n_src), n_src))
        if self.library == "PyPI torchiva":
            pypi_torchiva().load(X)
            return pypi_torchiva().separate(self.method.lower(), n_src=n_src, **self._settings)
        Y = self._numpy_call(X.to(torch.complex128), n_src)()
        axes = (2, 1, 0) if self.library == "pyroomacoustics" else (0, 1, 2)
        return torch.from_numpy(Y.transpose(axes)).to(X.dtype)

    def timer(self, X: torch.Tensor) -> Callable[[], float]:
        """A timer for `timing.best_of` on X (batch, mics, freq, frames).

        Conversion to the peer's own layout is not timed. The NumPy peers take one item a call.
        The timers of PyPI's torchiva all run on the input that was given last.
        """
        if self.library == "PyPI torchiva":
            pypi_torchiva().load(X)
            return lambda: pypi_torchiva().seconds(self.method.lower(), **self._settings)
        calls = [self._numpy_call(item.cpu(), len(item)) for item in X]
        return timing.timer(lambda: [call() for call in calls])

    @property
    def _settings(self) -> dict[str, Any]:
        return {"n_iter": self.n_iter, "model": self.model}

    def _numpy_call(self, X: torch.Tensor, n_src: int) -> Callable[[], np.ndarray]:
        if self.library == "ssspy":
            kind = getattr(ssspy.bss.iva, f"Aux{str(self.model).title()}IVA")
            spectrum = X.contiguous().numpy()
            return lambda: kind(self.method, record_loss=False)(spectrum, n_iter=self.n_iter)
        frames_first = X.permute(2, 1, 0).contiguous().numpy()
        options_of: dict[str, dict[str, Any]] = {
            "AuxIVA": {"n_src": n_src, "model": self.model},
            "ILRMA": {},
            "FastMNMF2": {"n_src": n_src},
        }
        function = getattr(pyroomacoustics.bss, self.method.lower())

        def call() -> np.ndarray:
            np.random.seed(0)  # ILRMA and FastMNMF2 start from NumPy's global generator.
            return function(frames_first, n_iter=self.n_iter, **options_of[self.method])

        return call


@functools.cache
def pypi_torchiva() -> peer_process.PypiTorchiva:
    """The one child process, started at first use. It ends with this process."""
    child = peer_process.PypiTorchiva()
    atexit.register(child.close)
    return child


def _principal_components(X: torch.Tensor, n_src: int) -> torch.Tensor:
    by_bin = X.transpose(0, 1)
    strongest = torch.linalg.eigh(by_bin @ by_bin.mH).eigenvectors[..., -n_src:].flip(-1)
    return (strongest.mH @ by_bin).transpose(0, 1)


def _scaled_to(microphone: torch.Tensor, Y: torch.Tensor) -> torch.Tensor:
    """Each source and bin of Y, scaled to its least-squares share of ``microphone``."""
    return Y * (torch.linalg.vecdot(Y, microphone) / torch.linalg.vecdot(Y, Y)).unsqueeze(-1)
