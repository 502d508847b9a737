"""The values that options take. The command's ``--help`` loads this, so it imports no torch."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

AUTO, OWN = "auto", "own"
BACKENDS = ("auto", "native", "cuda", "tensor", "reference")
REVERBS = ("keep", "remove", "ignore")
NOISES = ("keep", "remove")
NOISE_LIMIT_DB = 20.0


def asks_for_turns(n_src: int | str | None, n_channels: int) -> bool:
    """Whether ``n_src`` asks for a track for each talker, which follows their turns."""
    return n_src is not None and (n_src == AUTO or int(n_src) > n_channels)


def noise_in_effect(noise: str | None, follows_turns: bool, has_denoiser: bool) -> str:
    """``noise``, or its default."""
    return ("remove" if follows_turns or has_denoiser else "keep") if noise is None else noise


def check_limit(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(f"{name} must be decibels from 0 up, such as 12, not {value!r}")


def check_request(n_src: Any, ref_mic: Any, channels: Any) -> None:
    check_number("n_src", n_src, 1, AUTO)
    check_number("ref_mic", ref_mic, 0, OWN)
    if channels is None:
        return
    if isinstance(channels, str) or not isinstance(channels, Collection):
        raise TypeError(f"`channels` must be a list of numbers, such as [0, 1], not {channels!r}")
    for channel in channels:
        check_number("channels", channel, 0)
    if len(set(channels)) < max(2, len(channels)):
        raise ValueError("`channels` must name two or more channels, each once")
    if ref_mic not in (None, OWN, *channels):
        raise ValueError(f"`ref_mic={ref_mic}` is not among `channels`")


def check_number(name: str, value: Any, least: int, word: str | None = None) -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (value >= least if is_whole else value in (None, word)):
        wanted = f"a whole number from {least} up" + f", or {word}" * (word is not None)
        raise ValueError(f"`{name}` must be {wanted}, not {value!r}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
