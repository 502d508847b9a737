"""Other libraries' separators behind one interface, and the settings at which each does best.

Precision: the NumPy peers are scored on complex128 spectra, and timed on the complex64 that we get.
PyPI's torchiva gets complex64 for both. docs/benchmarks.md says what each then computes in.
"""

import atexit
import functools
import importlib.metadata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyroomacoustics
import ssspy.bss.ilrma
import ssspy.bss.iva
import torch

from benchmarks.common import cache, peer_process, scoring, timing
from benchmarks.common.methods import DEFAULT_FRAME, PAPER_FRAME, Frame, hann
from benchmarks.common.scenes import Scene

# Of the failures that a peer can raise on a scene, these count against it; others are our bugs.
FAILURES = (np.linalg.LinAlgError, peer_process.PeerError)
DETERMINED_ONLY = ("ILRMA", "IPA", "IP2")
# The priors that each method offers for the search in `benchmarks.tune_peers`, first guess first.
PRIORS = {
    "AuxIVA": ("Gauss", "Laplace"),
    "ILRMA": ("NMF",),
    "FastMNMF2": ("NMF",),
    "IPA": ("Gauss", "Laplace", "NMF"),
    "ISS": ("Gauss", "Laplace", "NMF"),
}
# What that search chose. For each library, method and number of iterations: the prior and the frame
# in ms with two sources, and with more.
TUNED = {
    ("pyroomacoustics", "AuxIVA", 50): (("Gauss", 256), ("Gauss", 256)),
    ("pyroomacoustics", "ILRMA", 50): (("NMF", 256), ("NMF", 128)),
    ("pyroomacoustics", "FastMNMF2", 30): (("NMF", 256), ("NMF", 128)),
    ("ssspy", "IPA", 10): (("Gauss", 256), ("Gauss", 128)),
    ("PyPI torchiva", "ISS", 50): (("NMF", 256), ("NMF", 128)),
}
# PyPI's IP2 depends on the level: it fails at that of the scenes, and works near unit variance.
IP2_LEVEL = 30
NMF_BASES = 2  # The default of pyroomacoustics and of PyPI's torchiva; ssspy has none.


@dataclass(frozen=True)
class Peer:
    """A ``method`` of a ``library``: "pyroomacoustics", "ssspy" or "PyPI torchiva".

    The ``prior`` is "Laplace", "Gauss" or "NMF". The ``frame`` serves where the peer is given
    waveforms.
    """

    library: str
    method: str
    n_iter: int
    prior: str = "Laplace"
    frame: Frame = DEFAULT_FRAME

    def __str__(self) -> str:
        return f"{self.name}, {self.prior}, {self.n_iter}"

    @property
    def name(self) -> str:
        return f"{self.library} {self.method}"

    @property
    def label(self) -> str:
        """For tables in which the frames differ."""
        return f"{self}, {self.frame.ms} ms"

    @property
    def version(self) -> str:
        if self.library == "PyPI torchiva":
            return peer_process.VERSION
        return importlib.metadata.version(self.library)

    def takes(self, n_mics: int) -> bool:
        return n_mics == 2 or self.name != "PyPI torchiva IP2"

    def gains(self, scene: Scene, *, run: bool = True) -> scoring.Gains | None:
        """The cached gains. If there are none: new ones if ``run``, or else None."""
        method = f"{self}; version {self.version}; {self.frame}"

        def compute() -> list[scoring.Gains]:
            try:
                y = self.separate_waveform(scene.mixture, scene.n_src)
            except FAILURES:
                return [scoring.FAILED]
            return [scoring.gains(scene, y)]

        if run or cache.is_cached(scene, method):
            return cache.cached_gains(scene, method, compute)[0]
        return None

    def mean_gain(self, suite: Sequence[Scene]) -> float:
        """The mean SDR gain; NaN if the peer fails on a scene."""
        return float(np.mean([gains.sdr for gains in map(self.gains, suite) if gains]))

    def separate_waveform(self, x: torch.Tensor, n_src: int) -> torch.Tensor:
        """(mics, samples) -> (sources, samples), on torch's STFT."""
        return self._istft(self.separate(self._stft(x), n_src), x.shape[-1])

    def separate(self, X: torch.Tensor, n_src: int) -> torch.Tensor:
        """(mics, freq, frames) -> (sources, freq, frames), scaled to the first microphone.

        A method that needs as many sources as microphones gets the principal components.
        """
        if n_src < len(X) and self.method in DETERMINED_ONLY:
            return _scaled_to(X[0], self.separate(_principal_components(X, n_src), n_src))
        if self.library == "PyPI torchiva":
            level = IP2_LEVEL if self.method == "IP2" else 1
            pypi_torchiva().load(level * X)
            Y = pypi_torchiva().separate(self.method.lower(), n_src=n_src, **self._settings)
            return Y / level
        sources = self._numpy_call(X.to(torch.complex128), n_src)()
        axes = (2, 1, 0) if self.library == "pyroomacoustics" else (0, 1, 2)
        return torch.from_numpy(sources.transpose(axes)).to(X.dtype)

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

    def waveform_timer(self, x: torch.Tensor) -> Callable[[], float]:
        """`timer` for x (mics, samples), plus the time of torch's STFT and its inverse."""
        X = self._stft(x)[None]
        transforms = timing.timer(lambda: self._istft(self._stft(x), x.shape[-1]))
        return lambda: transforms() + self.timer(X)()

    def _stft(self, x: torch.Tensor) -> torch.Tensor:
        return torch.stft(x, **self._stft_options, return_complex=True)

    def _istft(self, Y: torch.Tensor, length: int) -> torch.Tensor:
        return torch.istft(Y, **self._stft_options, length=length)

    @functools.cached_property
    def _stft_options(self) -> dict[str, Any]:
        window = getattr(torch, f"{self.frame.window}_window")(self.frame.n_fft)
        return self.frame._asdict() | {"window": window}

    @property
    def _settings(self) -> dict[str, Any]:
        return {"n_iter": self.n_iter, "prior": self.prior}

    def _numpy_call(self, X: torch.Tensor, n_src: int) -> Callable[[], np.ndarray]:
        if self.library == "ssspy":
            spectrum = X.contiguous().numpy()
            return lambda: self._ssspy_separator()(spectrum, n_iter=self.n_iter)
        frames_first = X.permute(2, 1, 0).contiguous().numpy()
        options_of: dict[str, dict[str, Any]] = {
            "AuxIVA": {"n_src": n_src, "model": self.prior.lower()},
            "ILRMA": {},
            "FastMNMF2": {"n_src": n_src},
        }
        function = getattr(pyroomacoustics.bss, self.method.lower())

        def call() -> np.ndarray:
            np.random.seed(0)  # ILRMA and FastMNMF2 start from NumPy's global generator.
            return function(frames_first, n_iter=self.n_iter, **options_of[self.method])

        return call

    def _ssspy_separator(self) -> Callable[..., np.ndarray]:
        if self.prior == "NMF":
            rng = np.random.default_rng(0)
            return ssspy.bss.ilrma.GaussILRMA(NMF_BASES, self.method, record_loss=False, rng=rng)
        return getattr(ssspy.bss.iva, f"Aux{self.prior}IVA")(self.method, record_loss=False)


def tuned(n_src: int) -> list[Peer]:
    """Every peer of `TUNED`, on its best prior and frame for ``n_src`` sources."""
    chosen = {key: two if n_src == 2 else more for key, (two, more) in TUNED.items()}
    return [Peer(*key, prior, hann(ms)) for key, (prior, ms) in chosen.items()]


def starting_point(peer: Peer) -> Peer:
    """Where the search starts: the first of the method's `PRIORS`, and our default's frame."""
    return replace(peer, prior=PRIORS[peer.method][0], frame=DEFAULT_FRAME)


def timed(n_src: int) -> list[Peer]:
    """`tuned` without FastMNMF2, the slowest by far, which wins on neither of the timed suites."""
    return [peer for peer in tuned(n_src) if peer.method != "FastMNMF2"]


def tuned_auxiva(n_src: int) -> Peer:
    """pyroomacoustics' AuxIVA: the peer where a benchmark has only one."""
    return next(peer for peer in tuned(n_src) if peer.method == "AuxIVA")


def as_in_the_paper(n_mics: int, n_iter: int) -> list[Peer]:
    """The peers with the cheapest iterations, on the paper's prior and frame."""
    methods = {
        "PyPI torchiva": ("ISS", "IP", "IP2"),
        "pyroomacoustics": ("AuxIVA",),
        "ssspy": ("IP", "ISS"),
    }
    candidates = (
        Peer(library, method, n_iter, "Laplace", PAPER_FRAME)
        for library, names in methods.items()
        for method in names
    )
    return [peer for peer in candidates if peer.takes(n_mics)]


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
