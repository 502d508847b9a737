"""The values that options take. The command's ``--help`` loads this, so it imports no torch."""

import re
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

AUTO, OWN = "auto", "own"
BACKENDS = ("auto", "native", "cuda", "tensor", "reference")
REVERBS = ("keep", "remove", "ignore")
NOISES = ("keep", "remove")
NOISE_LIMIT_DB = 20.0
FORMATS, BITS = ("wav", "flac"), (16, 24, 32)
_LONGEST_OFFSET = 86_400

Count = int | str | tuple[int, int]


def talker_range(n_src: Any) -> tuple[int, int] | None:
    """The fewest and the most talkers that ``n_src`` allows, or None if it leaves that open."""
    if n_src is None or (isinstance(n_src, str) and n_src == AUTO):
        return None
    ends = n_src if isinstance(n_src, tuple | list) else (n_src, n_src)
    if isinstance(n_src, str) and (found := re.fullmatch(r"\s*(\d+)\s*-\s*(\d+)\s*", n_src)):
        ends = [*map(int, found.groups())]
    if not (len(ends) == 2 and all(map(_is_whole, ends)) and 1 <= ends[0] <= ends[1]):
        wanted = f"a whole number from 1 up, or {AUTO}, or a range such as 2-4"
        raise ValueError(f"`n_src` must be {wanted}, not {n_src!r}")
    return int(ends[0]), int(ends[1])


def must_be_counted(n_src: Count | None) -> bool:
    """Whether ``n_src`` asks for the talkers to be counted."""
    ends = talker_range(n_src)
    return n_src is not None and (ends is None or ends[0] < ends[1])


def noise_in_effect(noise: str | None, blind: bool, has_denoiser: bool) -> str:
    """``noise``, or its default."""
    default = "keep" if blind and not has_denoiser else "remove"
    return default if noise is None else noise


def check_blind(option: str, n_src: Count | None, has_samples: bool, has_turns: bool) -> None:
    """Blind sources, which ``option`` asked for, are nobody's in particular."""
    wishes = {"turns": has_turns, "enroll": has_samples, f"n_src={n_src}": must_be_counted(n_src)}
    for wish in filter(wishes.get, wishes):
        raise ValueError(f"`{wish}` gives tracks that follow turns; leave out `{option}`")


def check_limit(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(f"{name} must be decibels from 0 up, such as 12, not {value!r}")


def check_request(n_src: Any, ref_mic: Any, channels: Any) -> None:
    talker_range(n_src)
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


def check_inputs(streams: Any, offsets: Any) -> None:
    for name, values in (("streams", streams), ("offsets", offsets)):
        is_list = isinstance(values, Collection) and not isinstance(values, str) and len(values)
        if values is not None and not is_list:
            raise TypeError(f"`{name}` must be a list of numbers, such as [0, 2], not {values!r}")
    for stream in () if streams is None else streams:
        check_number("streams", stream, 0)
    if streams is not None and len(set(streams)) < len(streams):
        raise ValueError("`streams` must name each stream once")
    for offset in () if offsets is None else offsets:
        if not (isinstance(offset, Real) and abs(float(offset)) <= _LONGEST_OFFSET):
            raise ValueError(f"`offsets` must be seconds, up to a day either way, not {offset!r}")


def check_names(enroll: Any) -> None:
    if not isinstance(enroll, Mapping) or not all(isinstance(name, str) for name in enroll):
        raise TypeError("`enroll` must map names to samples, as in {'ann': 'ann.wav'}")
    for name in enroll:
        if not name.strip() or re.fullmatch(r"source_\d+", name.casefold()):
            raise ValueError(f"`enroll` cannot give a track the name {name!r}; choose another")


def check_number(name: str, value: Any, least: int, word: str | None = None) -> None:
    if not (value >= least if _is_whole(value) else value in (None, word)):
        wanted = f"a whole number from {least} up" + f", or {word}" * (word is not None)
        raise ValueError(f"`{name}` must be {wanted}, not {value!r}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
