"""`separate`: a batch of clips, each separated whole, with their hum kept out of the filters."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import MAX_MICS, Lengths, check_finite, holds_values, length_mask
from ..base.choices import OWN
from ..base.limits import MOST_MICS
from ..frontend.building import FrontEnd, build_front_end
from ..frontend.channels import spread_out
from ..frontend.treble import Treble, splits
from ..frontend.waveforms import Audio, from_numpy, prepare
from ..iva.layers import IVA
from .findings import Finding, warn
from .prepare.channels import ChannelCheck, reference_findings
from .prepare.levels import uneven
from .prepare.tones import ToneFinder, suspects


def separate(
    waveform: Audio,
    sample_rate: float,
    iva: IVA | None = None,
    *,
    lengths: Lengths | None = None,
    reverb: str | None = None,
    noise: str = "keep",
    **options: Any,
) -> Audio:
    """Separate the talkers in ``(..., mics, samples)`` into ``(..., sources, samples)``.

    Hum, steady tones and offsets are kept out of the filters. NaN and infinity are refused, and a
    recording with a microphone for each talker gets a warning unless ``ref_mic`` is given. With
    ``n_src``, the default recipe takes 16 evenly spaced microphones of a larger array. At 30 kHz
    and more it has a cheaper way with the band above 8 kHz, unless you set the frame.

    A NumPy array gives a NumPy array; float64 arrays, as soundfile reads them, are worked in
    float32 for the native kernel's sake unless another backend is named. A prior on another device
    is copied for the call, and still gets gradients.

    Args:
        waveform: A tensor or a NumPy array.
        sample_rate: In hertz.
        iva: The layer to use. None is the default recipe, which gives the loudest source first.
        lengths: Each item's valid samples, ``(...)``.
        reverb: ``"keep"``, ``"remove"`` or ``"ignore"``, as for :class:`Separator`. None is
            ``"keep"`` with the default recipe, and ``"ignore"`` with ``iva``.
        noise: ``"keep"``, or ``"remove"`` for a recording of speech in noise.
        **options: ``n_src``, ``prior``, ``n_fft`` and the other options of :class:`Separator`.

    Example:
        >>> mixture = np.random.default_rng(0).laplace(size=(2, 32000))
        >>> sources = separate(mixture, 16000)
        >>> np.allclose(sources.sum(0), mixture[0], atol=1e-3)
        True
    """
    if "turns" in options:
        raise TypeError("separate takes no turns. Give them to torchiva.separate_talkers.")
    if steering := {"guide", "context", "init", "channels"}.intersection(options):
        raise TypeError(f"separate takes no {min(steering)}. Give it to a Separator's call.")
    if options.get("ref_mic", 0) is None:
        del options["ref_mic"]
    if reverb is None:
        reverb = "keep" if iva is None else "ignore"
    device = waveform.device if isinstance(waveform, Tensor) else torch.device("cpu")
    build = partial(
        build_front_end, sample_rate, iva, device, reverb=reverb, noise=noise, **options
    )
    front_end = build()
    layer, is_array = front_end.separator.iva, isinstance(waveform, np.ndarray)
    mic = getattr(layer, "ref_mic", 0)

    is_double = isinstance(waveform, np.ndarray) and waveform.dtype.kind == "f"
    is_double = is_double and waveform.itemsize >= 8
    is_precise = is_double and getattr(layer, "backend", None) in ("reference", "tensor")
    x: Any = from_numpy(waveform, is_precise) if isinstance(waveform, np.ndarray) else waveform
    x, samples = prepare(x, lengths, front_end.separator.stft, getattr(layer, "n_src", None))
    if samples is not None:
        x = torch.where(length_mask(samples, x.shape[-1]).unsqueeze(-2), x, 0)
    check_finite(x)
    warn(_findings(x, samples, sample_rate, mic, is_named="ref_mic" in options or mic != 0))

    is_large = (options.get("n_src") or MAX_MICS) <= MOST_MICS < x.shape[-2]
    if iva is None and mic != OWN and is_large:  # So many stay on the kernel.
        rows = spread_out([*range(x.shape[-2])], MOST_MICS, mic)
        build = partial(build, ref_mic=rows.index(mic) if mic in rows else mic)
        x, front_end = x[..., rows, :], build()

    seconds = (x.shape[-1] if samples is None or not holds_values(x) else samples) / sample_rate
    is_split = torch.as_tensor(splits(Treble(), sample_rate, seconds) & (iva is None), device="cpu")
    split = build(treble=Treble()) if is_split.any() else front_end
    with torch.no_grad() if is_array else nullcontext():
        if split.treble is not None:
            x = _in_two_groups(x, samples, is_split, split, front_end)
        else:
            x = _around_tones(front_end, x, samples)
    return x.numpy().astype(np.float64 if is_double else np.float32, copy=False) if is_array else x


def _in_two_groups(
    waveform: Tensor, samples: Any, is_split: Tensor, split: FrontEnd, whole: FrontEnd
) -> Tensor:
    """Each clip's own length decides whether its bands are split, and not its batch mates'."""
    if is_split.all():
        return _around_tones(split, waveform, samples)
    long = _around_tones(split, waveform[is_split], samples[is_split])
    sources = long.new_zeros(*waveform.shape[:-2], *long.shape[-2:])
    sources[is_split] = long
    sources[~is_split] = _around_tones(whole, waveform[~is_split], samples[~is_split])
    return sources


def _around_tones(front_end: FrontEnd, waveform: Tensor, samples: Tensor | None) -> Tensor:
    find, rate = ToneFinder(), front_end.sample_rate
    clips = _picked(waveform, samples, partial(suspects, find, sample_rate=rate))
    found = {k: part for k, clip in clips.items() if (part := find(clip, rate)) is not None}
    if not found:
        return front_end(waveform, samples)
    steady = waveform.new_zeros(waveform.shape[:-2].numel(), *waveform.shape[-2:])
    for k, part in found.items():
        steady[k, :, : part.shape[-1]] = part
    steady = steady.view(waveform.shape)
    return front_end.with_tones(front_end(waveform - steady, samples), steady)


def _findings(
    waveform: Tensor, samples: Tensor | None, sample_rate: float, ref_mic: int | str, is_named: bool
) -> list[Finding]:
    """Those of the first clip whose reference microphone will not serve."""
    if ref_mic == OWN or int(ref_mic) >= waveform.shape[-2]:
        return []
    clips = _picked(waveform, samples, lambda x, _: uneven(x, sample_rate, ChannelCheck.swing_db))
    found = (reference_findings(x, sample_rate, int(ref_mic), is_named) for x in clips.values())
    return next(filter(None, found), [])


def _picked(
    waveform: Tensor, samples: Tensor | None, screen: Callable[[Tensor, Tensor], Tensor]
) -> dict[int, Tensor]:
    """Those clips, without their padding, that one ``screen`` of the whole batch picks."""
    if not holds_values(waveform):
        return {}
    items = waveform.detach().reshape(-1, *waveform.shape[-2:])
    if samples is None:
        samples = torch.full(items.shape[:1], items.shape[-1], device=items.device)
    sizes = samples.flatten()
    if len(items):
        sizes = sizes * screen(items, sizes).to(sizes)
    return {k: items[k, :, :size] for k, size in enumerate(sizes.tolist()) if size}
