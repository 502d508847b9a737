"""Checks a stream's options, before any audio arrives."""

from collections.abc import Callable, Collection
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..base.checks import MAX_MICS, check_count, check_positive, check_rate
from ..base.choices import AUTO, OWN, Count, talker_range
from ..base.limits import MOST_MICS, MOST_STREAM_SAMPLES
from ..frontend.framing import frame_length
from ..frontend.separator import Separator
from ..iva.layers import IVA
from ..iva.recipes import default_iva
from ..priors import speech
from ..priors.placement import on_device
from .layout import Layout
from .offline import OfflineSteps

_MEMORY_SECONDS = (6, 120)  # The accepted range, as is the next.
_LATENCY_SECONDS = (0.008, 10)
_MOST_COUNTED = 8  # The most talkers that an automatic count finds.


def configured(
    sample_rate: float,
    n_channels: int,
    iva: IVA | None,
    latency: float | None,
    memory_seconds: float,
    n_src: Count | None,
    reverb: str | None,
    noise: str,
    far_end: Any,
    prior: Callable[..., Tensor] | None,
    ref_mic: int | str | None,
    backend: str,
    device: torch.device,
) -> tuple[Layout, OfflineSteps]:
    """For the arguments of :class:`Stream`."""
    check_count("n_mics", n_channels, least=2)
    if n_channels > MAX_MICS:
        raise ValueError(
            f"n_mics={n_channels} is over the limit of {MAX_MICS}. Pick some of the channels, and "
            "check that the order is Stream(sample_rate, n_mics)."
        )
    _check_seconds("memory_seconds", memory_seconds, *_MEMORY_SECONDS)
    check_rate(sample_rate)
    if sample_rate * n_channels > MOST_STREAM_SAMPLES:
        raise ValueError(
            f"{n_channels} channels at {sample_rate:.10g} Hz are over a stream's limit of "
            f"{MOST_STREAM_SAMPLES} samples a second. Pick some of the channels, or resample to "
            f"{MOST_STREAM_SAMPLES // n_channels} Hz or less."
        )
    if iva is not None and not isinstance(iva, IVA):
        raise TypeError(f"iva must be a layer such as torchiva.FasterIVA(), not {iva!r}.")
    if isinstance(ref_mic, str) and ref_mic != OWN:
        raise ValueError(f"`ref_mic` must be a channel's number or {OWN}, not {ref_mic!r}.")

    is_counted = isinstance(n_src, str | tuple | list)
    options: dict[str, Any] = {"prior": prior, "ref_mic": ref_mic or 0, "backend": backend}
    options |= {"n_src": None if is_counted else n_src}
    reverb = ("keep" if iva is None else "ignore") if reverb is None else reverb
    device = torch.empty(0, device=device).device  # The fits' thread has another current GPU.
    with torch.no_grad():
        layer = on_device(Separator(sample_rate, iva, **options).iva, device)
    own = None if ref_mic is None and layer.ref_mic == 0 else layer.ref_mic == OWN
    mics, far_end = _channels(n_channels, 0 if own else int(layer.ref_mic), far_end)
    counts = _counts(n_src if is_counted else layer.n_src, len(mics))
    layout = Layout(sample_rate, _delay(latency, sample_rate), mics, far_end, counts[1])
    short = layer
    if iva is None and prior is None and len(mics) > 2:  # It gains a decibel there.
        short = default_iva(prior=speech(), backend=backend)
    steps = OfflineSteps(sample_rate, layer, short, counts, reverb, noise, device, own)
    steps.try_out(min(max(len(mics), 2), MOST_MICS))
    return layout, steps


def _check_seconds(name: str, value: float, least: float, most: float) -> None:
    check_positive(name, value)
    if not least <= value <= most:
        raise ValueError(f"`{name}` must be from {least} to {most} seconds, not {value}.")


def _delay(latency: float | None, sample_rate: float) -> int:
    if latency is None:
        return 7 * frame_length(sample_rate) // 4 - 1
    _check_seconds("latency", latency, *_LATENCY_SECONDS)
    samples = round(latency * sample_rate)
    return samples - (samples / sample_rate > latency)


def _channels(
    n_channels: int, ref_mic: int, far_end: Any
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The microphones from the reference on, and the far end."""
    if not isinstance(far_end, Collection) or isinstance(far_end, str):
        far_end = [] if far_end is None else [far_end]
    for name, channel in chain([("ref_mic", ref_mic)], (("far_end", k) for k in far_end)):
        check_count(name, channel, least=0)
        if channel >= n_channels:
            raise ValueError(
                f"`{name}={channel}` is not one of the {n_channels} channels. "
                f"Choose from 0 to {n_channels - 1}."
            )
    feeds = tuple(sorted({*map(int, far_end)}))
    mics = [(ref_mic + k) % n_channels for k in range(n_channels)]
    if len(feeds) == n_channels or (ref_mic != 0 and ref_mic in feeds):
        raise ValueError("`far_end` must leave a microphone, and `ref_mic` must name one.")
    return tuple(k for k in mics if k not in feeds), feeds


def _counts(n_src: Count | None, n_mics: int) -> tuple[int, int]:
    fewest, most = talker_range(n_src) or (1 if n_src == AUTO else n_mics, n_mics)
    most = min(most, _MOST_COUNTED) if n_src == AUTO else most
    if most > n_mics:
        raise ValueError(
            f"`n_src={most}` asks for more talkers than the {n_mics} microphones. "
            f"Choose {n_mics} or fewer."
        )
    if most > MOST_MICS:
        raise ValueError(
            f"A stream separates at most {MOST_MICS} talkers, not {most}. "
            "Give their number as `n_src`."
        )
    return fewest, most
