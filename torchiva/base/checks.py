"""Checks on what users pass in. Each error names the cause and the remedy."""

import math
import os
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .limits import RATES

MAX_MICS = 32
MAX_REDUCED_MICS = 64  # With so few sources that a layer reduces the channels first.

Lengths = Tensor | np.ndarray | Sequence[int] | int
_Number = TypeVar("_Number", int, float)


class NonNegativeFields:
    """A base for dataclasses whose fields are all numbers from zero up."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Real) or not float(value) >= 0:
                raise ValueError(f"{name} must be a number from 0 up, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if int(value) > most:
        raise ValueError(f"`{name}={value}` is over the limit of {most}.")


def check_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be positive and finite, not {value}.")


def check_rate(sample_rate: Any, least: float = RATES[0]) -> None:
    """Only what assumes speech needs the ``least``."""
    check_positive("sample_rate", sample_rate)
    if not least <= sample_rate <= RATES[1]:
        raise ValueError(
            f"sample_rate={sample_rate} is outside the limits of {least} to {RATES[1]} Hz. "
            "Give it in hertz, such as 16000."
        )


def check_spectra(spectra: object, allow_mono: bool = False, most: int = MAX_MICS) -> None:
    """Require complex ``(..., mics, freq, frames)``."""
    if not isinstance(spectra, Tensor):
        raise TypeError(
            f"Expected a complex tensor (..., mics, freq, frames), not {type(spectra).__name__}. "
            "Convert it with torch.as_tensor, or pass a waveform to torchiva.separate."
        )
    if spectra.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(
            f"Expected a complex64 or complex128 spectrum, not {spectra.dtype}. Pass an STFT "
            "(Spectrogram(power=None)), or give real waveforms to torchiva.Separator or separate."
        )
    if allow_mono and spectra.shape[-3:-2] == (1,) and spectra.numel():
        return
    if spectra.ndim < 3:
        raise ValueError(
            f"Expected the shape (..., mics, freq, frames), not {tuple(spectra.shape)}. "
            "A mono spectrum cannot be separated: pass at least 2 microphones."
        )
    _check_microphones(spectra, spectra.shape[-3], "(..., mics, freq, frames)", most)


def check_not_a_path(waveform: object) -> None:
    if isinstance(waveform, str | os.PathLike):
        raise TypeError(
            f"Expected samples, not the path {os.fspath(waveform)!r}. Read the file first, as in "
            "soundfile.read(path)[0].T, or give it to torchiva.separate_files."
        )


def check_waveform(waveform: object, most: int = MAX_MICS) -> None:
    """Require real ``(..., mics, samples)``."""
    check_not_a_path(waveform)
    if not isinstance(waveform, Tensor):
        raise TypeError(
            f"Expected a tensor (..., mics, samples), not {type(waveform).__name__}. "
            "Convert it with torch.as_tensor; torchiva.separate also takes NumPy arrays."
        )
    if waveform.is_complex():
        raise TypeError(
            "Expected a real waveform (..., mics, samples), not a complex tensor. "
            "Give spectra to a layer such as torchiva.FasterIVA."
        )
    n_mics = waveform.shape[-2] if waveform.ndim >= 2 else 1
    if n_mics > most and waveform.shape[-1] == 1:
        n_mics = 1
    if n_mics > most and 1 < waveform.shape[-1] <= most:
        raise ValueError(
            f"The shape {tuple(waveform.shape)} looks like (samples, channels). "
            "Transpose it to (..., mics, samples)."
        )
    _check_microphones(waveform, n_mics, "(..., mics, samples)", most)


def _check_microphones(signal: Tensor, n_mics: int, layout: str, most: int) -> None:
    if signal.numel() == 0:
        raise ValueError(f"The input is empty: its shape is {tuple(signal.shape)}. Pass {layout}.")
    if n_mics < 2:
        raise ValueError(
            f"The input is mono: its shape is {tuple(signal.shape)}. Blind separation needs at "
            f"least 2 microphones, as {layout}."
        )
    if n_mics > most:
        raise ValueError(
            f"The input has {n_mics} microphones and the limit is {most}. Pick some of the "
            f"channels, or check that {tuple(signal.shape)} is {layout}."
        )


def check_finite(waveform: Tensor) -> None:
    """Refuse NaN and infinity. This reads the samples on the host."""
    # A sum is far cheaper than a mask, and is finite only if every sample is.
    if waveform.detach().sum().isfinite():
        return
    for name, found in (("NaN", waveform.isnan()), ("infinity", waveform.isinf())):
        if found.any():
            raise ValueError(
                f"The input holds {name}, first at index {tuple(found.nonzero()[0].tolist())}. "
                "Mend or remove those samples, for example with nan_to_num."
            )


def as_lengths(
    lengths: Lengths | None, batch_shape: torch.Size, least: int, most: int, unit: str
) -> Tensor | None:
    """Check ``lengths`` and return them as an int64 tensor of the batch's shape.

    One item must reach ``least``, so that a short one does not fail its batch. Values that lie on
    an accelerator, or are being traced, are clamped unread.
    """
    if lengths is None:
        return None
    try:
        lengths = lengths if isinstance(lengths, Tensor) else torch.as_tensor(lengths, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"lengths must be whole numbers of {unit}: {error}") from None
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be whole numbers of {unit}, not {lengths.dtype}.")
    if lengths.shape != batch_shape and not lengths.numel() == math.prod(batch_shape) == 1:
        raise ValueError(
            f"lengths must have one value for each item, shape {tuple(batch_shape)}, "
            f"not {tuple(lengths.shape)}."
        )
    lengths = lengths.reshape(batch_shape).long()
    if not is_readable(lengths):
        return lengths.clamp(min(least, 1), most)
    values = lengths.flatten().tolist()
    lowest = min(least, 1) if any(length >= least for length in values) else least
    for length in values:
        if not lowest <= length <= most:
            raise ValueError(
                f"lengths must lie between {lowest} and the input's {most} {unit}, but one is "
                f"{length}. Separation needs at least as many frames as microphones."
            )
    return lengths


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """True at the first ``lengths`` of ``size`` places, shaped ``(..., size)``."""
    return torch.arange(size, device=lengths.device) < lengths.unsqueeze(-1)


def without_padding(spectra: Tensor, frames: Tensor | None) -> Tensor:
    """``(..., channels, freq, frames)`` with zeros past each item's ``frames``."""
    if frames is None:
        return spectra
    return torch.where(length_mask(frames, spectra.shape[-1])[..., None, None, :], spectra, 0)


def holds_values(tensor: Tensor) -> bool:
    """False while a graph is traced, and for meta, fake and other stand-in tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not tensor.is_meta and type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__


def is_readable(tensor: Tensor) -> bool:
    """Whether the values are on the host already, so that reading them stalls nothing."""
    return tensor.is_cpu and holds_values(tensor)


def check_prior(prior: object) -> None:
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(
            f"prior must be a callable from estimates to weights, not {prior!r}. "
            "Pass an instance, such as torchiva.priors.Gauss(), priors.speech() or "
            "priors.load(path)."
        )


def non_negative(values: Tensor, message: str) -> Tensor:
    """Refuse negative values. Where they are not readable, they count as zero."""
    if not is_readable(values):
        return values.clamp_min(0)
    # The minimum is far cheaper than a mask, which is needed only beside a NaN.
    if not (values.detach().amin() >= 0).tolist() and (values < 0).any().tolist():
        raise ValueError(message)
    return values


def check_no_transform() -> None:
    if not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "torchiva's layers do not run under vmap or other torch.func transforms. They take "
            "any leading batch dimensions, so pass the whole batch, and use torch.autograd.grad."
        )


def specialised(number: _Number) -> _Number:
    """A plain number for one that a compiler may hold as a symbol, as it does float constants."""
    if not torch.compiler.is_compiling():
        return number
    # This module is slow to import, unless a compiler has done so.
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    return guard_scalar(number)  # type: ignore[return-value]


def is_symbolic(number: float) -> bool:
    """Whether a compiler holds ``number`` as a symbol."""
    if not torch.compiler.is_compiling():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not has_static_value(number)
