"""The :class:`Stream` that users hold: its options, its checks and its conversions."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import check_finite
from ..base.choices import Count
from ..base.names import public
from ..frontend.waveforms import Audio, as_float32, from_numpy
from ..iva.layers import IVA
from ..migrations import FormerStream, former_stream
from .learner import Learner
from .options import configured
from .path import AudioPath
from .worker import Worker

# A caller who spends this share of the audio's duration outside the calls is taken to be live.
_IDLE_SHARE, _MOST_IDLE_SECONDS = 0.25, 0.5
# No PCM spans a greater range than the first. Beyond the second, the filters' sums overflow.
_GREATEST_RANGE, _GREATEST_SAMPLE = 2.0**31, 1e30
_RESUMED_SECONDS = 4  # A fit on less would be worse than the filters that a pickle brings.


@public("torchiva")
class Stream:
    """Separates live audio: call it on chunks of any size, then :meth:`flush`.

    Everything returned, joined end to end, lines up with the input and has its length. Each talker
    stays on one output. With as many sources as microphones, they add up to the reference
    microphone, unless something is removed. No gradients flow. Until it has heard 7 s, it learns
    with the help of the shipped denoiser and, on arrays, of the speech prior.

    Args:
        sample_rate: In hertz.
        n_mics: The number of channels, with any of ``far_end``.
        iva: The layer that separates. None is the default recipe.
        latency: The most that the output may lag, in seconds, from 0.008 up. None is about 0.448.
        realtime: True fits the filters in a thread, and never waits for it. False fits within the
            calls, so the result is the same however the input is cut up. None is False without
            ``latency``, and otherwise True while chunks arrive at about the pace of real time.
        memory_seconds: How much sound the filters are learnt from, 6 to 120. Silence does not
            count, and a move cuts the memory short.
        n_src: The number of talkers. None is one for each microphone. ``"auto"``, or a range
            such as ``(2, 3)``, counts them, and leaves the outputs that have none silent.
        reverb: As for :class:`Separator`. None is ``"keep"``, or ``"ignore"`` with ``iva``.
        noise: ``"keep"``, or ``"remove"`` for speech in noise.
        far_end: The channel, or channels, that feed a loudspeaker. Their echo is cancelled.
        prior: A source model for the default recipe, such as ``priors.speech()``.
        ref_mic: The channel at which the default recipe gives the sources, or ``"own"`` for talkers
            with a microphone each. None is the first microphone until they are heard to have.
        backend: The default recipe's backend. If you pass ``iva``, set these last three and a
            number as ``n_src`` on it.
        device: Where the layer runs. Results go back to where the chunk was. A prior on another
            device is copied here once.

    Example:
        >>> stream = Stream(16000, 2, latency=0.016)
        >>> mixture = torch.randn(2, 48000)
        >>> pieces = [stream(chunk) for chunk in mixture.split(160, dim=-1)]
        >>> sources = torch.cat([*pieces, stream.flush()], dim=-1)
        >>> torch.allclose(sources.sum(0), mixture[0], atol=1e-4)
        True
    """

    _level = 1.0  # A typical sample's size, if the input is on a scale of its own.

    def __init__(
        self,
        sample_rate: float,
        n_mics: int,
        iva: IVA | None = None,
        *,
        latency: float | None = None,
        realtime: bool | None = None,
        memory_seconds: float = 20.0,
        n_src: Count | None = None,
        reverb: str | None = None,
        noise: str = "keep",
        far_end: int | Sequence[int] | None = None,
        prior: Callable[..., Tensor] | None = None,
        ref_mic: int | str | None = 0,
        backend: str = "auto",
        device: torch.device | str = "cpu",
    ) -> None:
        if realtime not in (None, True, False):
            raise TypeError(f"realtime must be True, False or None, not {realtime!r}.")
        self._layout, self._steps = configured(
            sample_rate, n_mics, iva, latency, memory_seconds, n_src, reverb, noise, far_end,
            prior, ref_mic, backend, torch.device(device),
        )  # fmt: skip
        self._n_mics, self._memory = n_mics, memory_seconds
        self._channels = [*self._layout.mics, *self._layout.far_end]
        self._realtime = False if realtime is None and latency is None else realtime
        self._form: tuple[Any, torch.device | None]  # The last chunk's; an array has no device.
        self._idle: float
        self._returned_at: float
        self.reset()

    @property
    def n_src(self) -> int:
        """The number of outputs."""
        return self._layout.n_outputs

    @property
    def n_talkers(self) -> int:
        """How many of the outputs have been found to hold a talker."""
        return self._worker.filters.n_talkers

    @property
    def speaking(self) -> list[int]:
        """The outputs on which someone speaks at the end of the audio so far."""
        return self._path.gains.speaking()

    @property
    def latency_samples(self) -> int:
        """How many samples the output lags behind the input."""
        return self._layout.latency

    @property
    def latency(self) -> float:
        """How many seconds the output lags behind the input, apart from computing time."""
        return self.latency_samples / self._layout.sample_rate

    def __call__(self, chunk: Audio) -> Audio:
        """Take ``(mics, samples)`` and give ``(sources, samples)``, a tensor or an array alike.

        The first ``latency_samples`` are held back; from then on, as many samples come out as go
        in. A chunk that is refused leaves the stream as it was.
        """
        away = time.perf_counter() - self._returned_at
        samples = self._checked(chunk)
        self._idle = min(self._idle + max(away, 0), _MOST_IDLE_SECONDS)
        self._form = chunk.dtype, chunk.device if isinstance(chunk, Tensor) else None
        sources = self._returned(self._push(samples, learns=True))
        self._returned_at = time.perf_counter()
        return sources

    def flush(self) -> Any:
        """End the recording and give what was held back, in the form of the last chunk.

        What has been learnt stays, so a further recording has its talkers on the same outputs.
        """
        rest = self._push(np.zeros((self._n_mics, self.latency_samples), np.float32), learns=False)
        self._start_recording()
        return self._returned(rest)

    def reset(self) -> None:
        """Drop the audio that is held back and all that has been learnt."""
        learner = Learner(self._layout, self._steps, self._memory)
        self._worker, self._n_blocks = Worker(learner, self._layout.blocks(self._memory)), 0
        self._form, self._level = (torch.float32, self._steps.device), Stream._level
        self._start_recording()

    def __repr__(self) -> str:
        return (
            f"Stream(sample_rate={self._layout.sample_rate}, n_mics={self._n_mics}, "
            f"n_src={self.n_src}, latency={self.latency:.3f})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if former := former_stream(state):
            self._resume(former)
        else:
            vars(self).update(state, _returned_at=math.inf)

    def _resume(self, former: FormerStream) -> None:
        """Go on with its filters and its audio, and learn afresh."""
        Stream.__init__(self, **former.arguments)
        if former.taps is not None:
            learner, taps = self._worker.learner, former.taps[:, self._channels]
            ahead = (0, 0), (0, 0), (self._layout.lead - taps.shape[-1] // 2, 0)
            learner.model.use(np.pad(taps, ahead).astype(np.float32))
            learner.model.due = min(former.n_blocks, self._layout.blocks(_RESUMED_SECONDS))
            self._worker.filters = learner.filters()
            self._start_recording()
        self._form, self._ready, self._n_held = former.form, former.ready, former.ready.shape[1]
        self._push(former.waiting[self._channels], learns=True)

    def _start_recording(self) -> None:
        layout = self._layout
        self._path = AudioPath(layout, self._worker.filters, self._steps.noise == "remove")
        self._block, self._n_filled = np.empty((self._n_mics, layout.block), np.float32), 0
        self._n_blocks += 1  # The next block does not continue the last.
        self._ready, self._n_held = np.zeros((self.n_src, 0), np.float32), 0
        self._n_to_skip = layout.lead + layout.overlap
        self._idle, self._returned_at = 0.0, math.inf

    def _push(self, samples: np.ndarray, learns: bool) -> np.ndarray:
        """Hops lie at fixed places in the stream, so the cuts do not change the arithmetic."""
        hop, ready, start = self._layout.hop, [self._ready], 0
        self._worker.collect()
        while start < samples.shape[1]:
            part = samples[:, start : start + hop - self._n_filled % hop]
            start, end = start + part.shape[1], self._n_filled + part.shape[1]
            self._block[:, self._n_filled : end], self._n_filled = part, end % self._layout.block
            if end % hop == 0:
                self._drop_glitches(self._block[:, end - hop : end])
                self._path.use(self._worker.filters)
                ready.append(self._path(self._block[:, end - hop : end])[:, self._n_to_skip :])
                self._n_to_skip = max(self._n_to_skip - hop, 0)
            if self._n_filled == 0 and learns:
                self._worker.add(self._n_blocks, self._block.copy(), self._may_wait())
                self._n_blocks += 1
        due = max(self._n_held + start - self.latency_samples, 0)
        self._n_held += start - due
        joined = np.concatenate(ready, 1, dtype=np.float32)
        self._ready = joined[:, due:].copy()
        return joined[:, :due].copy()

    def _drop_glitches(self, hop: np.ndarray) -> None:
        """One such sample would drown the sound in the filters and the gains for many seconds."""
        sizes = np.abs(hop)
        if sizes.max() <= _GREATEST_RANGE:
            return
        self._level = max(self._level, float(np.percentile(sizes, 25)))
        is_glitch = sizes > min(_GREATEST_RANGE * self._level, _GREATEST_SAMPLE)
        if is_glitch.any():
            hop[is_glitch] = 0
            warnings.warn(
                "The input holds samples that are far too large to be sound, and they count as "
                "zero. Check its format.",
                stacklevel=4,
            )

    def _may_wait(self) -> bool:
        if self._realtime is not None:
            return not self._realtime
        needed = _IDLE_SHARE * self._layout.block / self._layout.sample_rate
        is_hurried, self._idle = self._idle < needed, max(self._idle - needed, 0)
        return is_hurried

    def _checked(self, chunk: object) -> np.ndarray:
        # What a sound card gives needs no tensor, which costs as much as filtering it.
        if type(chunk) is np.ndarray and chunk.dtype == np.float32:
            fits = chunk.shape[:-1] == (self._n_mics,)
            if fits and np.isfinite(chunk).all():
                return chunk.take(self._channels, 0)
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
        samples = as_float32(chunk.detach()).cpu()
        if not math.isfinite(samples.sum()):  # Quicker than the full check, on tiny chunks.
            check_finite(samples)
        return samples.numpy()[self._channels]

    def _returned(self, sources: np.ndarray) -> Any:
        dtype, device = self._form
        if device is not None:
            wanted = dtype if dtype == torch.float64 else torch.float32
            return torch.from_numpy(sources).to(device, wanted)
        return sources.astype(np.float64) if dtype.kind == "f" and dtype.itemsize >= 8 else sources
