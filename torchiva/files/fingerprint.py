"""Recognise an input again in a later run, even after it was copied or moved."""

import zlib
from pathlib import Path
from typing import Any

from .recording import stored


def checksum(path: Path) -> str:
    value = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            value = zlib.crc32(block, value)
    return f"{value:08x}"


def fingerprint(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"bytes": status.st_size, "mtime_ns": status.st_mtime_ns, "crc32": checksum(path)}


def matches(path: Path, earlier_path: str, earlier: dict[str, Any]) -> bool:
    """Whether ``path`` holds what was fingerprinted. An untouched file is not read again."""
    status = path.stat()
    if status.st_size != earlier["bytes"]:
        return False
    untouched = stored(path) == earlier_path and status.st_mtime_ns == earlier["mtime_ns"]
    return untouched or checksum(path) == earlier["crc32"]
