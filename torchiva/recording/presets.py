"""The functions that run a preset of the pipeline."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.checks import (
    MAX_MICS,
    Lengths,
    check_finite,
    check_not_a_path,
    holds_values,
    length_mask,
)
from ..base.choices import AUTO, OWN, Count
from ..base.limits import MOST_MICS
from ..frontend.channels import spread_out
from ..frontend.denoise import Denoiser, shared_denoiser
from ..frontend.separator import Separator
from ..frontend.waveforms import Audio, from_numpy, prepare
from ..io.signal import Signal
from ..iva.layers import IVA
from ..priors.placement import on_device
from .clips import items_of, separate_around_tones
from .findings import Finding, warn
from .pipeline import Pipeline
from .prepare.channels import OWN_MICS, ChannelCheck, as_signal, placement_findings
from .prepare.levels import Levels, uneven
from .prepare.tones import ToneFinder
from .talkers.diarization import Diarizer
from .talkers.turns import Turn
from .talkers.voices import Embedder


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
    and more it has a cheaper way with the band above 8 kHz, unless you set the frame. With
    ``reverb="keep"`` it skips second fits that add little, unless you pass ``wpe``.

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
        noise: ``"keep"``, or ``"remove"`` for a recording of speech in noise.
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
    if steering := {"guide", "context", "init", "channels"}.intersection(options):
        raise TypeError(f"separate takes no {min(steering)}. Give it to a Separator's call.")
    if options.get("ref_mic", 0) is None:
        del options["ref_mic"]
    if noise == "remove" and options.get("denoiser") is None:
        options["denoiser"] = shared_denoiser()
    separator = Separator(sample_rate, iva, reverb=reverb, noise=noise, **options)
    mic, is_array = getattr(separator.iva, "ref_mic", 0), isinstance(waveform, np.ndarray)
    double = (
        isinstance(waveform, np.ndarray) and waveform.dtype.kind == "f" and waveform.itemsize >= 8
    )
    precise = double and getattr(separator.iva, "backend", None) in ("reference", "tensor")
    x: Any = from_numpy(waveform, precise) if isinstance(waveform, np.ndarray) else waveform
    x, samples = prepare(x, lengths, separator.stft)
    if samples is not None:
        x = torch.where(length_mask(samples, x.shape[-1]).unsqueeze(-2), x, 0)
    check_finite(x)
    if holds_values(x):
        is_named = "ref_mic" in options or mic != 0
        clips = items_of(x, samples, lambda x, _: uneven(x, sample_rate, ChannelCheck.swing_db))
        found = (_findings(clip, sample_rate, mic, is_named) for clip in clips.values())
        warn(next(filter(None, found), []))
    if iva is None and mic != OWN and (options.get("n_src") or MAX_MICS) <= MOST_MICS < x.shape[-2]:
        rows = spread_out([*range(x.shape[-2])], MOST_MICS, mic)  # So many stay on the kernel.
        x, separator.iva.ref_mic = x[..., rows, :], rows.index(mic) if mic in rows else mic
    treble = None
    if iva is None and not {"n_fft", "hop_length", "window"}.intersection(options):
        shortest = int(samples.min()) if samples is not None and holds_values(x) else x.shape[-1]
        how = sample_rate, shortest / sample_rate, mic, options.get("denoiser")
        treble = Pipeline(reverb=reverb)._treble(*how)
    if treble is not None:
        layer, wpe = separator.iva, options.get("wpe")
        separator = Separator(treble._rate_below(sample_rate), layer, reverb=reverb, wpe=wpe)
    if reverb == "keep" and options.get("wpe") is None:
        separator._skip_refits(x.shape[-2])
    separator, find = on_device(separator, x.device), ToneFinder() if holds_values(x) else None
    with torch.no_grad() if is_array else nullcontext():
        x = separate_around_tones(separator, x, samples, sample_rate, find, treble)
    return x.numpy().astype(np.float64 if double else np.float32, copy=False) if is_array else x


def _findings(
    clip: Tensor, sample_rate: float, ref_mic: int | str, is_named: bool
) -> list[Finding]:
    """The part of the channel check that tells whether the reference will serve."""
    if ref_mic == OWN or int(ref_mic) >= len(clip):
        return []
    check, levels = ChannelCheck(), Levels(len(clip), sample_rate)
    levels.add(clip)
    if levels.close_microphones(range(len(clip)), check.swing_db):
        return [] if is_named else placement_findings(as_signal(clip, sample_rate)) or [OWN_MICS]
    timing = Signal.of(np.empty((0, clip.shape[1])), sample_rate)
    found = check._dropouts_of(levels, timing, int(ref_mic), len(clip))
    return [replace(one, advice="so are the sources, unless `ref_mic` is another") for one in found]


class Talkers(NamedTuple):
    """What :func:`separate_talkers` gives back.

    Attributes:
        tracks: ``(talkers, samples)`` in float32, in the sorted order of the speakers' names.
        turns: Talkers who were found are called ``source_1``, ``source_2`` and so on, unless their
            voices were enrolled.
    """

    tracks: Any
    turns: list[Turn]


class _AsRecorded(Pipeline):
    _chooses_own = False


def separate_talkers(
    waveform: Any,
    sample_rate: float,
    *,
    n_src: Count | None = None,
    turns: Iterable[tuple[str, float, float]] | None = None,
    ref_mic: int | str | None = None,
    reverb: str = "keep",
    prior: Callable[..., Tensor] | None = None,
    backend: str = "auto",
    channels: Sequence[int] | None = None,
    noise: str = "remove",
    denoiser: Denoiser | None = None,
    enroll: Mapping[str, Any] | None = None,
    embedder: Embedder | None = None,
) -> Talkers:
    """Give each talker in ``(mics, samples)`` a track, and tell who spoke when.

    A track is silent outside its talker's turns. There may be up to 8 talkers, more than there are
    microphones, as long as no more speak at once. They are known by their direct sound and
    their voice, so they may move. Besides the input and the tracks, memory hardly grows with
    length. No gradients flow.

    This is a :class:`Pipeline` that follows turns and does not align, and takes its arguments.
    ``n_src=None`` finds the number, and ``ref_mic=None`` only warns if ``"own"`` would do better.
    ``embedder`` is that of :class:`~torchiva.steps.Diarizer`.

    Example:
        >>> import soundfile
        >>> audio, sample_rate = soundfile.read("torchiva-demo/meeting.wav")
        >>> tracks, turns = separate_talkers(audio.T, sample_rate)
        >>> len(tracks), sorted({turn.speaker for turn in turns})
        (3, ['source_1', 'source_2', 'source_3'])
    """
    check_not_a_path(waveform)
    options: dict[str, Any] = {"reverb": reverb, "prior": prior, "backend": backend}
    options |= {"n_src": n_src, "ref_mic": ref_mic, "channels": channels, "follow_turns": True}
    options |= {"noise": noise, "denoiser": AUTO if denoiser is None else denoiser}
    options |= {"enroll": enroll, "diarizer": Diarizer(embedder=embedder)}
    pipeline = _AsRecorded(aligner=None, in_memory_mib=math.inf, **options)
    result = pipeline._run(waveform, sample_rate, turns)
    in_pipeline = "`rest=True`", "torchiva.Pipeline(rest=True)"
    # Warnings are all that this gives, so a change to the channels must be one too.
    found = (
        replace(one, is_warning=one.is_warning or one.kind != "noise") for one in result.findings
    )
    warn(replace(one, advice=one.advice.replace(*in_pipeline)) for one in found)
    return Talkers(result.tracks, result.turns)
