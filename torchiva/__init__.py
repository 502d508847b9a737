"""Blind separation of the talkers in a multi-microphone recording."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import migrations  # noqa: F401
from .base.names import public as _public

if TYPE_CHECKING:
    from . import augment, data, priors, steps
    from .files.run import separate_files
    from .frontend.denoise import Denoiser
    from .frontend.export import export_onnx
    from .frontend.geometry import directions_of_arrival, steering_vectors
    from .frontend.reverb import WPE, WPESolution
    from .frontend.separation import Separation
    from .frontend.separator import Separator
    from .iva.core.stage import Stage
    from .iva.layers import IVA
    from .iva.methods import AuxIVA, FasterIVA, FastIVA, HybridIVA
    from .iva.solution import Solution
    from .recording.clips import separate
    from .recording.findings import Finding
    from .recording.pipeline import Pipeline, Talkers, separate_talkers
    from .recording.prepare.alignment import Alignment, align
    from .recording.prepare.channels import ChannelReport, check_channels
    from .recording.result import Result
    from .recording.talkers.turns import Turn
    from .recording.training.api import train
    from .stream import Stream

__version__ = "0.5.0"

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
    "data",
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
    "recording.findings", "iva.core.stage", "iva.solution", "iva.methods", "frontend.reverb",
    "frontend.separator", "recording.prepare.alignment", "recording.prepare.channels",
    "recording.clips", "recording.pipeline", "stream", "frontend.geometry", "frontend.export",
    "recording.training.api",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `torchiva --help` does not wait for torch.
    if name in ("augment", "data", "priors", "steps"):
        return import_module(f".{name}", __name__)
    # That one does not wait for torch, and the others do without its codecs.
    homes = ("files.run",) if name == "separate_files" else _HOMES
    for home in homes if name in __all__ else []:
        if hasattr(module := import_module(f".{home}", __name__), name):
            # A function is only had through here, so it needs no decorator of its own.
            return globals().setdefault(name, _public(__name__)(getattr(module, name)))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
