"""The :class:`Stream` that users hold: its options, its checks and its conversions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..audio.framing import frame_length
from ..audio.waveforms import Audio, as_float32, from_numpy
from ..checks import MAX_MICS, check_count, check_finite, check_positive
from ..layers import IVA
from ..priors.placement import on_device
from ..waveform import Separator
from .framing import Framer
from .tracker import Tracker

_LOWEST_RATE = 1000
_MEMORY_SECONDS = (6, 120)


class Stream:
    """Separates live audio: call it on chunks of any size, then :meth:`flush`.

    Everything returned, joined end to end, lines up with the input and has its length, and does
    not depend on how the input was cut up. Each talker stays on one output. With as many sources
    as microphones, they add up to the reference microphone. No gradients flow.

    Args:
        sample_rate: In hertz.
        n_mics: The number of microphones.
        iva: The layer that finds the filters. None is the default recipe.
        memory_seconds: How much sound the filters are learnt from, 6 to 120. Silence does not
            count, and a move cuts the memory short.
        n_src: How many sources the default recipe finds. None is one for each microphone.
        prior: A source model for the default recipe, such as ``priors.speech()``.
        ref_mic: The microphone at which the default recipe gives the sources.
        backend: The default recipe's backend. Set these last four on ``iva`` if you pass one.
        device: Where the work is done, in float32. Results go back to where the chunk was.
            A prior on another device is copied here once.

    Example:
        >>> stream = Stream(16000, 2)
        >>> round(stream.latency, 3)
        0.448
        >>> mixture = torch.randn(2, 48000)
        >>> pieces = [stream(chunk) for chunk in mixture.split(160, dim=-1)]
        >>> sources = torch.cat([*pieces, stream.flush()], dim=-1)
        >>> torch.allclose(sources.sum(0), mixture[0], atol=1e-4)
        True
    """

    def __init__(
        self,
        sample_rate: float,
        n_mics: int,
        iva: IVA | None = None,
        *,
        memory_seconds: float = 20.0,
        n_src: int | None = None,
        prior: Callable[..., Tensor] | None = None,
        ref_mic: int = 0,
        backend: str = "auto",
        device: torch.device | str = "cpu",
    ) -> None:
        check_count("n_mics", n_mics, least=2)
        if n_mics > MAX_MICS:
            raise ValueError(
                f"n_mics={n_mics} is over the limit of {MAX_MICS}. Pick some of the channels, and "
                "check that the order is Stream(sample_rate, n_mics)."
            )
        check_positive("memory_seconds", memory_seconds)
        shortest, longest = _MEMORY_SECONDS
        if not shortest <= memory_seconds <= longest:
            raise ValueError(
                f"memory_seconds must be from {shortest} to {longest}, not {memory_seconds}."
            )
        check_positive("sample_rate", sample_rate)
        if sample_rate < _LOWEST_RATE:
            raise ValueError(
                f"sample_rate={sample_rate} is too low for speech. Give it in hertz, such as 16000."
            )
        if iva is not None and not isinstance(iva, IVA):
            raise TypeError(f"iva must be a layer such as torchiva.FasterIVA(), not {iva!r}.")
        if isinstance(getattr(iva, "ref_mic", ref_mic), str):
            raise ValueError(
                "A stream needs a number as ref_mic. For 'own', use torchiva.separate."
            )
        self._device = torch.device(device)
        separator = Separator(
            sample_rate,
            iva,
            n_fft=frame_length(sample_rate),
            n_src=n_src,
            prior=prior,
            ref_mic=ref_mic,
            backend=backend,
        )
        with torch.no_grad():
            separator = on_device(separator, self._device)
        self._stft, self._iva = separator.stft, separator.iva
        self._sample_rate, self._n_mics, self._memory = sample_rate, n_mics, memory_seconds
        with torch.no_grad():
            # A trial run loads the kernel and finds bad options now, before any audio arrives.
            separator(torch.zeros(n_mics, n_mics * self._stft.n_fft).float().to(self._device))
        self._form: tuple[Any, torch.device | None]  # The last chunk's; an array has no device.
        self.reset()

    @property
    def n_src(self) -> int:
        """The number of outputs."""
        return self._iva.n_src or self._n_mics

    @property
    def latency_samples(self) -> int:
        """How many samples the output lags behind the input."""
        return self._framer.delay

    @property
    def latency(self) -> float:
        """How many seconds the output lags behind the input, apart from computing time."""
        return self.latency_samples / self._sample_rate

    def __call__(self, chunk: Audio) -> Audio:
        """Take ``(mics, samples)`` and give ``(sources, samples)``, a tensor or an array alike.

        The first ``latency_samples`` are held back; from then on, as many samples come out as go
        in. A chunk that is refused leaves the stream as it was.
        """
        samples = self._checked(chunk)
        self._form = chunk.dtype, chunk.device if isinstance(chunk, Tensor) else None
        return self._returned(self._framer.push(samples))

    def flush(self) -> Any:
        """End the recording and give what was held back, in the form of the last chunk.

        What has been learnt stays, so a further recording has its talkers on the same outputs.
        """
        rest = self._framer.drain()
        self._start_recording()
        return self._returned(rest)

    def reset(self) -> None:
        """Drop the audio that is held back and all that has been learnt."""
        self._tracker = Tracker(
            self._iva, self._n_mics, self._sample_rate, self._stft.n_fft, self._memory
        )
        self._form = torch.float32, self._device
        self._start_recording()

    def __repr__(self) -> str:
        return (
            f"Stream(sample_rate={self._sample_rate}, n_mics={self._n_mics}, n_src={self.n_src}, "
            f"latency={self.latency:.3f})"
        )

    def _start_recording(self) -> None:
        window = self._stft.window(torch.empty(0, dtype=torch.float32, device=self._device))
        self._framer = Framer(window, self._tracker, self._n_mics, self.n_src)

    def _checked(self, chunk: object) -> Tensor:
        if isinstance(chunk, np.ndarray) and chunk.dtype.kind in "iufc":
            chunk = from_numpy(chunk)
        if not isinstance(chunk, Tensor):
            raise TypeError(
                "Expected a tensor or a NumPy array of numbers, (mics, samples), not "
                f"{type(chunk).__name__}. Decode raw bytes first, with np.frombuffer for example."
            )
        if chunk.is_complex():
            raise TypeError("Expected real samples, not complex ones. A stream makes its own STFT.")
        if chunk.ndim != 2 or len(chunk) != self._n_mics:
            transposed = chunk.ndim == 2 and chunk.shape[1] == self._n_mics
            remedy = "Transpose it." if transposed else "A stream takes one array's channels."
            raise ValueError(
                f"Expected a chunk (mics, samples) with n_mics={self._n_mics}, not the shape "
                f"{tuple(chunk.shape)}. {remedy}"
            )
        samples = as_float32(chunk.detach()).to(self._device)
        if not math.isfinite(samples.sum()):  # Quicker than the full check, on tiny chunks.
            check_finite(samples)
        return samples

    def _returned(self, sources: Tensor) -> Any:
        dtype, device = self._form
        if device is not None:
            return sources.to(device, dtype if dtype == torch.float64 else torch.float32)
        double = dtype.kind == "f" and dtype.itemsize >= 8
        return sources.cpu().numpy().astype(np.float64 if double else np.float32, copy=False)
