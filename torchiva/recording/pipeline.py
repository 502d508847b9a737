"""`Pipeline` and `separate_talkers`: they open what the user gives, and send it down the route."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.checks import check_not_a_path
from ..base.choices import AUTO, Count
from ..base.errors import as_value_error
from ..base.names import public
from ..frontend.denoise import Denoiser
from ..io.cache import DecodedCache
from ..io.ids import IdTable, turns_of
from ..io.reading import AudioLayout, open_channels, read_layout, select
from ..io.rttm import read_rttm
from ..io.scratch import Scratch
from ..io.signal import Signal
from .configuration import Configuration, device_of
from .findings import Finding, warn
from .losses import KEPT
from .preparation import prepare
from .prepare.alignment import as_signals
from .prepare.channels import as_signal
from .result import Result
from .route import parallelism_for, separate_recording
from .talkers.diarization import Diarizer
from .talkers.turns import Turn, checked_turn
from .talkers.voices import Embedder


@public("torchiva")
@dataclass(frozen=True, kw_only=True, eq=False)
class Pipeline(Configuration):
    """All that the command does for one recording, of any length, in bounded memory.

    It counts the talkers, follows them, and gives each a track without noise.

    The arguments from ``aligner`` on are its steps, in order. Each takes a configured object from
    :mod:`torchiva.steps`, a subclass's, or None to switch it off. All but ``segmenter``,
    ``treble``, ``denoiser`` and ``stitcher`` may also be functions that are called in the same way.

    Args:
        n_src: The number of talkers, ``"auto"`` to find it, or a range such as ``(2, 4)`` or
            ``"2-4"`` to find it within. None finds it too, but turns ``blind`` if nobody speaks.
        enroll: Names for tracks, each with a sample of that voice: a path, a waveform at the
            recording's rate, or ``(waveform, sample_rate)``.
        ref_mic: The channel at which the talkers are given, or ``"own"``. None is ``"own"`` if each
            talker has a microphone, and otherwise the first channel that works throughout.
        channels: The channels to use. The tracks have the first one's rate and timing.
        streams: The audio streams to use in a file that has several, counted from 0. None is all,
            with that of the most channels first.
        offsets: In place of the ``aligner``, how many seconds later the same sound comes in each
            channel, or in each file or stream.
        reverb: As for :class:`Separator`. None is ``"keep"``, or ``"ignore"`` with ``iva``.
        noise: As for :class:`Separator`. None is ``"remove"``, but ``"keep"`` for blind sources
            without a ``denoiser`` of your own.
        prior: A source model, such as ``priors.speech()``, for a last stage.
        iva: The layer that separates. None is the default recipe.
        n_fft: With ``hop_length`` and ``backend``, as for :class:`Separator`.
        device: Where to separate. None is a tensor's own device, or else the CPU.
        blind: Give linear sources of any sound, as :func:`separate` does: one for each channel, or
            ``n_src`` of them. Without a ``diarizer`` or turns, that is all that can be done.
        follow_turns: True never turns blind, and False is ``blind``.
        name_tracks: Name each track at a talker's own microphone after that channel's file, or as
            the file names it.
        rest: Give what no track holds even if it is only steady noise.
        scratch: The folder for audio of more than ``in_memory_mib``. None is the temporary one.

    Example:
        >>> result = Pipeline()("torchiva-demo/meeting.wav")
        >>> result.speakers, result.findings
        (['source_1', 'source_2', 'source_3'], [])
    """

    def __call__(
        self,
        audio: Any,
        sample_rate: float | Sequence[float] | None = None,
        *,
        turns: Iterable[tuple[str, float, float]] | str | os.PathLike[str] | None = None,
    ) -> Result:
        """Separate one recording. Findings that are warnings are also issued as such.

        Args:
            audio: A path, a tensor or an array ``(mics, samples)``, or a list of either with one
                for each recorder.
            sample_rate: In hertz, for tensors and arrays: one for all, or one for each.
            turns: ``(speaker, start, end)`` in seconds, or an RTTM file, in place of the diariser.
        """
        result = _run(self, audio, sample_rate, turns)
        warn(result.findings)
        return result


@public("torchiva")
class Talkers(NamedTuple):
    """What :func:`separate_talkers` gives back.

    Attributes:
        tracks: ``(talkers, samples)`` in float32, in the sorted order of the speakers' names.
        turns: Talkers who were found are called ``source_1``, ``source_2`` and so on, unless their
            voices were enrolled.
    """

    tracks: Any
    turns: list[Turn]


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
    config = Configuration(
        n_src=n_src,
        ref_mic=ref_mic,
        channels=channels,
        reverb=reverb,
        noise=noise,
        prior=prior,
        backend=backend,
        enroll=enroll,
        follow_turns=True,
        in_memory_mib=math.inf,
        aligner=None,
        diarizer=Diarizer(embedder=embedder),
        denoiser=AUTO if denoiser is None else denoiser,
    )
    result = _run(config, waveform, sample_rate, turns, is_whole=False)
    warn(map(_as_warning, result.findings))
    return Talkers(result.tracks, result.turns)


def _as_warning(finding: Finding) -> Finding:
    """Warnings are all that `separate_talkers` gives, so a change to the channels must be one."""
    advice = finding.advice.replace(KEPT, "torchiva.Pipeline gives it as the rest")
    return replace(finding, advice=advice, is_warning=True)


@torch.autocast("cpu", enabled=False)  # The checks on the host need their precision.
def _run(
    config: Configuration, audio: Any, sample_rate: Any, turns: Any, is_whole: bool = True
) -> Result:
    """Unless it ``is_whole``, it does not turn to own microphones, and loads no rest."""
    items = list(audio) if isinstance(audio, list | tuple) else [audio]
    like = items[0] if items and isinstance(items[0], Tensor) else None
    if config.device is None and like is not None:
        config = replace(config, device=like.device)
    torch.empty(0, device=device_of(config))  # Fails now, and not after diarisation.
    with as_value_error(), Scratch(config.scratch, config.in_memory_mib) as scratch:
        if items and all(isinstance(item, str | os.PathLike) for item in items):
            every, layout = _open_files(config, items, sample_rate, scratch)
        else:
            every, layout = _open_arrays(config, audio, sample_rate)
        recording = prepare(config, every, layout, scratch, _turns(turns, layout), is_whole)
        parallelism = parallelism_for(config, recording.signal)
        result = separate_recording(config, recording, scratch, parallelism, gives_rest=is_whole)

        def loaded(signal: Signal) -> Any:
            array = scratch.array(signal)
            return array if like is None else torch.from_numpy(array).to(like.device)

        rest, before = (part and loaded(part)[0] for part in (result.rest, result.rest_before))
        return replace(result, tracks=loaded(result.tracks), rest=rest, rest_before=before)


def _open_files(
    config: Configuration, names: list[Any], sample_rate: Any, scratch: Scratch
) -> tuple[list[Signal], AudioLayout]:
    if sample_rate is not None:
        raise TypeError("A file states its own rate. Leave out sample_rate.")
    cache = scratch.enter_context(closing(DecodedCache(config.scratch, config.in_memory_mib)))
    paths = tuple(map(Path, names))
    layout = read_layout(paths, config.channels, config.ref_mic, config.streams, cache)
    return open_channels(layout, scratch, cache), layout


def _open_arrays(
    config: Configuration, audio: Any, sample_rate: Any
) -> tuple[list[Signal], AudioLayout]:
    if sample_rate is None:
        raise TypeError("Give the sample_rate of a tensor or an array, or pass a path.")
    if isinstance(audio, list | tuple):
        every = as_signals(audio, sample_rate)
    else:
        every = as_signal(audio, sample_rate).split()
    chosen = select(len(every), config.channels, config.ref_mic)
    first = every[chosen[0]]
    return every, AudioLayout(first.sample_rate, first.n_samples, chosen)


def _turns(turns: Any, layout: AudioLayout) -> list[Turn] | None:
    if isinstance(turns, str | os.PathLike):
        first = layout.streams[0].paths[0] if layout.streams else Path("an array")
        table = IdTable(read_rttm(Path(turns)), Path(turns))
        turns = turns_of(table, [first.stem, first.name], is_only_one=True)
    return None if turns is None else [*map(checked_turn, turns)]
