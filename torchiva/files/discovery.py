"""Turn the files, folders and lists that a user names into recordings, in a repeatable order."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..base.errors import InputError
from ..io.continuations import joined
from ..io.text import require_text, text_lines
from .grouping import AmbiguousNames, group_microphones
from .manifest import read_manifest
from .ownership import owned
from .request import Recording, spelled_locally

# A folder's other files are passed over, because to try each would be slow and noisy.
_AUDIO = (
    "wav wave bwf rf64 w64 flac aif aiff aifc ogg oga opus mp3 mp2 caf au snd sph m4a m4b aac wma "
    "ac3 eac3 dts amr mka weba wv ape tta spx"
)
_VIDEO = "mp4 m4v mov mkv webm avi wmv asf flv 3gp 3g2 mts m2ts ts mpg mpeg vob mxf ogv"
AUDIO_SUFFIXES = frozenset(f".{name}" for name in f"{_AUDIO} {_VIDEO}".split())


def find_recordings(
    inputs: Sequence[Path], output: Path, mono_files: bool, passed_over: Counter[str] | None = None
) -> list[Recording]:
    """A file that is named twice, or also lies in a named folder, is taken once.

    ``passed_over`` counts the folders' other files, by extension.
    """
    seen: set[Path] = set()
    others: set[Path] = set()
    recordings = []
    named = []
    for given in inputs:
        path = _absolute(given)
        if not os.path.isdir(path):
            named.append(path)
            continue
        for folder, found in _walk(path, Path(os.path.realpath(output)), (), set()):
            found = [file for file in found if file not in seen]
            files = [
                file for file in found if file == folder or file.suffix.lower() in AUDIO_SUFFIXES
            ]
            seen.update(files)
            others.update(set(found) - set(files))
            recordings += _recordings(files, folder.relative_to(path), mono_files)
    named = [path for path in dict.fromkeys(named) if path not in seen]
    if passed_over is not None:
        passed_over.update(file.suffix.lower() for file in sorted(others - set(named)))
    return recordings + _recordings(named, Path(), mono_files)


def _absolute(path: Path) -> Path:
    # A linked file keeps its own name, but `link/..` is not the folder that holds the link.
    if ".." in path.parts:
        path = Path(os.path.realpath(path.parent), path.name)
    return Path(os.path.abspath(path))


def _recordings(files: list[Path], subfolder: Path, mono_files: bool) -> list[Recording]:
    chains = {chain[0]: chain for chain in joined(files)}
    try:
        groups = group_microphones([*chains]) if mono_files else [(x.stem, [x]) for x in chains]
    except AmbiguousNames as error:
        return [Recording(tuple(files), subfolder / "recording", refusal=str(error))]
    recordings = []
    for stem, firsts in groups:
        paths = tuple(path for first in firsts for path in chains[first])
        # A stem such as ".." must not lead out of the output folder, nor ".x" hide its results.
        recordings.append(Recording(paths, subfolder / (stem.lstrip(".") or "recording")))
    return recordings


def listed_files(source: str, list_folder: Path) -> list[Path]:
    """A corpus's source is a path, or those of several microphones with spaces between."""
    if whole := _locate(_unquoted(source), list_folder):
        return [_absolute(whole)]
    words = [_locate(word, list_folder) for word in source.split()]
    paths = [*filter(None, words)] if words and all(words) else [Path(source)]
    return [*map(_absolute, paths)]


def _unquoted(entry: str) -> str:
    return entry[1:-1] if len(entry) > 1 and entry[0] == entry[-1] and entry[0] in "\"'" else entry


def _walk(
    folder: Path, output: Path, above: tuple[Path, ...], results: set[Path]
) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder with its files; not hidden ones, earlier results or loops of links."""
    real = Path(os.path.realpath(folder))
    if real in above or (above and real == output):
        return
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError:
        yield folder, [folder]  # Reading it as a recording reports the cause.
        return
    with suppress(InputError):  # A later release's manifest does not bar the folder.
        results = results | {folder / name for name in owned(folder, read_manifest(folder))}
    files, folders = [], []
    for entry in entries:
        path = folder / entry.name
        if entry.name.startswith(".") or path in results:
            continue
        if os.path.isdir(entry) if entry.is_symlink() else entry.is_dir():
            folders.append(path)
        else:
            files.append(path)
    yield folder, files
    for path in folders:
        yield from _walk(path, output, (*above, real), results)


def read_list(content: bytes, source: Path) -> list[Path]:
    """The paths that a list names. Those that do not exist are kept, to be reported in turn."""
    paths = []
    for number, line in enumerate(text_lines(content, source, "paths", holds_paths=True), start=1):
        entry = _unquoted(line)
        if not entry:
            continue
        if path := _locate(spelled_locally(entry), source.parent):
            paths.append(path)
        elif not entry.startswith("#"):
            require_text(entry, number, source)
            paths.append(Path(spelled_locally(entry)))
    return paths


def _locate(entry: str, list_folder: Path) -> Path | None:
    """Try the entry as written, then as another system would have written it."""
    spellings = dict.fromkeys(
        spelling
        for text in (entry, entry.replace("\\", "/"))
        for spelling in (text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD")))
    )
    candidates = (
        folder / os.path.expanduser(spelling)
        for folder in (Path(), list_folder)
        for spelling in spellings
    )
    return next(filter(os.path.exists, candidates), None)
