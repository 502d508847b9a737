"""Reads the text files that users hand us."""

import codecs
import re
from pathlib import Path

from ..base.errors import InputError, shown

UNDECODED = re.compile("[\udc80-\udcff]")  # How Python keeps bytes that are no text.

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{shown(path)} cannot be read: {error.strerror}") from error


def text_lines(content: bytes, source: Path, what: str) -> list[str]:
    """The trimmed lines of a list of ``what``, however it was saved."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if (
        encoding is None
        and len(content) % 2 == 0
        and re.match(rb"(\0[^\0]){4}|([^\0]\0){4}", content)
    ):
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    # Names that `find` prints need not be valid in any encoding, and must survive.
    text = content.decode(encoding or "utf-8", "replace" if encoding else "surrogateescape")
    if "\0" in text:
        raise InputError(f"{source} is not a list of {what}; save it as UTF-8 text, one a line")
    return [line.strip("\ufeff\x1a").strip() for line in re.split(r"\r\n|\r|\n", text)]
