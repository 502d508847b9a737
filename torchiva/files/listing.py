"""Read a list of paths, one a line, however it was saved."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from .recording import InputError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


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
