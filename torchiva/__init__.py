"""Blind separation of the talkers in a multi-microphone recording."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import compat  # noqa: F401

if TYPE_CHECKING:
    from . import augment, priors, steps
    from .denoise import Denoiser
    from .enhance import WPE, WPESolution
    from .export import export_onnx
    from .files.run import separate_files
    from .findings import Finding
    from .geometry import directions_of_arrival, steering_vectors
    from .layers import IVA
    from .methods import AuxIVA, FasterIVA, FastIVA, HybridIVA
    from .pipeline.api import Pipeline
    from .pipeline.presets import Talkers, separate, separate_talkers
    from .pipeline.result import Result
    from .prepare.alignment import Alignment, align
    from .prepare.channels import ChannelReport, check_channels
    from .separation import Separation
    from .solution import Solution
    from .stage import Stage
    from .stream import Stream
    from .talkers.turns import Turn
    from .training.api import train
    from .waveform import Separator

__version__ = "0.4.0"

__all__ = [
    "IVA",
    "WPE",
    "Alignment",
    "AuxIVA",
    "ChannelReport",
    "Denoiser",
    "FastIVA",
    "FasterIVA",
    "Finding",
    "HybridIVA",
    "Pipeline",
    "Result",
    "Separation",
    "Separator",
    "Solution",
    "Stage",
    "Stream",
    "Talkers",
    "Turn",
    "WPESolution",
    "align",
    "augment",
    "check_channels",
    "directions_of_arrival",
    "export_onnx",
    "priors",
    "separate",
    "separate_files",
    "separate_talkers",
    "steering_vectors",
    "steps",
    "train",
]  # fmt: skip

# Each name is taken from the first of these that has it. The light ones come first.
_HOMES = (
    "findings", "files.run", "stage", "solution", "methods", "enhance", "waveform",
    "prepare.alignment", "prepare.channels", "pipeline.presets", "pipeline.result", "stream",
    "geometry", "export", "training.api",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `torchiva --help` does not wait for torch.
    if name in ("augment", "priors", "steps"):
        return import_module(f".{name}", __name__)
    for home in _HOMES if name in __all__ else []:
        if hasattr(module := import_module(f".{home}", __name__), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
