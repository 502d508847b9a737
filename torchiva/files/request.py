"""What a run is asked to do: its recordings and options, and the error for unusable ones.

It imports only the standard library, because ``--help`` loads it.
"""

import os
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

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


class InputError(Exception):
    """Something a user gave us cannot be used. The message is one line: cause, then remedy."""


@dataclass(frozen=True)
class Recording:
    """One multi-channel file, or one file per microphone.

    ``paths`` are absolute. ``name`` is the relative path that its results would like to have.
    """

    paths: tuple[Path, ...]
    name: Path

    @property
    def inputs(self) -> list[str]:
        return [stored(path) for path in self.paths]

    def __str__(self) -> str:
        others = f" (+{len(self.paths) - 1} more)" if len(self.paths) > 1 else ""
        return shown(self.paths[0]) + others


def stored(path: Path | str) -> str:
    """A path as manifests and reports give it: the same in every locale."""
    return os.fsencode(path).decode("utf-8", "surrogateescape")


def shown(path: Path) -> str:
    """A path as messages give it: relative to the working folder if it lies below."""
    here = Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)


@dataclass(frozen=True)
class Settings:
    """The options that decide what the results sound like. A change makes earlier results stale."""

    method: str = DEFAULT_METHOD
    n_iter: int | None = None
    n_src: int | None = None
    ref_mic: int | None = None
    channels: tuple[int, ...] | None = None
    n_fft: int | None = None
    hop_length: int | None = None
    prior: str | None = None
    reverb: str | None = None

    @property
    def reverb_in_effect(self) -> str:
        return self.reverb or ("keep" if self.method == DEFAULT_METHOD else "ignore")

    def as_json(self) -> dict[str, Any]:
        """A prior's file counts by its content: training it further changes the results."""
        values = asdict(self) | {"reverb": self.reverb_in_effect}
        if self.channels is not None:
            values["channels"] = list(self.channels)
        if self.ref_mic is None:
            values["ref_mic"] = self.channels[0] if self.channels else 0
        if self.prior is not None and self.prior != SPEECH_PRIOR:
            values["prior"] = f"crc32:{checksum(Path(self.prior))}"
        return values


@dataclass(frozen=True)
class Options:
    """The options that may change between runs of one job. ``memory`` is in MiB."""

    backend: str = "auto"
    device: str = "cpu"
    memory: int = 1024
    overwrite: bool = False
    plot: bool = False


def checksum(path: Path) -> str:
    value = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            value = zlib.crc32(block, value)
    return f"{value:08x}"
