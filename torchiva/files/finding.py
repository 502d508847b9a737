"""Turn the files and folders that a user names into recordings, in a repeatable order."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from .grouping import group_microphones
from .receipt import RECEIPT, is_result
from .recording import Recording

_READABLE = "wav wave bwf rf64 w64 flac aif aiff aifc ogg oga opus mp3 caf au sph"
# Taken from folders too, so that they are reported instead of passed over in silence.
_UNREADABLE = "m4a aac wma"
AUDIO_SUFFIXES = frozenset(f".{name}" for name in f"{_READABLE} {_UNREADABLE}".split())


def find_recordings(inputs: Sequence[Path], output: Path, mono_files: bool) -> list[Recording]:
    """A file that is named twice, or also lies in a named folder, is taken once."""
    seen: set[Path] = set()
    recordings = []
    named = []
    for given in inputs:
        path = _absolute(given)
        if not os.path.isdir(path):
            named.append(path)
            continue
        for folder, found in _walk(path, Path(os.path.realpath(output)), ()):
            files = [file for file in found if file not in seen]
            seen.update(files)
            recordings += _recordings(files, folder.relative_to(path), mono_files)
    named = [path for path in dict.fromkeys(named) if path not in seen]
    return recordings + _recordings(named, Path(), mono_files)


def _absolute(path: Path) -> Path:
    # A linked file keeps its own name, but `link/..` is not the folder that holds the link.
    if ".." in path.parts:
        path = Path(os.path.realpath(path.parent), path.name)
    return Path(os.path.abspath(path))


def _recordings(files: list[Path], subfolder: Path, mono_files: bool) -> list[Recording]:
    groups = group_microphones(files) if mono_files else [(file.stem, [file]) for file in files]
    # A stem such as ".." must not lead out of the output folder, nor ".x" hide its results.
    return [
        Recording(tuple(paths), subfolder / (stem.lstrip(".") or "recording"))
        for stem, paths in groups
    ]


def _walk(folder: Path, output: Path, above: tuple[Path, ...]) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder with its audio files; not hidden ones, earlier results or loops of links."""
    real = Path(os.path.realpath(folder))
    if real in above or (above and real == output):
        return
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError:
        yield folder, [folder]  # Reading it as a recording reports the cause.
        return
    holds_results = any(entry.name == RECEIPT for entry in entries)
    files, folders = [], []
    for entry in entries:
        path = folder / entry.name
        if entry.name.startswith(".") or (holds_results and is_result(entry.name)):
            continue
        if os.path.isdir(entry) if entry.is_symlink() else entry.is_dir():
            folders.append(path)
        elif path.suffix.lower() in AUDIO_SUFFIXES:
            files.append(path)
    yield folder, files
    for path in folders:
        yield from _walk(path, output, (*above, real))
