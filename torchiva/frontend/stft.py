"""An STFT pair that honours lengths and never reads a value on the host.

``torch.istft`` does read one, to check its window, and knows nothing of padded items.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.nn.functional import pad

from ..base.checks import (
    check_count,
    check_positive,
    check_rate,
    holds_values,
    is_readable,
    length_mask,
    specialised,
)
from ..base.choices import check_choice
from ..base.limits import MOST_LAYER_OVERLAP, check_frame
from ..base.memory import new_large
from ..base.opaque import Opaque, is_compiled
from ..linalg import matmul

Window = str | Tensor | Callable[..., Tensor]
_Count = TypeVar("_Count", int, Tensor)

_AT_ONCE = 2**19  # More samples of frames would overflow a core's cache.
_FEWEST_FRAMES = 24  # Each call of the FFT makes its plan anew.
_WINDOWS = {
    "hann": torch.hann_window,
    "hamming": torch.hamming_window,
    "blackman": torch.blackman_window,
}


def default_n_fft(sample_rate: float, seconds: float = 0.256) -> int:
    """The size nearest to ``seconds`` that is quick to transform and divides by four."""
    check_positive("sample_rate", sample_rate)
    target = seconds * sample_rate
    sizes = [odd << max(round(math.log2(target / odd)), 2) for odd in (1, 3, 5, 9, 15, 45)]
    return min(sizes, key=lambda size: abs(size - target))


def _overlap_add(total: Tensor, frames: Tensor, tapers: Sequence[Tensor]) -> Tensor:
    """Add ``(..., T, n_fft)`` into ``total`` ``(..., hops, hop_length)``, from its first hop on.

    ``tapers`` are the synthesis window, cut into parts of a hop.
    """
    parts = _in_hops(frames, total.shape[-1]).unbind(-2)
    for k, (part, taper) in enumerate(zip(parts, tapers, strict=True)):
        total[..., k : k + frames.shape[-2], :].addcmul_(part, taper)
    return total


def _in_hops(frames: Tensor, hop_length: int) -> Tensor:
    """Cut ``(..., n_fft)`` into ``(..., K, hop_length)``, padding the last part with zeros."""
    if frames.shape[-1] % hop_length:
        frames = pad(frames, (0, -frames.shape[-1] % hop_length))
    return frames.unflatten(-1, (-1, hop_length))


def _analyse(padded: Tensor, window: Tensor, hop_length: int) -> Tensor:
    """``(..., samples)`` to ``(..., frames, freq)``."""
    frames = padded.unfold(-1, len(window), hop_length)
    if not (step := _frames_at_once(frames, window)):
        return torch.fft.rfft(frames * window)
    spectra = new_large((*frames.shape[:-1], len(window) // 2 + 1), frames.dtype.to_complex())
    for slot, part in zip(spectra.split(step, -2), frames.split(step, -2), strict=True):
        slot.copy_(torch.fft.rfft(part * window))
    return spectra


def _frames_at_once(frames: Tensor, window: Tensor) -> int | None:
    """How many of one item's ``(..., channels, frames, values)`` stay in the cache, if not all."""
    if not is_readable(frames) or frames.requires_grad or not frames.numel():
        return None
    each = math.prod(frames.shape[-3:-2]) * len(window)
    step = max(_AT_ONCE * torch.get_num_threads() // each, _FEWEST_FRAMES)
    return step if 3 * step < frames.shape[-2] else None


class _Analysis(Function):
    """Autograd's own rule takes a complex transform of twice the size, and four times as long."""

    @staticmethod
    def forward(ctx: Any, padded: Tensor, window: Tensor, hop_length: int) -> Tensor:
        ctx.save_for_backward(window)
        ctx.hop_length, ctx.n_samples = hop_length, padded.shape[-1]
        return _uncompiled(padded, window, hop_length)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (window,) = ctx.saved_tensors
        n_fft = len(window)
        # The inverse transform counts every bin twice, but for those that are real.
        halved = grad * (1 - _is_complex(n_fft, window) / 2)
        return _uncompiled(halved, window * n_fft, ctx.hop_length)[..., : ctx.n_samples], None, None


def _synthesise(spectra: Tensor, window: Tensor, hop_length: int) -> Tensor:
    """``(..., frames, freq)`` to ``(..., samples)``, in whole hops."""
    tapers = _in_hops(window, hop_length).unbind()
    shape = *spectra.shape[:-2], spectra.shape[-2] + len(tapers) - 1, hop_length
    if not (step := _frames_at_once(spectra, window)):
        frames = inverse_rfft(spectra, len(window))
        return _overlap_add(frames.new_zeros(shape), frames, tapers).flatten(-2)
    total = new_large(shape, window.dtype).zero_()
    for k, part in enumerate(spectra.split(step, -2)):
        _overlap_add(total[..., k * step :, :], inverse_rfft(part, len(window)), tapers)
    return total.flatten(-2)


class _Synthesis(Function):
    """Autograd's own rule copies the whole signal for each part of the window."""

    @staticmethod
    def forward(ctx: Any, spectra: Tensor, window: Tensor, hop_length: int) -> Tensor:
        ctx.save_for_backward(window)
        ctx.hop_length = hop_length
        return _uncompiled(spectra, window, hop_length)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (window,) = ctx.saved_tensors
        n_fft = len(window)
        spectra = _uncompiled(grad, window / n_fft, ctx.hop_length)
        return spectra * (1 + _is_complex(n_fft, window)), None, None


def _transformed(signal: Tensor, window: Tensor, hop_length: int) -> Tensor:
    """The analysis of a real ``signal``, or the synthesis of a complex one."""
    if signal.requires_grad and (holds_values(signal) or is_compiled()):
        return (_Synthesis if signal.is_complex() else _Analysis).apply(signal, window, hop_length)
    return _uncompiled(signal, window, hop_length)


def _uncompiled(signal: Tensor, window: Tensor, hop_length: int) -> Tensor:
    """The same without our backward rules. Inductor's code for the CPU is slower than torch's."""
    if signal.is_cpu and is_compiled():
        return _TRANSFORM(signal=signal, window=window, hop_length=specialised(hop_length))[0]
    return (_synthesise if signal.is_complex() else _analyse)(signal, window, hop_length)


def _empty_transform(signal: Tensor, window: Tensor, hop_length: int) -> list[Tensor]:
    n_fft = window.shape[0]
    if signal.is_complex():
        n_hops = signal.shape[-2] + (n_fft - 1) // hop_length
        return [window.new_empty(*signal.shape[:-2], n_hops * hop_length)]
    shape = *signal.shape[:-1], (signal.shape[-1] - n_fft) // hop_length + 1, n_fft // 2 + 1
    return [signal.new_empty(shape, dtype=signal.dtype.to_complex())]


_TRANSFORM = Opaque("stft", lambda **arguments: [_uncompiled(**arguments)], _empty_transform)


def inverse_rfft(spectra: Tensor, n_fft: int) -> Tensor:
    """``irfft`` along the last dimension, for spectra that may be complex at DC and Nyquist."""
    if not spectra.is_cpu:
        # Filtering leaves imaginary parts there. CPUs ignore them, but cuFFT is reported not to.
        parts = torch.view_as_real(spectra.resolve_conj())
        keep = pad(_is_complex(n_fft, parts).unsqueeze(-1), (1, 0), value=1)
        spectra = torch.view_as_complex(parts * keep)
    return torch.fft.irfft(spectra, n=n_fft)


def _is_complex(n_fft: int, like: Tensor) -> Tensor:
    """One for each bin of a real signal's spectrum, but zero at DC and Nyquist."""
    return (2 * torch.arange(n_fft // 2 + 1, device=like.device) % n_fft != 0).to(like.dtype)


class STFT(nn.Module):
    """Centred frames over a zero-padded signal, and their least-squares inverse."""

    _custom_window: Tensor | None

    def __init__(
        self,
        sample_rate: float,
        n_fft: int | None = None,
        hop_length: int | None = None,
        window: Window = "hann",
    ) -> None:
        super().__init__()
        check_rate(sample_rate, least=0)
        self.n_fft = default_n_fft(sample_rate) if n_fft is None else n_fft
        check_count("n_fft", self.n_fft, least=4)
        self.hop_length = self.n_fft // 4 if hop_length is None else hop_length
        check_count("hop_length", self.hop_length)
        check_frame(self.n_fft, self.hop_length, MOST_LAYER_OVERLAP)

        self._window_name = window if isinstance(window, str) else None
        custom = None
        if isinstance(window, str):
            check_choice("window", window, tuple(_WINDOWS))
        else:
            values = window(self.n_fft) if callable(window) else window
            custom = (values if isinstance(values, Tensor) else torch.as_tensor(values)).detach()
            if custom.shape != (self.n_fft,) or not custom.is_floating_point():
                raise ValueError(
                    f"window must hold n_fft={self.n_fft} real values, not {custom.dtype} of "
                    f"shape {tuple(custom.shape)}. Set n_fft to its length."
                )
        self.register_buffer("_custom_window", custom, persistent=False)
        self._check_overlap()

    def _check_overlap(self) -> None:
        if self.hop_length <= self.n_fft // 2 and self._window_name:
            return
        if self._custom_window is not None and self._custom_window.is_meta:
            return
        squares = _in_hops(self.window(torch.empty(0, device="cpu")).square(), self.hop_length).sum(
            0
        )
        if not squares.min() > 1e-4 * squares.max():
            raise ValueError(
                f"hop_length={self.hop_length} leaves samples that no window of n_fft="
                f"{self.n_fft} covers. Use a hop of at most half the frame."
            )

    def window(self, like: Tensor) -> Tensor:
        """The window ``(n_fft,)``, in the dtype and on the device of the real tensor ``like``."""
        if self._custom_window is not None:
            return self._custom_window.to(like)
        return _WINDOWS[str(self._window_name)](self.n_fft, dtype=like.dtype, device=like.device)

    def n_frames(self, n_samples: _Count) -> _Count:
        """Enough frames that the last sample lies well inside one."""
        return 1 + (n_samples + max(self.hop_length - self.n_fft // 4, 0)) // self.hop_length

    def frames_of(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        """The valid frames ``(...)`` of each item of ``(..., channels, samples)``."""
        if lengths is None:
            count = self.n_frames(waveform.shape[-1])
            return torch.full(waveform.shape[:-2], count, device=waveform.device)
        return self.n_frames(lengths)

    def fewest_samples(self, n_frames: int) -> int:
        """The shortest signal that has ``n_frames`` frames."""
        return max((n_frames - 2) * self.hop_length + min(self.hop_length, self.n_fft // 4), 1)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(..., channels, samples)`` to ``(..., channels, freq, frames)``.

        Samples past ``lengths`` ``(...)`` count as zero. Frequency is innermost in memory.
        """
        n_samples = waveform.shape[-1]
        if lengths is not None:
            waveform = torch.where(length_mask(lengths, n_samples).unsqueeze(-2), waveform, 0)
        before = self.n_fft // 2
        after = (self.n_frames(n_samples) - 1) * self.hop_length + self.n_fft - before - n_samples
        padded = pad(waveform, (before, after))
        return _transformed(padded, self.window(waveform), self.hop_length).mT

    def inverse(self, spectra: Tensor, n_samples: int, lengths: Tensor | None = None) -> Tensor:
        """``(..., channels, freq, frames)`` to ``(..., channels, n_samples)``.

        Frames past those of ``lengths`` must be zero, as the layers leave them.
        """
        window, n_frames = self.window(spectra.real), spectra.shape[-1]
        if lengths is None:
            valid = window.new_ones(n_frames)
        else:
            valid = length_mask(self.n_frames(lengths), n_frames).unsqueeze(-2).to(window.dtype)
        keep = slice(self.n_fft // 2, self.n_fft // 2 + n_samples)
        coverage = self._coverage(valid, window)[..., keep]
        if lengths is not None:
            coverage = torch.where(
                length_mask(lengths, n_samples).unsqueeze(-2), coverage, math.inf
            )
        return _transformed(spectra.mT, window, self.hop_length)[..., keep] / coverage

    def _coverage(self, valid: Tensor, window: Tensor) -> Tensor:
        """The overlap-add of the squared window in the frames that are one in ``valid``."""
        squares = _in_hops(window.square(), self.hop_length).flip(0)
        overlap = len(squares) - 1
        return matmul(pad(valid, (overlap, overlap)).unfold(-1, overlap + 1, 1), squares).flatten(
            -2
        )

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, hop_length={self.hop_length}"


def frame_arguments(stft: STFT, others: Iterable[STFT]) -> dict[str, Any]:
    """The ``n_fft``, ``hop_length`` and ``window`` that give a separator its ``stft`` again.

    It has ``others``, for arrays, only where the frames were left to it.
    """
    name = stft._window_name
    if windows := {other.n_fft: other._custom_window for other in others}:
        # A window's function may be a lambda, so its results stand for it.
        windows[stft.n_fft] = stft._custom_window
        return {"window": name or windows.__getitem__}
    window = name or stft._custom_window
    return {"n_fft": stft.n_fft, "hop_length": stft.hop_length, "window": window}


class SineSTFT(STFT):
    """Half-overlapping frames under a sine window, whose squares add up to one."""

    def __init__(self, sample_rate: float, n_fft: int) -> None:
        super().__init__(sample_rate, n_fft, n_fft // 2)

    def window(self, like: Tensor) -> Tensor:
        return super().window(like).clamp_min(0).sqrt()
