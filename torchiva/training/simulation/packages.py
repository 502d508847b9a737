"""Two packages that the simulator loads on first use, so that nothing else fails with them."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import torch


def check_packages() -> None:
    """Raises an `ImportError` that says what to install."""
    if find_spec("pyroomacoustics") is None:
        raise ImportError("Simulating rooms needs pyroomacoustics: pip install pyroomacoustics")
    audio_functions()


def audio_functions() -> ModuleType:
    """``torchaudio.functional``."""
    try:
        return import_module("torchaudio.functional")
    except (ImportError, OSError, RuntimeError) as error:  # A mismatch shows as any of these.
        raise ImportError(
            f"Simulating mixtures needs torchaudio, which does not load beside torch "
            f"{torch.__version__} ({error}). Install both in one command, from the same index: "
            "pip install --upgrade torch torchaudio"
        ) from error
