"""Blind separation of the talkers in a multi-microphone recording."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import compat  # noqa: F401

if TYPE_CHECKING:
    from . import augment, priors
    from .enhance import WPE
    from .files.run import separate_files
    from .layers import IVA, AuxIVA, FasterIVA, FastIVA, HybridIVA
    from .pipeline.presets import separate
    from .pipeline.talkers import separate_talkers
    from .prepare.alignment import align
    from .prepare.channels import check_channels
    from .solution import Solution
    from .stage import Stage
    from .stream import Stream
    from .waveform import Separator

__version__ = "0.3.0"

__all__ = [
    "IVA",
    "WPE",
    "AuxIVA",
    "FastIVA",
    "FasterIVA",
    "HybridIVA",
    "Separator",
    "Solution",
    "Stage",
    "Stream",
    "align",
    "augment",
    "check_channels",
    "priors",
    "separate",
    "separate_files",
    "separate_talkers",
]

_HOMES = {
    "align": "prepare.alignment",
    "check_channels": "prepare.channels",
    "Separator": "waveform",
    "separate": "pipeline.presets",
    "separate_files": "files.run",
    "separate_talkers": "pipeline.talkers",
    "Solution": "solution",
    "Stage": "stage",
    "Stream": "stream",
    "WPE": "enhance",
}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `torchiva --help` does not wait for torch.
    if name in ("augment", "priors"):
        return import_module(f".{name}", __name__)
    if name in __all__:
        value = getattr(import_module(f".{_HOMES.get(name, 'layers')}", __name__), name)
        globals()[name] = value
        return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
