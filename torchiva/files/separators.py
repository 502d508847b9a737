"""The separators that a run's options describe, on NumPy arrays, for use from several threads."""

import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .. import layers, priors
from ..audio.reading import AudioLayout
from ..audio.signal import Signal
from ..errors import InputError
from ..pipeline.chunking import separate_in_chunks
from ..pipeline.presets import separate_around_tones
from ..pipeline.segments import Chunk, padded
from ..pipeline.talkers import Conversation, Turn
from ..recipes import default_iva, refined_iva
from ..waveform import Separator
from .request import DEFAULT_METHOD, METHODS, SPEECH_PRIOR, Options, Settings

# Beyond this, threads that each take a batch mostly wait for the interpreter's lock.
_MOST_AT_ONCE = 4
# Where Slurm and Open MPI state a process's rank in the job, and on its node.
_RANKS = (("SLURM_PROCID", "SLURM_LOCALID"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"))


class DeviceError(Exception):
    """The device has stopped working, so no other recording could be separated either."""


class Separators:
    """Raises `InputError` at once for options that no recording could be separated with.

    On the CPU, batches side by side use the cores better than one batch on all of them, so torch's
    threads are divided among ``n_at_once`` batches until `close`. Whatever computes holds one of
    the ``slots``.
    """

    def __init__(
        self, settings: Settings, options: Options, first: AudioLayout, n_batches: int
    ) -> None:
        self._settings, self._backend = settings, options.backend
        self._device = named_device(options.device)
        try:
            prior = named_prior(settings.prior)
            self._prior = None if prior is None else prior.to(self._device)
            iva = self._iva(0, None)
            stft = self._separator(iva, first.sample_rate, "ignore").stft
            iva.backend_for(stft(torch.zeros(2, 2 * stft.n_fft, device=self._device)))
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(str(error)) from error
        self._n_threads = torch.get_num_threads()
        on_cpu = self._device.type == "cpu"
        self.n_at_once = min(self._n_threads, n_batches, _MOST_AT_ONCE) if on_cpu else 1
        self.slots = threading.Semaphore(self.n_at_once)
        torch.set_num_threads(self._n_threads // self.n_at_once)

    def close(self) -> None:
        torch.set_num_threads(self._n_threads)

    def check_device(self) -> None:
        """After a failure, tell a device that is dead or full from a recording at fault."""
        try:
            with self.slots:
                trial = torch.fft.rfft(torch.ones(2, 64, device=self._device)).real
                (trial @ trial.mT).cpu()
        except RuntimeError as error:
            raise DeviceError(
                f"--device {self._device} has stopped working ({_cause(error)}); "
                "once that is mended, the same command finishes what is left"
            ) from error

    def separate(
        self,
        mixtures: Sequence[np.ndarray],
        sample_rate: int,
        reverb: str | None,
        ref_mic: int | str,
    ) -> list[np.ndarray]:
        """Each (mics, samples) to (sources, samples), as a batch. No ``reverb`` is as in 0.2."""
        sizes = [mixture.shape[1] for mixture in mixtures]
        iva = self._iva(ref_mic, self._settings.n_src)
        separator = self._separator(iva, sample_rate, reverb or "ignore")
        fewest = separator.stft.fewest_samples(len(mixtures[0]))
        if min(sizes) < fewest:
            raise ValueError(
                f"too short: {min(sizes)} samples, and {len(mixtures[0])} channels need {fewest}; "
                "separation works well from a few seconds on"
            )
        with self.slots, torch.inference_mode():
            lengths = torch.tensor(sizes, device=self._device) if len(set(sizes)) > 1 else None
            x = padded(mixtures, self._device)
            sources = (
                separate_around_tones(separator, x, lengths) if reverb else separator(x, lengths)
            )
        return [rows[:, :size] for rows, size in zip(sources.cpu().numpy(), sizes, strict=True)]

    def in_chunks(
        self, signal: Signal, reverb: str, ref_mic: int | str, batch_size: int
    ) -> Iterator[Chunk]:
        return separate_in_chunks(
            signal,
            self._iva(ref_mic, self._settings.n_src),
            lambda iva: self._separator(iva, signal.sample_rate, reverb),
            self._device,
            batch_size,
        )

    def conversation(
        self, signal: Signal, reverb: str, ref_mic: int | str, turns: list[Turn] | None
    ) -> tuple[Conversation, Iterator[Chunk]]:
        settings = self._settings
        count = settings.n_src if isinstance(settings.n_src, int) else None
        found = Conversation(signal, self._iva(ref_mic, None), count, turns)
        return found, found.chunks(reverb, self._device, settings.n_fft, settings.hop_length)

    def _separator(self, iva: layers.IVA, sample_rate: float, reverb: str) -> Separator:
        n_fft, hop_length = self._settings.n_fft, self._settings.hop_length
        return Separator(sample_rate, iva, n_fft=n_fft, hop_length=hop_length, reverb=reverb)

    def _iva(self, ref_mic: int | str, n_src: int | str | None) -> layers.IVA:
        settings, prior = self._settings, self._prior
        options: dict[str, Any] = {"n_src": n_src, "ref_mic": ref_mic, "backend": self._backend}
        if settings.method == DEFAULT_METHOD:
            return default_iva(prior=prior, **options)
        layer, arguments = METHODS[settings.method]
        options |= {} if settings.n_iter is None else {"n_iter": settings.n_iter}
        blind = getattr(layers, layer)(**arguments, **options)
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
