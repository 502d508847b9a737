"""Trained priors on disk: safetensors files with a format version and a configuration."""

import os
from pathlib import Path
from typing import Any

import torch

from ..base.names import public
from ..base.tensor_files import damaged, read_tensors, write_tensors
from .neural import Neural, config_in

SPEECH_FILE = Path(__file__).with_name("speech.safetensors")
_VERSION = 2  # Version 1 has no `joint` in its configuration.
_KIND = "prior"
_CONFIG = ("n_bands", "width", "channels", "frame_seconds", "joint")


@public("torchiva.priors")
def speech() -> Neural:
    """The speech prior that ships with the package, ready for inference as from :func:`load`.

    Example:
        >>> import torchiva
        >>> torchiva.separate(torch.randn(2, 32000), 16000, prior=speech()).shape
        torch.Size([2, 32000])
    """
    return load(SPEECH_FILE)


@public("torchiva.priors")
def save(prior: Neural, path: str | os.PathLike[str]) -> None:
    """Write a :class:`Neural` prior to ``path``. A file that is there is replaced in one step."""
    if type(prior) is not Neural:
        raise TypeError(
            f"save takes a torchiva.priors.Neural, not {type(prior).__name__}. Save a network of "
            "your own through its state_dict()."
        )
    weights = {name: value.float() for name, value in prior.state_dict().items()}
    if not all(value.isfinite().all() for value in weights.values()):
        raise ValueError("The prior's weights hold NaN or infinity, so it was not saved.")
    write_tensors(Path(path), _KIND, _VERSION, weights, config_of(prior))


@public("torchiva.priors")
def load(path: str | os.PathLike[str]) -> Neural:
    """Read a prior that :func:`save` or ``torchiva train`` wrote. No code in the file is run.

    It comes in float32 on the CPU, in eval mode and with frozen parameters, so that separating
    records no gradients. Call ``requires_grad_()`` to train it further.
    """
    weights, config = read_tensors(Path(path), _KIND, _VERSION)
    try:
        # A wrong size could ask for any amount of memory, so sizes are checked before building.
        sizes = config_in(weights)
        if not sizes.items() <= {"joint": False, **config}.items():
            raise ValueError(f"The weights have the sizes {sizes}.")
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            prior = Neural(**config).float()
        prior.load_state_dict(weights)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise damaged(path, "its weights do not fit its configuration") from error
    return prior.eval().requires_grad_(False)


def config_of(prior: Neural) -> dict[str, Any]:
    return {name: getattr(prior, name) for name in _CONFIG}
