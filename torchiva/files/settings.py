"""The options of a run."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .fingerprint import checksum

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

    def as_json(self) -> dict[str, Any]:
        """A prior's file counts by its content: training it further changes the results."""
        values = asdict(self)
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
