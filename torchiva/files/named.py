"""The device and the prior that a command line names."""

import os

import torch

from .. import priors
from .recording import InputError
from .settings import SPEECH_PRIOR


def named_device(name: str) -> torch.device:
    """Under torchrun, plain ``cuda`` is the rank's own GPU."""
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # Torch raises all three.
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(f"--device {name} cannot be used ({cause}); try --device cpu") from error
    return torch.device(name)


def named_prior(name: str | None) -> priors.Neural | None:
    if name is None:
        return None
    return priors.speech() if name == SPEECH_PRIOR else priors.load(name)
