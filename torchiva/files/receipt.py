"""The hidden file beside a recording's results that says what they were made from.

It arrives with the results, so it, and not the report, decides what a later run has left to do.
"""

import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from . import fingerprint
from .recording import InputError, Recording, shown

RECEIPT = ".torchiva.json"
PLOT = "plot.png"
VERSION = 1


def source_name(index: int) -> str:
    return f"source_{index + 1}.wav"


def is_result(name: str) -> bool:
    """Whether a file has a name that we give to results."""
    return name == PLOT or re.fullmatch(r"source_\d+\.wav", name) is not None


@dataclass(frozen=True)
class Receipt:
    inputs: list[str]
    fingerprints: list[dict[str, Any]]
    settings: dict[str, Any]
    n_src: int
    sample_rate: int
    n_samples: int
    warnings: list[str]
    version: int = VERSION

    @property
    def sources(self) -> list[str]:
        return [source_name(index) for index in range(self.n_src)]

    def is_for(self, recording: Recording) -> bool:
        """Whether the results were made from the same audio, wherever it lay at the time."""
        return len(self.inputs) == len(recording.paths) and all(
            map(fingerprint.matches, recording.paths, self.inputs, self.fingerprints)
        )

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()


def read_receipt(folder: Path) -> Receipt | None:
    """None if there is none, or if it is damaged: the results then count as somebody else's."""
    try:
        values = json.loads((folder / RECEIPT).read_bytes())
        if values["version"] > VERSION:
            raise InputError(
                f"a newer torchiva made {shown(folder)}; upgrade, or choose another -o"
            )
        return Receipt(**values)
    except (OSError, ValueError, TypeError, KeyError):
        return None
