"""A recording's manifest: a hidden file that lists its results, and says what they were made from.

It arrives with them, so it decides what a later run has left to do, and what it may replace.
"""

import functools
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..base.errors import InputError, shown
from ..io.rttm import distinct_names
from ..migrations import manifest_values
from .request import Recording, checksum, stored

MANIFEST = ".torchiva.json"
PLOT = "plot.png"
TURNS = "turns.rttm"
TURN_FOLDER, CUTS = "turns", "cuts.jsonl"
RESTS = "rest", "rest_before"
MANIFEST_VERSION = 6


@dataclass(frozen=True)
class Manifest:
    """The keys of the stored JSON.

    Version 1 ends at ``version``, 2 at ``speakers``, 3 at ``rest`` and 4 at ``turn_files``.
    Version 5 has the others, but for ``rest_before`` and the setting ``blind``.
    From 6 on, blind sources come only with ``blind`` in the settings, or where nobody speaks.
    ``warnings`` and ``notes`` sum up the ``findings`` in the command's words.
    """

    inputs: list[str]
    fingerprints: list[dict[str, Any]]
    settings: dict[str, Any]
    n_src: int
    sample_rate: int
    n_samples: int
    warnings: list[str]
    version: int = MANIFEST_VERSION
    notes: list[str] = field(default_factory=list)
    speakers: list[str] | None = None
    """The tracks' names, if they follow turns."""
    findings: list[dict[str, Any]] = field(default_factory=list)
    rest: bool = False
    names: list[str] | None = None
    """Those of blind sources, if they are named after their inputs."""
    format: str = "wav"
    turn_files: list[str] | None = None
    plot: bool = False
    gain: float = 1.0
    """By which all files were turned down."""
    id: str | None = None
    """The recording's, in a corpus's list."""
    supervisions: str | None = None
    """The checksum of those that were written to the cuts."""
    rest_before: bool = False

    @property
    def tracks(self) -> list[str]:
        return self.speakers or self.names or [f"source_{k + 1}" for k in range(self.n_src)]

    @property
    def sources(self) -> list[str]:
        return [f"{name}.{self.format}" for name in self.tracks]

    @property
    def rest_files(self) -> dict[str, str]:
        """Those that there are, by their field. A speaker may have taken the plain name."""
        parts = [part for part in RESTS if getattr(self, part)]
        names = (distinct_names([*self.tracks, part])[-1] for part in parts)
        return {part: f"{name}.{self.format}" for part, name in zip(parts, names, strict=True)}

    @property
    def files(self) -> list[str]:
        turns = [] if self.turn_files is None else [CUTS, *self.turn_files]
        extras = [TURNS] * (self.speakers is not None) + [*self.rest_files.values()]
        return self.sources + extras + turns + [PLOT] * self.plot

    def is_for(self, recording: Recording) -> bool:
        """Whether the results were made from the same audio, wherever it lay at the time."""
        return len(self.inputs) == len(recording.paths) and all(
            map(_matches, recording.paths, self.inputs, self.fingerprints)
        )

    def may_have_id(self, name: str | None) -> bool:
        """A file that is named directly has none, and earlier releases noted none."""
        return None in (name, self.id) or name == self.id

    def is_like(self, other: "Manifest") -> bool:
        """Whether both were made from the same audio with the same settings."""
        ours, theirs = ([part["crc32"] for part in one.fingerprints] for one in (self, other))
        return (ours, self.settings, self.sources) == (theirs, other.settings, other.sources)

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()


def read_manifest(folder: Path) -> Manifest | None:
    """None if there is none, or if it is damaged: the results then count as somebody else's."""
    try:
        values = json.loads((folder / MANIFEST).read_bytes())
        if values["version"] > MANIFEST_VERSION:
            raise too_new(folder)
        return Manifest(**manifest_values(values, folder / PLOT))
    except (OSError, ValueError, TypeError, KeyError):
        return None


def too_new(path: Path) -> InputError:
    return InputError(f"a newer torchiva wrote {shown(path)}; upgrade, or choose another `output`")


def fingerprint(path: Path) -> dict[str, Any]:
    """What identifies an input in a later run, even after it was copied or moved."""
    status = path.stat()
    crc32 = _checksum_as_of(path, status.st_size, status.st_ctime_ns)
    return {"bytes": status.st_size, "mtime_ns": status.st_mtime_ns, "crc32": crc32}


@functools.lru_cache(maxsize=2**16)
def _checksum_as_of(path: Path, size: int, changed: int) -> str:
    """A file with a thousand cuts is read once."""
    return checksum(path)


def _matches(path: Path, earlier_path: str, earlier: dict[str, Any]) -> bool:
    """Whether ``path`` holds what was fingerprinted. An untouched file is not read again."""
    status = path.stat()
    if status.st_size != earlier["bytes"]:
        return False
    untouched = stored(path) == earlier_path and status.st_mtime_ns == earlier["mtime_ns"]
    return untouched or fingerprint(path)["crc32"] == earlier["crc32"]
