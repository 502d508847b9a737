"""Turn the files, folders and lists that a user names into recordings, in a repeatable order."""

import codecs
import itertools
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from .manifest import MANIFEST, is_result
from .request import InputError, Recording

_READABLE = "wav wave bwf rf64 w64 flac aif aiff aifc ogg oga opus mp3 caf au sph"
# Taken from folders too, so that they are reported instead of passed over in silence.
_UNREADABLE = "m4a aac wma"
AUDIO_SUFFIXES = frozenset(f".{name}" for name in f"{_READABLE} {_UNREADABLE}".split())

_LABELLED_NUMBER = re.compile(
    r"(.*)(?<![a-z])(?:ch|chan|channel|mic|microphone|tr|track)[ _.-]?(\d+)(.*)", re.I | re.S
)
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*)", re.S)
_SEPARATORS = " _.-"

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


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
    groups = _group_microphones(files) if mono_files else [(file.stem, [file]) for file in files]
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
    holds_results = any(entry.name == MANIFEST for entry in entries)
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


def _group_microphones(files: list[Path]) -> list[tuple[str, list[Path]]]:
    """Named groups of the files in one folder whose names differ in a microphone's number only.

    If no two go together that way (``left.wav``, ``right.wav``), all are one recording.
    """
    groups: dict[tuple[Path, str, str, str], list[tuple[int, Path]]] = defaultdict(list)
    for file in files:
        parts = _LABELLED_NUMBER.fullmatch(file.stem) or _LAST_NUMBER.fullmatch(file.stem)
        before, number, after = parts.groups() if parts else (file.stem, "0", "")
        groups[file.parent, before, after, file.suffix.lower()].append((int(number), file))
    if len(groups) == len(files) > 1:
        return [(_shared_words(files) or files[0].parent.name, files)]
    return [
        (
            (before.rstrip(_SEPARATORS) + after).strip(_SEPARATORS) or folder.name,
            [file for _, file in sorted(members)],
        )
        for (folder, before, after, _), members in groups.items()
    ]


def _shared_words(files: list[Path]) -> str:
    """``talk`` for ``talk_rear.wav`` and ``talk_right.wav``."""
    columns = zip(*(re.split(f"([{_SEPARATORS}])", file.stem) for file in files), strict=False)
    shared = itertools.takewhile(lambda words: len(set(words)) == 1, columns)
    return "".join(words[0] for words in shared).strip(_SEPARATORS)


def read_list(content: bytes, source: Path) -> list[Path]:
    """The paths that a list names. Those that do not exist are kept, to be reported in turn."""
    paths = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(content, source)), start=1):
        entry = line.strip("\ufeff\x1a").strip()
        if len(entry) > 1 and entry[0] == entry[-1] and entry[0] in "\"'":
            entry = entry[1:-1]
        path = _locate(entry, source.parent) if entry else None
        if path is None and (not entry or entry.startswith("#")):
            continue
        if path is None and _UNDECODED.search(entry):
            raise InputError(f"line {number} of {source} is not UTF-8; save the list as UTF-8")
        paths.append(path or Path(entry))
    return paths


def _decode(content: bytes, source: Path) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    # Names that `find` prints need not be valid in any encoding, and must survive.
    text = content.decode(encoding, "replace") if encoding else os.fsdecode(content)
    if "\0" in text:
        raise InputError(f"{source} is not a list of paths; save it as UTF-8 text, one path a line")
    return text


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
