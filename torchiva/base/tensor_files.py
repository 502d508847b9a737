"""Tensors on disk: safetensors files with a kind, a format version and a checksum."""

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

from .atomic import write_atomically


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
    """The tensors and configuration of a file from :func:`write_tensors`, up to ``version``."""
    path.open("rb").close()  # Python's own errors name the path and the cause.
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = _checked_header(path, file.metadata() or {}, kind, version)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise damaged(path, "it is cut short, or is no safetensors file") from error
    if header.get("crc32") != checksum(tensors, header.get("config")):
        raise damaged(path, "its checksum does not match")
    return tensors, header["config"]


def _checked_header(
    path: Path, metadata: dict[str, str], kind: str, version: int
) -> dict[str, Any]:
    if "torchiva" not in metadata:
        raise ValueError(
            f"{path} is a safetensors file, but not a torchiva {kind}. Those are written by "
            "`torchiva train`, and priors also by torchiva.priors.save."
        )
    try:
        header = json.loads(metadata["torchiva"])
        found_kind, found_version = header["kind"], header["version"]
    except (ValueError, TypeError, KeyError) as error:
        raise damaged(path, "its header cannot be read") from error
    if found_kind != kind:
        raise ValueError(
            f"{path} is a torchiva {found_kind}, not a {kind}. `torchiva train` writes its --model "
            "to its --output, and the checkpoint beside it."
        )
    if found_version not in range(1, version + 1):
        raise ValueError(
            f"{path} has format version {found_version}, and this torchiva reads up to version "
            f"{version}. Upgrade torchiva."
        )
    return dict(header)


def checksum(tensors: Mapping[str, Tensor], config: object) -> int:
    value = zlib.crc32(json.dumps(config, sort_keys=True).encode())
    for name in sorted(tensors):
        value = zlib.crc32(f"{name} {tensors[name].dtype}".encode(), value)
        value = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, value)
    return value


def damaged(path: str | os.PathLike[str], why: str) -> ValueError:
    return ValueError(f"{path} is damaged or foreign: {why}. Copy or save it again.")
