"""What the rest of the package passes around: a recording, and what can be wrong with one."""

import os
from dataclasses import dataclass
from pathlib import Path


class InputError(Exception):
    """Something a user gave us cannot be used. The message is one line: cause, then remedy."""


@dataclass(frozen=True)
class Recording:
    """One multi-channel file, or one file per microphone.

    ``paths`` are absolute. ``name`` is the relative path that its results would like to have.
    """

    paths: tuple[Path, ...]
    name: Path

    @property
    def inputs(self) -> list[str]:
        return [stored(path) for path in self.paths]

    def __str__(self) -> str:
        others = f" (+{len(self.paths) - 1} more)" if len(self.paths) > 1 else ""
        return shown(self.paths[0]) + others


def stored(path: Path | str) -> str:
    """A path as receipts and reports give it: the same in every locale."""
    return os.fsencode(path).decode("utf-8", "surrogateescape")


def shown(path: Path) -> str:
    """A path as messages give it: relative to the working folder if it lies below."""
    here = Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)
