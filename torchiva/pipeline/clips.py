"""Separates a batch of short recordings whole, and keeps their steady tones out of the filters."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..waveform import Separator, _gives_own


def padded(
    arrays: Sequence[np.ndarray], device: torch.device | str | None
) -> tuple[Tensor, Tensor | None]:
    """A float32 batch of ``(rows, length)`` arrays, and their lengths if those differ."""
    sizes, device = [array.shape[1] for array in arrays], device or "cpu"
    batch = np.zeros((len(arrays), len(arrays[0]), max(sizes)), np.float32)
    for row, array in zip(batch, arrays, strict=True):
        row[:, : array.shape[1]] = array
    lengths = torch.tensor(sizes, device=device) if len(set(sizes)) > 1 else None
    return torch.from_numpy(batch).to(device), lengths


def items_of(waveform: Tensor, samples: Tensor | None) -> list[Tensor]:
    items = waveform.detach().reshape(-1, *waveform.shape[-2:]).unbind()
    if samples is None:
        return list(items)
    return [x[:, :n] for x, n in zip(items, samples.flatten().tolist(), strict=True)]


def separate_around_tones(
    separator: Separator,
    waveform: Tensor,
    samples: Tensor | None,
    find: Callable[..., Tensor | None] | None,
) -> Tensor:
    """``separator`` on all but the steady part of ``(..., mics, samples)``. It reads values."""
    parts = [find(x, separator.sample_rate) for x in items_of(waveform, samples)] if find else []
    if all(part is None for part in parts):
        return separator(waveform, samples)
    steady = waveform.new_zeros(len(parts), *waveform.shape[-2:])
    for row, part in zip(steady, parts, strict=True):
        if part is not None:
            row[:, : part.shape[-1]] = part
    steady = steady.view(waveform.shape)
    return with_tones(separator, separator(waveform - steady, samples), steady)


def with_tones(separator: Separator, sources: Tensor, steady: Tensor) -> Tensor:
    """Give the steady part back where the sources must hold all of their microphones' sound."""
    n_src = sources.shape[-2]
    if n_src < steady.shape[-2] or "remove" in (separator.reverb, separator.noise):
        return sources
    if _gives_own(separator):
        return sources + steady
    return sources + steady.narrow(-2, getattr(separator.iva, "ref_mic", 0), 1) / n_src
