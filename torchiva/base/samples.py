"""Samples as users hand them over, in any real type. Nothing here imports torch."""

import numpy as np
from numpy.typing import ArrayLike


def as_array(waveform: ArrayLike) -> np.ndarray:
    """The samples of a real tensor or array, shared with it where they can be."""
    if hasattr(waveform, "detach"):
        tensor = waveform.detach().cpu()
        waveform = tensor.float() if "bfloat16" in str(tensor.dtype) else tensor
    audio = np.asarray(waveform)
    if audio.dtype.kind not in "iuf":
        raise TypeError(f"Expected a tensor or an array of real samples, not of {audio.dtype}.")
    return audio


def as_float(audio: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A contiguous copy at the same scale. Unsigned samples are centred."""
    values: np.ndarray = audio.astype(dtype, order="C")
    if audio.dtype.kind == "u":
        values -= 2.0 ** (8 * audio.dtype.itemsize - 1)
    return values
