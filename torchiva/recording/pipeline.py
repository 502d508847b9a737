"""The pipeline: its options and steps, and the layers that they describe."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..base.choices import (
    AUTO,
    BACKENDS,
    OWN,
    REVERBS,
    Count,
    asks_for_turns,
    check_choice,
    check_inputs,
    check_names,
    check_request,
    noise_in_effect,
)
from ..base.errors import as_value_error
from ..base.limits import check_frame
from ..frontend.denoise import Denoiser, shared_denoiser
from ..frontend.separator import Separator, check_noise
from ..frontend.treble import Treble
from ..io.cache import DecodedCache
from ..io.ids import IdTable, turns_of
from ..io.reading import AudioLayout, open_channels, read_layout, select
from ..io.rttm import read_rttm
from ..io.scratch import IN_MEMORY_MIB, Scratch
from ..io.signal import Signal
from ..iva.layers import IVA
from ..iva.recipes import default_iva, refined_iva
from ..priors.placement import on_device
from .check import SpeechCheck
from .driver import Driver
from .findings import warn
from .following import Follower
from .gates import Gate
from .preparation import prepare
from .prepare.aligner import Aligner
from .prepare.alignment import as_signals
from .prepare.channels import ChannelCheck, as_signal
from .prepare.echo_canceller import EchoCanceller
from .prepare.tones import ToneFinder
from .result import Result
from .segments import Segmenter
from .stitching import Stitcher
from .talkers.diarization import Diarizer
from .talkers.turns import checked_turn
from .talkers.voices import Embedder
from .threads import BYTES_PER_SAMPLE, threads_for

_DEVICE_BATCH = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Pipeline:
    """All that the command does for one recording, of any length, in bounded memory.

    The arguments from ``aligner`` on are its steps, in order. Each takes a configured object from
    :mod:`torchiva.steps`, a subclass's, or None to switch it off. All but ``segmenter``,
    ``treble``, ``denoiser`` and ``stitcher`` may also be functions that are called in the same way.

    Args:
        n_src: The number of talkers, ``"auto"`` to find it, or a range such as ``(2, 4)`` or
            ``"2-4"`` to find it within. None is one track for each channel.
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
        noise: As for :class:`Separator`. None is ``"remove"`` for tracks that follow turns or with
            a ``denoiser`` of your own, and otherwise ``"keep"``.
        prior: A source model, such as ``priors.speech()``, for a last stage.
        iva: The layer that separates. None is the default recipe.
        n_fft: With ``hop_length`` and ``backend``, as for :class:`Separator`.
        device: Where to separate. None is a tensor's own device, or else the CPU.
        follow_turns: Whether a track is silent outside its talker's turns. None is true with
            turns, a diariser of your own, ``enroll``, or an ``n_src`` that is no number up to
            that of the channels.
        name_tracks: Name each track at a talker's own microphone after that channel's file, or as
            the file names it.
        rest: Also give what no track holds.
        scratch: The folder for audio of more than ``in_memory_mib``. None is the temporary one.

    Example:
        >>> result = Pipeline(n_src="auto")("torchiva-demo/meeting.wav")
        >>> result.speakers, result.findings
        (['source_1', 'source_2', 'source_3'], [])
    """

    n_src: Count | None = None
    enroll: Mapping[str, Any] | None = None
    ref_mic: int | str | None = None
    channels: Sequence[int] | None = None
    streams: Sequence[int] | None = None
    offsets: Sequence[float] | None = None
    reverb: str | None = None
    noise: str | None = None
    prior: Callable[..., Tensor] | None = None
    iva: IVA | None = None
    n_fft: int | None = None
    hop_length: int | None = None
    backend: str = "auto"
    device: torch.device | str | None = None
    follow_turns: bool | None = None
    name_tracks: bool = False
    rest: bool = False
    scratch: str | os.PathLike[str] | None = None
    in_memory_mib: float = IN_MEMORY_MIB

    aligner: Callable[..., Any] | None = Aligner()
    channel_check: Callable[..., Any] | None = ChannelCheck()
    echo_canceller: Callable[..., Any] | None = EchoCanceller()
    tone_finder: Callable[..., Any] | None = ToneFinder()
    diarizer: Callable[..., Any] | None = Diarizer()
    segmenter: Segmenter | None = Segmenter()
    treble: Treble | None = Treble()
    dereverberation: Any = AUTO
    postfilter: Any = AUTO
    gate: Callable[..., Any] | None = Gate()
    denoiser: Any = AUTO
    follower: Callable[..., Any] | None = Follower()
    stitcher: Stitcher | None = Stitcher()
    check: Callable[..., Any] | None = SpeechCheck()

    _chooses_own: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_request(self.n_src, self.ref_mic, self.channels)
        check_inputs(self.streams, self.offsets)
        check_frame(self.n_fft, self.hop_length)
        check_choice("reverb", self.reverb or "keep", REVERBS)
        check_noise(self._noise(True), None if self.denoiser == AUTO else self.denoiser)
        check_choice("backend", self.backend, BACKENDS)
        if not isinstance(self.iva, IVA | None):
            raise TypeError(f"iva must be a layer such as torchiva.FasterIVA(), not {self.iva!r}.")
        if self.iva is not None and (self.iva.n_src is not None or self.iva.ref_mic != 0):
            raise ValueError("Give n_src and ref_mic to the Pipeline, and not to its iva.")
        if self.enroll is not None:
            check_names(self.enroll)
        if self.follow_turns is False and (self.enroll or asks_for_turns(self.n_src, sys.maxsize)):
            cause = "enroll" if self.enroll else f"n_src={self.n_src!r}".replace("'", '"')
            raise ValueError(f"{cause} gives tracks that follow turns. Leave out follow_turns.")
        if self.scratch is not None and not os.path.isdir(self.scratch):
            raise ValueError(f"scratch={os.fspath(self.scratch)!r} is not a folder. Make it first.")
        for name, kind in (("segmenter", Segmenter), ("treble", Treble), ("stitcher", Stitcher)):
            if not isinstance(getattr(self, name), kind | None):
                raise TypeError(f"To replace the {name}, subclass the default one.")
        names = [*vars(self)]
        for name in names[names.index("aligner") :]:
            step = getattr(self, name)
            is_auto = step == AUTO == getattr(Pipeline, name)
            if isinstance(step, type) or not (step is None or is_auto or callable(step)):
                raise TypeError(f"{name} must be None or a step to call, not {step!r}.")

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
        result = self._run(audio, sample_rate, turns)
        warn(result.findings)
        return result

    def _run(self, audio: Any, sample_rate: Any, turns: Any) -> Result:
        items = list(audio) if isinstance(audio, list | tuple) else [audio]
        like = items[0] if items and isinstance(items[0], Tensor) else None
        pipeline = self if self.device or like is None else replace(self, device=like.device)
        torch.empty(0, device=pipeline.device)  # Fails now, and not after diarisation.
        with as_value_error(), Scratch(self.scratch, self.in_memory_mib) as scratch:
            if items and all(isinstance(item, str | os.PathLike) for item in items):
                if sample_rate is not None:
                    raise TypeError("A file states its own rate. Leave out sample_rate.")
                paths = tuple(map(Path, items))
                cache = scratch.enter_context(
                    closing(DecodedCache(self.scratch, self.in_memory_mib))
                )
                layout = read_layout(paths, self.channels, self.ref_mic, self.streams, cache)
                every = open_channels(layout, scratch, cache)
            elif sample_rate is None:
                raise TypeError("Give the sample_rate of a tensor or an array, or pass a path.")
            else:
                rate, is_list = sample_rate, isinstance(audio, list | tuple)
                every = as_signals(audio, rate) if is_list else as_signal(audio, rate).split()
                chosen = select(len(every), self.channels, self.ref_mic)
                layout = AudioLayout(
                    every[chosen[0]].sample_rate, every[chosen[0]].n_samples, chosen
                )
            if isinstance(turns, str | os.PathLike):
                first = layout.streams[0].paths[0] if layout.streams else Path("an array")
                table = IdTable(read_rttm(Path(turns)), Path(turns))
                turns = turns_of(table, [first.stem, first.name], is_only_one=True)
            given = None if turns is None else [*map(checked_turn, turns)]
            recording = prepare(pipeline, every, layout, scratch, given)
            result = Driver(pipeline, recording, *pipeline._parallelism(recording.signal)).run(
                scratch
            )

            def loaded(signal: Any) -> Any:
                array = scratch.array(signal)
                return array if like is None else torch.from_numpy(array).to(like.device)

            rest = None if result.rest is None else loaded(result.rest)[0]
            return replace(result, tracks=loaded(result.tracks), rest=rest)

    def _parallelism(self, signal: Signal) -> tuple[int, int]:
        """How many segments to separate in a batch, and on how many threads."""
        if torch.device(self.device or "cpu").type != "cpu":
            return _DEVICE_BATCH, 1
        # Nothing says that a user's step, layer or prior may be called from two threads at once.
        parts = [*vars(self).values(), *(stage.prior for stage in getattr(self.iva, "stages", ()))]
        homes = (type(part).__module__.partition(".")[0] for part in parts if callable(part))
        if any(home != "torchiva" for home in homes):
            return 1, 1
        segmenter, count = self.segmenter or Segmenter(), signal.n_channels
        held = segmenter._samples_held(count, signal.sample_rate, True)
        return 1, threads_for(BYTES_PER_SAMPLE * count * held)

    def _follows_turns(self, n_channels: int, has_turns: bool) -> bool:
        if self.follow_turns is not None:
            return self.follow_turns
        is_theirs = not isinstance(self.diarizer, Diarizer | None)
        return has_turns or is_theirs or bool(self.enroll) or asks_for_turns(self.n_src, n_channels)

    @property
    def _embedders(self) -> list[Embedder]:
        return (self.diarizer if isinstance(self.diarizer, Diarizer) else Diarizer())._embedders

    def _layer(self, n_src: int | None, ref_mic: int | str) -> IVA:
        options: dict[str, Any] = {"n_src": n_src, "ref_mic": ref_mic, "backend": self.backend}
        if self.iva is None:
            layer = default_iva(prior=self.prior, **options)
        else:
            layer = copy(self.iva) if self.prior is None else refined_iva(self.iva, self.prior)
            options["backend"] = layer.backend if self.backend == AUTO else self.backend
            vars(layer).update(options)
        return on_device(layer, torch.device(self.device or "cpu"))

    @property
    def _reverb(self) -> str:
        return self.reverb or ("keep" if self.iva is None else "ignore")

    def _noise(self, follows_turns: bool) -> str:
        return noise_in_effect(self.noise, follows_turns, self.denoiser not in (AUTO, None))

    def _denoiser(self, follows_turns: bool) -> Denoiser | None:
        """None if the noise is kept. One that is switched off still picks the talkers' outputs."""
        if self._noise(follows_turns) == "keep":
            return None
        denoiser = shared_denoiser() if self.denoiser == AUTO else self.denoiser or Denoiser(0)
        return on_device(denoiser, torch.device(self.device or "cpu"))

    def _treble(
        self, rate: float, seconds: float, ref_mic: int | str, denoiser: Denoiser | None
    ) -> Treble | None:
        """None where all bins are separated together: the treble would lack a step, or a wish."""
        is_plain = self.iva is None and self.n_fft is None and self.hop_length is None
        is_linear = ref_mic != OWN and denoiser is None and self._reverb != "remove"
        is_split = self.treble is not None and self.treble._serves(rate, seconds)
        return self.treble if is_plain and is_linear and is_split else None

    def _separator(
        self,
        rate: float,
        n_mics: int,
        iva: IVA,
        reverb: str,
        denoiser: Denoiser | None = None,
        n_fft: int | None = None,
        has_turns: bool = False,
    ) -> Separator:
        options: dict[str, Any] = {"n_fft": self.n_fft or n_fft, "hop_length": self.hop_length}
        options |= {} if denoiser is None else {"noise": "remove", "denoiser": denoiser}
        separator = Separator(rate, iva, reverb=reverb, **options)
        # A conversation that is not denoised gets the best linear result.
        is_linear = self._noise(True) == "keep" or self.denoiser is None
        if self._reverb == "keep" and not (has_turns and is_linear):
            separator._skip_refits(n_mics, has_turns)
        for name, off in (("dereverberation", lambda *_: None), ("postfilter", _unfiltered)):
            if (step := getattr(self, name)) != AUTO:
                vars(separator)[f"_{name}"] = off if step is None else step
        return separator


def _unfiltered(
    dry: Tensor, samples: Any, rate: float, echo: Tensor | None, *_: Any, **__: Any
) -> Tensor:
    return dry if echo is None else dry + echo / dry.shape[-2]
