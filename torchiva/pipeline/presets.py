"""The functions that run a preset of the pipeline."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import Lengths, check_finite, holds_values, length_mask
from ..layers import IVA
from ..prepare.channels import as_signal, placement_advice
from ..prepare.close_mics import LevelDifferences
from ..prepare.tones import steady_part
from ..priors.placement import on_device
from ..waveform import Audio, Separator, _gives_own, from_numpy, prepare


def separate(
    waveform: Audio,
    sample_rate: float,
    iva: IVA | None = None,
    *,
    lengths: Lengths | None = None,
    reverb: str | None = None,
    **options: Any,
) -> Audio:
    """Separate the talkers in ``(..., mics, samples)`` into ``(..., sources, samples)``.

    Hum, steady tones and offsets are kept out of the filters. NaN and infinity are refused, and a
    recording with a microphone for each talker gets a warning unless ``ref_mic`` is given.

    A NumPy array gives a NumPy array; float64 arrays, as
    soundfile reads them, are worked in float32 for the native kernel's sake unless another
    backend is named. A prior on another device is copied for the call, and still gets gradients.

    Args:
        waveform: A tensor or a NumPy array.
        sample_rate: In hertz.
        iva: The layer to use. None is the default recipe, which gives the loudest source first.
        lengths: Each item's valid samples, ``(...)``.
        reverb: ``"keep"``, ``"remove"`` or ``"ignore"``, as for :class:`Separator`. None is
            ``"keep"`` with the default recipe, and ``"ignore"`` with ``iva``.
        **options: ``n_src``, ``prior``, ``n_fft`` and the other options of :class:`Separator`.

    Example:
        >>> mixture = np.random.default_rng(0).laplace(size=(2, 32000))
        >>> sources = separate(mixture, 16000)
        >>> np.allclose(sources.sum(0), mixture[0], atol=1e-3)
        True
    """
    if reverb is None:
        reverb = "keep" if iva is None else "ignore"
    if "turns" in options:
        raise TypeError("separate takes no turns. Give them to torchiva.separate_talkers.")
    if options.get("ref_mic", 0) is None:
        del options["ref_mic"]
    separator = Separator(sample_rate, iva, reverb=reverb, **options)
    advise = "ref_mic" not in options and getattr(separator.iva, "ref_mic", 0) == 0
    if not isinstance(waveform, np.ndarray):
        return _separate_finite(separator, waveform, lengths, advise)
    double = waveform.dtype.kind == "f" and waveform.dtype.itemsize >= 8
    precise = double and getattr(separator.iva, "backend", None) in ("reference", "tensor")
    with torch.no_grad():
        sources = _separate_finite(
            separator, from_numpy(waveform, precise), lengths, advise
        ).numpy()
    return sources.astype(np.float64 if double else np.float32, copy=False)


def _separate_finite(
    separator: Separator, waveform: Tensor, lengths: Lengths | None, advise: bool
) -> Tensor:
    waveform, samples = prepare(waveform, lengths, separator.stft)
    if samples is not None:
        waveform = torch.where(length_mask(samples, waveform.shape[-1]).unsqueeze(-2), waveform, 0)
    check_finite(waveform)
    separator = on_device(separator, waveform.device)
    if not holds_values(waveform):
        return separator(waveform, samples)
    if advise:
        found = (_advice(item, separator.sample_rate) for item in _items(waveform, samples))
        if advice := next(filter(None, found), None):
            message = f"{advice[0].upper()}{advice[1:]}, or ref_mic=0 to go on as it is."
            warnings.warn(message, stacklevel=3)
    return separate_around_tones(separator, waveform, samples)


def _items(waveform: Tensor, samples: Tensor | None) -> list[Tensor]:
    items = waveform.detach().reshape(-1, *waveform.shape[-2:]).unbind()
    if samples is None:
        return list(items)
    return [x[:, :n] for x, n in zip(items, samples.flatten().tolist(), strict=True)]


def _advice(waveform: Tensor, sample_rate: float) -> str | None:
    levels = LevelDifferences(len(waveform), sample_rate)
    levels.add(waveform)
    if not levels.show_own_microphones(range(len(waveform))):
        return None
    return placement_advice(as_signal(waveform, sample_rate), True)


def separate_around_tones(separator: Separator, waveform: Tensor, samples: Tensor | None) -> Tensor:
    """``separator`` on all but the steady part of ``(..., mics, samples)``. It reads values."""
    parts = [steady_part(item, separator.sample_rate) for item in _items(waveform, samples)]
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
    if n_src < steady.shape[-2] or separator.reverb == "remove":
        return sources
    if _gives_own(separator):
        return sources + steady
    return sources + steady.narrow(-2, getattr(separator.iva, "ref_mic", 0), 1) / n_src
