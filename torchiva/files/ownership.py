"""Decides which files a run may replace: those that their folder's manifest lists, and no input."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path

from ..base.errors import InputError, shown
from .manifest import Manifest


class Refusal(InputError):
    """Files are in the way of a recording's results, and stay as they are."""


def owned(folder: Path, manifest: Manifest | None) -> list[str]:
    """The results that are there."""
    return [name for name in manifest.files if os.path.lexists(folder / name)] if manifest else []


class Ownership:
    """``inputs`` are the files that any rank of the run reads."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._inputs = set(inputs)

    def check(
        self, folder: Path, manifest: Manifest | None, names: Iterable[str], replaces: bool
    ) -> None:
        """Refuses to write ``names`` over others' files, or to replace results that are inputs."""
        ours = owned(folder, manifest)
        others = _others_among(names, folder, ours)
        for path in [*others, *(folder / name for name in ours if replaces)]:
            if {str(path), os.path.realpath(path)} & self._spellings:
                raise Refusal(
                    f"its results would replace the input {shown(path)}; choose another `output`"
                )
        if others:
            raise Refusal(
                f"{shown(others[0].parent)} holds a {others[0].name} of unknown origin, which is "
                "never replaced; move it away or choose another `output`"
            )

    @functools.cached_property
    def _spellings(self) -> set[str]:
        return {*map(os.path.abspath, self._inputs), *map(os.path.realpath, self._inputs)}


def _others_among(names: Iterable[str], folder: Path, ours: list[str]) -> list[Path]:
    """What already has one of the ``names``, or that of its folder, and is not ``ours``."""
    found, folded = [], {name.casefold() for name in ours}
    for name in sorted(set(names) - set(ours)):
        path = folder / name
        if os.path.lexists(path.parent) and not path.parent.is_dir():
            found.append(path.parent)
        elif os.path.lexists(path):
            # Some file systems answer to our `al.wav` when asked for `AL.wav`.
            is_ours = name.casefold() in folded and path.name not in os.listdir(path.parent)
            found += [] if is_ours else [path]
    return found
