"""Give each recording a folder of its own, the same one in every run and on every rank."""

import os
import unicodedata
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from .receipt import Receipt, read_receipt
from .recording import Recording, stored


class Folders:
    """Chooses among ``a``, ``a_wav``, ``day1/a``, ``site/day1/a`` and ``a_<checksum of path>``."""

    def __init__(self, output: Path, recordings: Sequence[Recording]) -> None:
        self._output = output
        self._wanted = Counter(
            key for recording in recordings for key in {_key(name) for name in _names(recording)}
        )

    def choose(self, recording: Recording) -> tuple[Path, Receipt | None]:
        """The folder, and the receipt of any earlier results in it."""
        paths = recording.inputs
        free = []
        for name in _names(recording):
            folder = self._output / name
            receipt = read_receipt(folder)
            if receipt is not None and receipt.inputs == paths:
                return folder, receipt
            # Results of a file with this very name may be ours from before a move; if they are
            # not, the user has to hear of it. Those of `a.flac` are simply not for `a.wav`.
            is_taken = receipt is not None and _file_name(receipt.inputs) != _file_name(paths)
            if self._wanted[_key(name)] == 1 and not is_taken and not os.path.isfile(folder):
                free.append((folder, receipt))
        return free[0] if free else (folder, receipt)


def _names(recording: Recording) -> list[str]:
    path, name = recording.paths[0], str(recording.name)
    above = path.parent.parts[1 : len(path.parts) - len(recording.name.parts)]
    return [
        name,
        f"{name}_{path.suffix[1:]}",
        *(os.path.join(*above[-depth:], name) for depth in (1, 2) if depth <= len(above)),
        f"{name}_{zlib.crc32(os.fsencode(path)):08x}",
    ]


def _key(name: str) -> str:
    """Equal for names that the file systems of macOS, Windows or a memory card take for one."""
    return unicodedata.normalize("NFC", stored(name)).casefold().rstrip(". ")


def _file_name(paths: list[str]) -> str:
    return os.path.basename(paths[0])
