"""The separators that a run's options describe, on NumPy arrays, for use from several threads."""

import os
import threading
from collections.abc import Sequence

import numpy as np
import torch

from .. import layers, priors
from ..recipes import default_iva, refined_iva
from ..waveform import Separator, solver_input
from .audio import AudioLayout
from .request import DEFAULT_METHOD, METHODS, SPEECH_PRIOR, InputError, Options, Settings

# Beyond this, threads that each take a batch mostly wait for the interpreter's lock.
_MOST_AT_ONCE = 4
# Where Slurm and Open MPI state a process's rank in the job, and on its node.
_RANKS = (("SLURM_PROCID", "SLURM_LOCALID"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"))


class DeviceError(Exception):
    """The device has stopped working, so no other recording could be separated either."""


class Separators:
    """Raises `InputError` at once for options that no recording could be separated with.

    On the CPU, batches side by side use the cores better than one batch on all of them, so torch's
    threads are divided among ``n_at_once`` batches until `close`.
    """

    def __init__(
        self, settings: Settings, options: Options, first: AudioLayout, n_batches: int
    ) -> None:
        self._settings = settings
        self._device = named_device(options.device)
        self._made: dict[tuple[int, str], Separator] = {}
        try:
            iva = _iva(settings, first.ref_mic, options.backend)
            self._iva = iva.to(self._device).eval().requires_grad_(False)
            stft = self._separator(first.sample_rate, "ignore").stft
            self._iva.backend_for(stft(torch.zeros(2, 2 * stft.n_fft, device=self._device)))
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(str(error)) from error
        self._n_threads = torch.get_num_threads()
        on_cpu = self._device.type == "cpu"
        self.n_at_once = min(self._n_threads, n_batches, _MOST_AT_ONCE) if on_cpu else 1
        self._slots = threading.Semaphore(self.n_at_once)
        torch.set_num_threads(self._n_threads // self.n_at_once)

    def close(self) -> None:
        torch.set_num_threads(self._n_threads)

    def check_device(self) -> None:
        """After a failure, tell a device that is dead or full from a recording at fault."""
        try:
            with self._slots:
                trial = torch.fft.rfft(torch.ones(2, 64, device=self._device)).real
                (trial @ trial.mT).cpu()
        except RuntimeError as error:
            raise DeviceError(
                f"--device {self._device} has stopped working ({_cause(error)}); "
                "once that is mended, the same command finishes what is left"
            ) from error

    def separate(
        self, mixtures: Sequence[np.ndarray], sample_rate: int, reverb: str
    ) -> list[np.ndarray]:
        """Each (mics, samples) to (sources, samples), as one batch."""
        sizes = [mixture.shape[1] for mixture in mixtures]
        separator = self._separator(sample_rate, reverb)
        fewest = separator.stft.fewest_samples(len(mixtures[0]))
        if min(sizes) < fewest:
            raise ValueError(
                f"too short: {min(sizes)} samples, and {len(mixtures[0])} channels need {fewest}; "
                "separation works well from a few seconds on"
            )
        if len(mixtures) == 1:
            batch = mixtures[0][None]
        else:
            batch = np.zeros((len(mixtures), len(mixtures[0]), max(sizes)), np.float32)
            for row, mixture in zip(batch, mixtures, strict=True):
                row[:, : mixture.shape[1]] = mixture
        with self._slots, torch.inference_mode():
            lengths = torch.tensor(sizes, device=self._device) if len(set(sizes)) > 1 else None
            x = torch.from_numpy(batch).to(self._device)
            sources = separator(x, lengths).cpu().numpy()
        return [rows[:, :size] for rows, size in zip(sources, sizes, strict=True)]

    def costs(self, mixture: np.ndarray, sample_rate: int, reverb: str) -> list[np.ndarray]:
        """For each stage, the cost after each of its iterations on ``mixture``."""
        with self._slots, torch.inference_mode():
            x = torch.from_numpy(mixture).to(self._device)
            X = solver_input(self._separator(sample_rate, reverb), x)
            cost = self._iva.solve(X, sample_rate=sample_rate).cost.cpu().numpy()
        ends = np.cumsum([stage.n_iter for stage in self._iva.stages])
        return np.split(cost, ends[:-1])

    def _separator(self, sample_rate: int, reverb: str) -> Separator:
        if (sample_rate, reverb) not in self._made:
            n_fft, hop_length = self._settings.n_fft, self._settings.hop_length
            self._made[sample_rate, reverb] = Separator(
                sample_rate, self._iva, n_fft=n_fft, hop_length=hop_length, reverb=reverb
            )
        return self._made[sample_rate, reverb]


def _iva(settings: Settings, ref_mic: int, backend: str) -> layers.IVA:
    prior = named_prior(settings.prior)
    if settings.method == DEFAULT_METHOD:
        return default_iva(n_src=settings.n_src, prior=prior, ref_mic=ref_mic, backend=backend)
    layer, arguments = METHODS[settings.method]
    n_iter = {} if settings.n_iter is None else {"n_iter": settings.n_iter}
    blind = getattr(layers, layer)(
        **arguments, **n_iter, n_src=settings.n_src, ref_mic=ref_mic, backend=backend
    )
    return blind if prior is None else refined_iva(blind, prior)


def named_device(name: str) -> torch.device:
    """Among several ranks, plain ``cuda`` is the rank's own GPU."""
    if name == "cuda":
        name = f"cuda:{_own_gpu()}"
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # Torch raises all three.
        raise InputError(
            f"--device {name} cannot be used ({_cause(error)}); try --device cpu"
        ) from error
    return torch.device(name)


def _own_gpu() -> str:
    if "LOCAL_RANK" in os.environ:
        return os.environ["LOCAL_RANK"]
    rank = os.environ.get("RANK", "") if "WORLD_SIZE" in os.environ else ""
    # A scheduler's numbers count only if it started this very rank, and not a script above it.
    local = (os.environ.get(name) for whole, name in _RANKS if os.environ.get(whole) == rank)
    place = next(filter(None, local), rank)
    # A launcher may show each rank only its own GPU.
    return str(int(place) % max(torch.cuda.device_count(), 1)) if place.isdecimal() else "0"


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0].partition(". ")[0]


def named_prior(name: str | None) -> priors.Neural | None:
    if name is None:
        return None
    return priors.speech() if name == SPEECH_PRIOR else priors.load(name)
