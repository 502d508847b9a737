"""Puts the channels of separate recorders on one clock."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.checks import check_finite, check_not_a_path, check_positive
from ...base.errors import as_value_error
from ...base.limits import check_audio
from ...base.names import public
from ...base.samples import as_array
from ...io.scratch import Scratch
from ...io.signal import Signal
from .aligner import Aligner
from .clocks import Clock, on_one_clock


@public("torchiva")
class Alignment(NamedTuple):
    """What :func:`align` gives back.

    Attributes:
        waveform: ``(channels, samples)`` in float32, at the first channel's rate and length, with
            zeros where a recorder was not running.
        offsets: For each channel, how many seconds later than in the first a sound at the start
            came in it. NaN where that could not be found.
        drifts: How many parts per million faster than the first each channel's clock ran.
    """

    waveform: Any
    offsets: tuple[float, ...]
    drifts: tuple[float, ...]


def align(channels: Any, sample_rate: float | Sequence[float]) -> Alignment:
    """Put the channels of separate recorders on the first one's clock.

    They may differ in rate, length, start and clock (up to 200 ppm). Channels on one clock come
    back untouched. So does, with a warning, one that shares no sound with the rest. Where a
    recorder lost samples, the channel stays in step with the first, and you get a warning.

    Args:
        channels: ``(channels, samples)``, or a list of recordings, each ``(samples,)`` or
            ``(channels, samples)``. Tensors give a tensor, and arrays an array.
        sample_rate: In hertz: one for all, or one for each item of ``channels``.

    Example:
        >>> sound = np.random.default_rng(0).standard_normal(80000)
        >>> waveform, offsets, drifts = align([sound[8000:], sound[:70000]], 16000)
        >>> waveform.shape, offsets, drifts
        ((2, 72000), (0.0, 0.5), (0.0, 0.0))
    """
    signals = as_signals(channels, sample_rate)
    clocks = Aligner()(signals)
    for channel, clock in enumerate(clocks):
        if clock is None:
            warnings.warn(
                f"The offset of channel {channel} could not be found, so its start is left as it "
                "is. It needs some seconds of sound in common with another channel.",
                stacklevel=2,
            )
        for place, lost in clock.jumps if clock else ():
            how = "Silence was put into it" if lost > 0 else "As much was cut out of it"
            warnings.warn(
                f"At {place:.2f} s, channel {channel} slips by {abs(lost):.3f} s against the "
                f"first, as when a recorder loses samples. {how}.",
                stacklevel=2,
            )
    known = [clock or Clock() for clock in clocks]
    waveform: Any = np.array(on_one_clock(signals, known, signals[0], Scratch(None, np.inf)).read())
    if isinstance(channels[0], Tensor):
        waveform = torch.from_numpy(waveform).to(channels[0].device)
    offsets = tuple(np.nan if clock is None else clock.offset for clock in clocks)
    return Alignment(waveform, offsets, tuple(1e6 * clock.drift for clock in known))


def as_signals(channels: Any, sample_rate: Any) -> list[Signal]:
    check_not_a_path(channels)
    rates: list[Any] = (
        [sample_rate] * len(channels) if isinstance(sample_rate, Real) else list(sample_rate)
    )
    if len(rates) != len(channels):
        raise ValueError(f"There are {len(channels)} recordings but {len(rates)} sample rates.")
    signals: list[Signal] = []
    for item, rate in zip(channels, rates, strict=True):
        check_positive("sample_rate", rate)
        check_not_a_path(item)
        audio = as_array(item)
        if audio.ndim not in (1, 2):
            raise ValueError("channels must be (channels, samples), or a list of waveforms.")
        audio = np.atleast_2d(audio)
        if len(signals) + len(audio) >= audio.shape[1]:
            raise ValueError(
                "A recording has fewer samples than there are channels. Check that it is not "
                "empty, and transpose (samples, channels)."
            )
        with as_value_error():
            check_audio(rate, len(signals) + len(audio))
        signals += [Signal.of(row[None], rate) for row in audio]
        if not np.isfinite(audio).all():
            check_finite(torch.from_numpy(audio.astype(np.float32)))
    if len(signals) < 2:
        raise ValueError("There is nothing to align: pass two or more channels.")
    return signals
