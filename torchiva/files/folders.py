"""Gives each recording a folder of its own, which is the same in every run and on every rank."""

import os
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..io.rttm import distinct_names
from .gathering import ALL_CUTS
from .manifest import CUTS, PLOT, TURN_FOLDER, TURNS, Manifest, read_manifest
from .report import REPORT
from .request import Recording, spelled_locally, stored

# What a folder cannot be called, because a file could be: in the output folder, and in a result's.
_RESERVED = REPORT, ALL_CUTS
_LIKE_A_RESULT = re.compile(rf".*\.(wav|flac)|{TURNS}|{PLOT}|{CUTS}|{TURN_FOLDER}")


class Folders:
    """Chooses among ``a``, ``a_wav``, ``day1/a``, ``site/day1/a`` and ``a_<checksum of path>``."""

    def __init__(self, output: Path, recordings: Sequence[Recording]) -> None:
        self._output = output
        self._wanted = Counter(
            key for recording in recordings for key in {_key(name) for name in _names(recording)}
        )
        self._n_cuts = Counter(recording.cut_from for recording in recordings)

    def choose(self, recording: Recording) -> tuple[Path, Manifest | None]:
        """The folder, and the manifest of any earlier results in it."""
        if recording.cut_from and not recording.span and self._n_cuts[recording.cut_from] == 1:
            # 0.4 named the results of a whole recording's cut after the recording.
            folder = self._output / spelled_locally(distinct_names([recording.cut_from])[0])
            manifest = read_manifest(folder)
            is_unnamed = manifest and manifest.version == 4
            if (
                manifest
                and (is_unnamed or manifest.id == recording.id)
                and manifest.is_for(recording)
            ):
                return folder, manifest
        paths = recording.inputs
        free = []
        for name in _names(recording):
            folder = self._output / name
            manifest = read_manifest(folder)
            if manifest is not None and not manifest.may_have_id(recording.id):
                continue
            if manifest is not None and manifest.inputs == paths:
                return folder, manifest
            # Results of a file with this very name may be ours from before a move; if they are
            # not, the user has to hear of it. Those of `a.flac` are simply not for `a.wav`.
            is_taken = manifest is not None and _file_name(manifest.inputs) != _file_name(paths)
            if self._wanted[_key(name)] == 1 and not is_taken and not self._is_blocked(name):
                free.append((folder, manifest))
        return free[0] if free else (folder, manifest)

    def _is_blocked(self, name: str) -> bool:
        """Whether a file has, or may get, the name of that folder or of one above it."""
        for step in (Path(name), *Path(name).parents):
            is_in_results = _key(str(step.parent)) in self._wanted
            is_reserved = is_in_results and _LIKE_A_RESULT.fullmatch(_key(step.name))
            if is_reserved or _key(str(step)) in _RESERVED or os.path.isfile(self._output / step):
                return True
        return False


def _names(recording: Recording) -> list[str]:
    path, name = recording.paths[0], str(recording.name)
    above = path.parent.parts[1 : len(path.parts) - len(recording.name.parts)]
    identity = os.fsencode(path) + (recording.id or "").encode(errors="replace")
    return [
        name,
        f"{name}_{path.suffix[1:]}",
        *(os.path.join(*above[-depth:], name) for depth in (1, 2) if depth <= len(above)),
        f"{name}_{zlib.crc32(os.fsencode(path)):08x}",
        f"{recording.name.name}-{zlib.crc32(identity):08x}",
    ]


def _key(name: str) -> str:
    """Equal for names that the file systems of macOS, Windows or a memory card take for one."""
    return unicodedata.normalize("NFC", stored(name)).casefold().rstrip(". ")


def _file_name(paths: list[str]) -> str:
    return os.path.basename(paths[0])
