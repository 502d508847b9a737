"""What a run is asked to do: its recordings and options, and the error for unusable ones.

It does not import torch, because ``--help`` loads it.
"""

import os
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from ..base.choices import (
    AUTO,
    BACKENDS,
    BITS,
    FORMATS,
    NOISE_LIMIT_DB,
    NOISES,
    REVERBS,
    Count,
    check_blind,
    check_choice,
    check_inputs,
    check_limit,
    check_names,
    check_number,
    check_request,
    talker_range,
)
from ..base.errors import InputError, shown
from ..base.limits import MEMORY_MIB, MOST_ITERATIONS, RATES, check_frame
from ..io.rttm import plain_names

DEFAULT_METHOD = "default"
SPEECH_PRIOR = "speech"
# Each method's layer and its arguments.
METHODS: dict[str, tuple[str, dict[str, str]]] = {
    "fasteriva": ("FasterIVA", {}),
    "fasteriva-pairwise": ("FasterIVA", {"update": "pairwise"}),
    "fastiva": ("FastIVA", {}),
    "auxiva": ("AuxIVA", {}),
    "auxiva-ip2": ("AuxIVA", {"update": "ip2"}),
    "hybrid": ("HybridIVA", {}),
}


# Settings that a manifest holds only where they are given, so that earlier ones still match.
OCCASIONAL = (
    "streams", "align", "offsets", "format", "bits", "rate", "name_tracks", "split_turns", "blind",
)  # fmt: skip

Span = tuple[float, float]
_ROUNDING_SECONDS = 1e-3


class Utterance(NamedTuple):
    """A turn that the user gave. ``fields`` are its id, its text and the like, to pass on.

    It ``is_spare`` if it is a piece of one that another cut holds whole, and so needs no file.
    """

    speaker: str
    start: float
    end: float
    fields: dict[str, Any]
    is_spare: bool = False


def within(
    utterances: list[Utterance], span: Span | None, others: Sequence[Span] = ()
) -> list[Utterance]:
    """Their parts in ``span``, timed from its start. ``others`` are the recording's other cuts."""
    if span is None:
        return utterances
    parts = []
    for one in utterances:
        if one.start < span[1] and one.end > span[0]:
            start, end = (
                round(x - span[0], 8) for x in (max(one.start, span[0]), min(one.end, span[1]))
            )
            is_spare = not _holds(span, one) and any(_holds(other, one) for other in others)
            parts.append(Utterance(one.speaker, start, end, one.fields, is_spare))
    return parts


def _holds(span: Span, one: Utterance) -> bool:
    return span[0] - _ROUNDING_SECONDS < one.start and one.end < span[1] + _ROUNDING_SECONDS


@dataclass(frozen=True)
class Recording:
    """One multi-channel file, or one file per microphone, each with its continuations.

    ``paths`` are absolute. ``name`` is the relative path that its results would like to have.
    ``refusal`` says why the files cannot be taken for one recording.

    The rest come from a corpus's list, the file ``listed_in``. ``id`` is as that spells it. A cut
    has the id of the recording that it is ``cut_from``, and a ``span`` in seconds if it is a part.
    The ``utterances`` are timed from the span's start, and ``around`` has the whole recording's.
    """

    paths: tuple[Path, ...]
    name: Path
    refusal: str | None = None
    channels: tuple[int, ...] | None = None
    utterances: list[Utterance] = field(default_factory=list, compare=False)
    id: str | None = None
    span: Span | None = None
    cut_from: str | None = None
    around: list[Utterance] = field(default_factory=list, compare=False)
    listed_in: Path | None = field(default=None, compare=False)

    @property
    def inputs(self) -> list[str]:
        return [stored(path) for path in self.paths]

    def __str__(self) -> str:
        others = f" (+{len(self.paths) - 1} more)" if len(self.paths) > 1 else ""
        is_implied = self.refusal or self.id in (None, self.paths[0].stem)
        return shown(self.paths[0]) + ("" if is_implied else f"#{self.id}") + others


def stored(path: Path | str) -> str:
    """A path as manifests and reports give it: the same in every locale."""
    return os.fsencode(path).decode("utf-8", "surrogateescape")


def spelled_locally(text: str) -> str:
    """The reverse of `stored`."""
    return os.fsdecode(text.encode(errors="surrogateescape"))


@dataclass(frozen=True)
class Settings:
    """The options that decide what the results sound like. A change makes earlier results stale."""

    method: str = DEFAULT_METHOD
    n_iter: int | None = None
    n_src: Count | None = None
    ref_mic: int | str | None = None
    channels: tuple[int, ...] | None = None
    n_fft: int | None = None
    hop_length: int | None = None
    prior: str | None = None
    reverb: str | None = None
    turns: Path | None = None
    noise: str | None = None
    noise_limit: float | None = None
    denoiser: str | None = None
    enroll: tuple[tuple[str, str], ...] = ()
    """Names, each with the path of a sample."""
    streams: tuple[int, ...] | None = None
    align: bool = True
    offsets: tuple[float, ...] | None = None
    format: str = "wav"
    bits: int | None = None
    rate: int | None = None
    name_tracks: bool = False
    split_turns: bool = False
    blind: bool = False

    def check(self) -> None:
        """Raises a `ValueError` for settings that no recording could be separated with."""
        check_request(self.n_src, self.ref_mic, self.channels)
        for name in ("n_iter", "n_fft", "hop_length"):
            check_number(name, getattr(self, name), 1)
        check_frame(self.n_fft, self.hop_length)
        if (self.n_iter or 0) > MOST_ITERATIONS:
            raise ValueError(f"`n_iter={self.n_iter}` is over the limit of {MOST_ITERATIONS}")
        check_inputs(self.streams, self.offsets)
        if self.offsets is not None and not self.align:
            raise ValueError(
                "`offsets` already takes the place of the search; leave out `align=False`"
            )
        self._check_encoding()
        check_choice("`method`", self.method, (DEFAULT_METHOD, *METHODS))
        check_choice("`reverb`", self.reverb or "keep", REVERBS)
        if self.n_iter is not None and self.method == DEFAULT_METHOD:
            raise ValueError("`n_iter` needs a `method`: the default recipe sets its own")
        if self.turns is not None and self.n_src not in (None, AUTO):
            raise ValueError("`turns` already says who talks; leave out `n_src`")
        if self.turns is not None and self.enroll:
            raise ValueError("`turns` already names the talkers; leave out `enroll`")
        if self.blind:
            check_blind("blind", self.n_src, bool(self.enroll), self.turns is not None)
        check_names(dict(self.enroll))
        for name, path in self.enroll:
            if sum(name == other for other, _ in self.enroll) > 1:
                raise ValueError(f"`enroll` has {name} twice; join the samples in one file")
            if not os.path.isfile(path):
                raise ValueError(f"`enroll` names {path} for {name}, which is not a file")
        check_prior_name("`prior`", self.prior)
        check_choice("`noise`", "keep" if self.noise is None else self.noise, NOISES)
        if self.noise_limit is not None:
            check_limit("`noise_limit`", self.noise_limit)
        if self.noise == "keep" and self.has_denoiser:
            raise ValueError(
                '`noise="keep"` runs no denoiser; leave out `noise_limit` and `denoiser`'
            )
        if self.denoiser is not None and not os.path.isfile(self.denoiser):
            raise ValueError(f"`denoiser` {self.denoiser} is not a file")

    def _check_encoding(self) -> None:
        check_choice("`format`", self.format, FORMATS)
        allowed = BITS[: 2 if self.format == "flac" else None]
        if self.bits not in (None, *allowed):
            wanted = " or ".join(map(str, allowed))
            raise ValueError(f"`bits` must be {wanted} for {self.format}, not {self.bits!r}")
        check_number("rate", self.rate, RATES[0])
        if (self.rate or 0) > RATES[1]:
            raise ValueError(f"`rate={self.rate}` is over the limit of {RATES[1]} Hz")

    @property
    def encoding(self) -> tuple[str, int]:
        return self.format, self.bits or (24 if self.format == "flac" else 32)

    @property
    def takes_listed_turns(self) -> bool:
        """Whether a corpus's segments say who talks, since nothing else does."""
        return self.n_src is None and self.turns is None and not (self.enroll or self.blind)

    @property
    def has_denoiser(self) -> bool:
        return self.noise_limit is not None or self.denoiser is not None

    @property
    def samples(self) -> dict[str, str]:
        """``enroll``, with names that can be those of files."""
        names = plain_names(sorted(dict(self.enroll)))
        return {names[name]: path for name, path in self.enroll}

    @property
    def reverb_in_effect(self) -> str:
        return self.reverb or ("keep" if self.method == DEFAULT_METHOD else "ignore")

    def as_json(self) -> dict[str, Any]:
        """A model's file counts by its content: training it further changes the results."""
        values = asdict(self) | {"reverb": self.reverb_in_effect}
        del values["turns"]  # Each recording has its own.
        values["bits"] = None if self.encoding[1] == 32 else self.encoding[1]
        for name in OCCASIONAL:
            if (value := values.pop(name)) != getattr(Settings, name):
                values[name] = list(value) if isinstance(value, tuple) else value
        if values.pop("enroll"):
            values["enroll"] = {name: f"crc32:{checksum(Path(x))}" for name, x in self.enroll}
        if not isinstance(self.n_src, int) and (ends := talker_range(self.n_src)):
            values["n_src"] = "{}-{}".format(*ends)
        if self.turns is not None or (self.enroll and self.n_src == AUTO):
            values["n_src"] = None
        if self.channels is not None:
            values["channels"] = list(self.channels)
        if self.ref_mic is None:
            values["ref_mic"] = self.channels[0] if self.channels else 0
        if self.prior is not None and self.prior != SPEECH_PRIOR:
            values["prior"] = f"crc32:{checksum(Path(self.prior))}"
        if self.denoiser is not None:
            values["denoiser"] = f"crc32:{checksum(Path(self.denoiser))}"
        if self.noise_limit is not None:  # JSON has no infinity, and 1000 dB is as good.
            limit = min(float(self.noise_limit), 1000.0)
            values["noise_limit"] = None if limit == NOISE_LIMIT_DB else limit
        return values


@dataclass(frozen=True)
class Options:
    """The options that may change between runs of one job. ``memory`` is in MiB."""

    backend: str = "auto"
    device: str = "cpu"
    memory: int = MEMORY_MIB
    overwrite: bool = False
    plot: bool = False
    rest: bool = False

    def check(self) -> None:
        check_choice("`backend`", self.backend, BACKENDS)
        check_number("memory", self.memory, 1)
        if self.plot and find_spec("matplotlib") is None:
            raise InputError("`plot` needs matplotlib: pip install matplotlib")


def check_prior_name(option: str, name: str | None) -> None:
    if name is not None and name != SPEECH_PRIOR and not os.path.isfile(name):
        raise ValueError(f"{option} {name} is neither '{SPEECH_PRIOR}' nor a file")


def checksum(path: Path) -> str:
    value = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            value = zlib.crc32(block, value)
    return f"{value:08x}"
