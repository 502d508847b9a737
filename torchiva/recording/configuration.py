"""A pipeline's options and steps as one frozen set, and what follows from them."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from ..base.choices import (
    AUTO,
    BACKENDS,
    REVERBS,
    Count,
    check_blind,
    check_choice,
    check_inputs,
    check_names,
    check_request,
    must_be_counted,
    noise_in_effect,
)
from ..base.limits import check_frame
from ..frontend.building import FrontEnd, build_front_end
from ..frontend.denoise import Denoiser, shared_denoiser
from ..frontend.separator import check_noise
from ..frontend.treble import Treble, splits
from ..io.scratch import IN_MEMORY_MIB
from ..iva.layers import IVA, adapted
from ..iva.recipes import default_iva, refined_iva
from ..priors.placement import on_device
from .check import SpeechCheck
from .following import Follower
from .gates import Gate
from .prepare.aligner import Aligner
from .prepare.channels import ChannelCheck
from .prepare.echo_canceller import EchoCanceller
from .prepare.tones import ToneFinder
from .segments import Segmenter
from .stitching import Stitcher
from .talkers.diarization import Diarizer

_ONLY_SUBCLASSES = {"segmenter": Segmenter, "treble": Treble, "stitcher": Stitcher}


@dataclass(frozen=True, kw_only=True, eq=False)
class Configuration:
    """The arguments of :class:`~torchiva.Pipeline`, which documents them."""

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
    blind: bool = False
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

    def __post_init__(self) -> None:
        _check_options(self)
        _check_steps(self)


def _check_options(config: Configuration) -> None:
    check_request(config.n_src, config.ref_mic, config.channels)
    check_inputs(config.streams, config.offsets)
    check_frame(config.n_fft, config.hop_length)
    check_choice("reverb", config.reverb or "keep", REVERBS)
    check_noise(noise_of(config, False), None if config.denoiser == AUTO else config.denoiser)
    check_choice("backend", config.backend, BACKENDS)
    if not isinstance(config.iva, IVA | None):
        raise TypeError(f"iva must be a layer such as torchiva.FasterIVA(), not {config.iva!r}.")
    if config.iva is not None and (config.iva.n_src is not None or config.iva.ref_mic != 0):
        raise ValueError("Give n_src and ref_mic to the Pipeline, and not to its iva.")
    if config.enroll is not None:
        check_names(config.enroll)
    if config.blind and config.follow_turns:
        raise ValueError("Blind sources follow no turns. Leave out blind or follow_turns.")
    if option := _blind_option(config):
        check_blind(option, config.n_src, bool(config.enroll), has_turns=False)
    if config.scratch is not None and not os.path.isdir(config.scratch):
        raise ValueError(f"scratch={os.fspath(config.scratch)!r} is not a folder. Make it first.")


def _check_steps(config: Configuration) -> None:
    names = [field.name for field in fields(Configuration)]
    for name in names[names.index("aligner") :]:
        step = getattr(config, name)
        if name in _ONLY_SUBCLASSES and not isinstance(step, _ONLY_SUBCLASSES[name] | None):
            raise TypeError(f"To replace the {name}, subclass the default one.")
        is_auto = step == AUTO == getattr(Configuration, name)
        if isinstance(step, type) or not (step is None or is_auto or callable(step)):
            raise TypeError(f"{name} must be None or a step to call, not {step!r}.")


def _blind_option(config: Configuration) -> str | None:
    """The one by which blind sources were asked for."""
    return "blind" if config.blind else "follow_turns" if config.follow_turns is False else None


def is_blind(config: Configuration, has_turns: bool) -> bool:
    """Whether to give linear sources, and not talkers. It refuses turns that would go unused."""
    if option := _blind_option(config):
        check_blind(option, config.n_src, bool(config.enroll), has_turns)
        return True
    if has_turns and (config.n_src not in (None, AUTO) or config.enroll):
        extra = "enroll" if config.enroll else "n_src"
        raise ValueError(f"The turns already say who talks. Leave out {extra}.")
    if has_turns or config.diarizer is not None:
        return False
    if config.enroll or config.follow_turns or must_be_counted(config.n_src):
        raise ValueError("Without a diarizer, give the turns, or n_src up to the channels.")
    return True


def is_told_nothing(config: Configuration) -> bool:
    """Whether nothing in the options says that there are talkers."""
    is_told = config.n_src is not None or config.enroll or config.follow_turns
    return not is_told and isinstance(config.diarizer, Diarizer)


def device_of(config: Configuration) -> torch.device:
    return torch.device("cpu" if config.device is None else config.device)


def diarizer_of(config: Configuration) -> Callable[..., Any] | None:
    """Ours follows the pipeline to its GPU, unless it has a device of its own."""
    diarizer, device = config.diarizer, device_of(config)
    if type(diarizer) is Diarizer and diarizer.device is None and device.type != "cpu":
        return replace(diarizer, device=device)
    return diarizer


def reverb_of(config: Configuration) -> str:
    return config.reverb or ("keep" if config.iva is None else "ignore")


def noise_of(config: Configuration, blind: bool) -> str:
    return noise_in_effect(config.noise, blind, config.denoiser not in (AUTO, None))


def denoiser_of(config: Configuration, blind: bool) -> Denoiser | None:
    """None if the noise is kept. One that is switched off still picks the talkers' outputs."""
    if noise_of(config, blind) == "keep":
        return None
    denoiser = shared_denoiser() if config.denoiser == AUTO else config.denoiser or Denoiser(0)
    return on_device(denoiser, device_of(config))


def layer_of(
    config: Configuration,
    n_src: int | None,
    ref_mic: int | str,
    recipe: Callable[..., IVA] = default_iva,
) -> IVA:
    if config.iva is None:
        return recipe(n_src=n_src, prior=config.prior, ref_mic=ref_mic, backend=config.backend)
    layer = config.iva if config.prior is None else refined_iva(config.iva, config.prior)
    backend = None if config.backend == AUTO else config.backend
    return adapted(layer, n_src=n_src, ref_mic=ref_mic, backend=backend)


def treble_of(config: Configuration, sample_rate: float, seconds: float) -> Treble | None:
    """None for a recording that is separated in one band. A layer of the user's gets all bins."""
    treble = config.treble if config.iva is None else None
    return treble if treble is not None and splits(treble, sample_rate, seconds) else None


def front_end_of(config: Configuration, sample_rate: float, iva: IVA, **more: Any) -> FrontEnd:
    """``more`` are further arguments of :func:`build_front_end`."""
    options = {
        "reverb": reverb_of(config),
        "n_fft": config.n_fft,
        "hop_length": config.hop_length,
        "dereverberation": config.dereverberation,
        "postfilter": config.postfilter,
    }
    return build_front_end(sample_rate, iva, device_of(config), **(options | more))
