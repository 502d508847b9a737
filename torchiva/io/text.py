"""Reads the text files that users hand us."""

import json
import re
from pathlib import Path

from ..base.errors import InputError, shown

_UNDECODED = re.compile("[\udc80-\udcff]")  # How Python keeps bytes that are no text.


def read_text_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{shown(path)} cannot be read: {error.strerror}") from error


def text_lines(content: bytes, source: Path, what: str, holds_paths: bool = False) -> list[str]:
    """The trimmed lines of a list of ``what``, in UTF-8, UTF-16 or UTF-32.

    Names that `find` prints need not be valid in any encoding, so ``holds_paths`` lets them pass.
    """
    no_list = InputError(f"{source} is not a list of {what}; save it as UTF-8 text, one a line")
    try:
        text = content.decode(json.detect_encoding(content), "surrogateescape")
    except UnicodeDecodeError:
        raise no_list from None
    if "\0" in text:
        raise no_list
    # Files that were joined keep their marks of beginning and end.
    lines = [line.strip("\ufeff\x1a").strip() for line in re.split(r"\r\n|\r|\n", text)]
    if not holds_paths:
        for number, line in enumerate(lines, start=1):
            require_text(line, number, source)
    return lines


def require_text(words: str, line_number: int, source: Path) -> None:
    if _UNDECODED.search(words):
        raise InputError(f"line {line_number} of {shown(source)} is not UTF-8; save it as UTF-8")
