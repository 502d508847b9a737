"""Trained priors on disk: safetensors files with a format version and a configuration."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..disk.atomic import write_atomically
from .neural import Neural

SPEECH_FILE = Path(__file__).with_name("speech.safetensors")
_VERSION = 1
_KIND = "prior"
_CONFIG = ("n_bands", "width", "channels", "frame_seconds")


def speech() -> Neural:
    """The speech prior that ships with the package, ready for inference as from :func:`load`.

    Example:
        >>> import torchiva
        >>> torchiva.separate(torch.randn(2, 32000), 16000, prior=speech()).shape
        torch.Size([2, 32000])
    """
    return load(SPEECH_FILE)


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


def load(path: str | os.PathLike[str]) -> Neural:
    """Read a prior that :func:`save` or ``torchiva train`` wrote. No code in the file is run.

    It comes in float32 on the CPU, in eval mode and with frozen parameters, so that separating
    records no gradients. Call ``requires_grad_()`` to train it further.
    """
    weights, config = read_tensors(Path(path), _KIND, _VERSION)
    try:
        # A wrong size could ask for any amount of memory, so sizes are checked before building.
        sizes = (*weights["blend.place"].shape, len(weights["spectrum.read.bias"]))
        if sizes != (config["n_bands"], config["channels"], config["width"]):
            raise ValueError(f"The weights have the sizes {sizes}.")
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            prior = Neural(**config).float()
        prior.load_state_dict(weights)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise _damaged(path, "its weights do not fit its configuration") from error
    return prior.eval().requires_grad_(False)


def config_of(prior: Neural) -> dict[str, Any]:
    return {name: getattr(prior, name) for name in _CONFIG}


def write_tensors(
    path: Path, kind: str, version: int, tensors: Mapping[str, Tensor], config: dict[str, Any]
) -> None:
    """Write a checksummed file, so that ``path`` is at all times the old one or the new."""
    plain = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    header = {"kind": kind, "version": version, "config": config, "crc32": checksum(plain, config)}
    # One key, because safetensors writes several in a random order.
    content = safetensors.torch.save(plain, {"torchiva": json.dumps(header, sort_keys=True)})
    write_atomically(path, content)


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and configuration of a file from :func:`write_tensors`."""
    path.open("rb").close()  # Python's own errors name the path and the cause.
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = _checked_header(path, file.metadata() or {}, kind, version)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise _damaged(path, "it is cut short, or is no safetensors file") from error
    if header.get("crc32") != checksum(tensors, header.get("config")):
        raise _damaged(path, "its checksum does not match")
    return tensors, header["config"]


def _checked_header(
    path: Path, metadata: dict[str, str], kind: str, version: int
) -> dict[str, Any]:
    if "torchiva" not in metadata:
        raise ValueError(
            f"{path} is a safetensors file, but not a torchiva {kind}. Priors are written by "
            "torchiva.priors.save and `torchiva train`."
        )
    try:
        header = json.loads(metadata["torchiva"])
        found_kind, found_version = header["kind"], header["version"]
    except (ValueError, TypeError, KeyError) as error:
        raise _damaged(path, "its header cannot be read") from error
    if found_kind != kind:
        raise ValueError(
            f"{path} is a torchiva {found_kind}, not a {kind}. `torchiva train` writes the prior "
            "to its --output, and the checkpoint beside it."
        )
    if found_version != version:
        raise ValueError(
            f"{path} has format version {found_version}, and this torchiva reads version "
            f"{version}. Upgrade torchiva."
        )
    return dict(header)


def checksum(tensors: Mapping[str, Tensor], config: object) -> int:
    value = zlib.crc32(json.dumps(config, sort_keys=True).encode())
    for name in sorted(tensors):
        value = zlib.crc32(f"{name} {tensors[name].dtype}".encode(), value)
        value = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, value)
    return value


def _damaged(path: str | os.PathLike[str], why: str) -> ValueError:
    return ValueError(f"{path} is damaged or foreign: {why}. Copy or save it again.")
