"""A caller's arrays and tensors as the float waveforms that the layers take."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..base.checks import Lengths, as_lengths, check_waveform
from ..base.samples import as_float
from ..iva.core.reduction import most_mics, n_beams
from .stft import STFT

Audio = TypeVar("Audio", Tensor, np.ndarray)


def from_numpy(waveform: np.ndarray, double: bool = False) -> Tensor:
    """A float copy of any array, whatever its strides, byte order or flags."""
    if waveform.dtype.kind == "c":
        return torch.from_numpy(waveform.astype(np.complex64))
    return torch.from_numpy(as_float(waveform, np.float64 if double else np.float32))


def as_float32(waveform: Tensor) -> Tensor:
    """At the same scale. Unsigned samples are centred."""
    if waveform.dtype.is_signed or waveform.dtype == torch.bool:
        return waveform.float()
    return waveform.float() - 2.0 ** (8 * waveform.element_size() - 1)


def prepare(
    waveform: Tensor, lengths: Lengths | None, stft: STFT, n_src: int | None = None
) -> tuple[Tensor, Tensor | None]:
    """Check a waveform and its lengths; give it in a float type and them on its device."""
    check_waveform(waveform, most_mics(n_src))
    n_mics, n_samples = waveform.shape[-2:]
    fewest = stft.fewest_samples(n_beams(n_mics, n_src))
    if n_samples < fewest:
        raise ValueError(
            f"{n_samples} samples give fewer frames than the {n_mics} microphones. Pass at least "
            f"{fewest} samples as (..., mics, samples), or a smaller n_fft and hop_length."
        )
    samples = as_lengths(lengths, waveform.shape[:-2], fewest, n_samples, "samples")
    waveform = waveform if waveform.dtype == torch.float64 else as_float32(waveform)
    return waveform, None if samples is None else samples.to(waveform.device)
