"""Reads and writes turns in NIST's Rich Transcription Time Marked format."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain, count
from pathlib import Path

from ..base.errors import InputError, shown
from .ids import as_field
from .text import read_text_file, text_lines

Turns = list[tuple[str, float, float]]  # Speaker, start and end in seconds.

# The format's records that are no turns.
_OTHER_RECORD = re.compile(
    "SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|LEXEME|NON-LEX|NON-SPEECH|FILLER|EDIT|IP|SU|CB|A/P"
)
# Of negative numbers only -0.0, which rounding leaves.
_NUMBER = re.compile(r"(\+|-(?=[0.]+$))?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# What diarisers write after the speaker: a confidence, or a sign for none.
_FILLER = re.compile(rf"|<NA>|NA|NaN|-|-?{_NUMBER.pattern}\*?|-?inf", re.I)
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.I)  # No file names on Windows.
_LONGEST_NAME_BYTES = 100  # File systems take 255, and a name gets suffixes.


def read_rttm(path: Path) -> dict[str, Turns]:
    """The turns of each recording that the file names."""
    lines = text_lines(read_text_file(path), path, "turns")
    recordings: dict[str, Turns] = defaultdict(list)
    endings: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for number, line in enumerate(lines, start=1):
        fields = _fields(line)
        if not fields or line.startswith((";", "#")) or _OTHER_RECORD.fullmatch(fields[0].upper()):
            continue
        try:
            recordings[fields[1]].append(_turn(fields))
        except (ValueError, IndexError) as error:
            cause = error if isinstance(error, ValueError) else "is no SPEAKER record"
            raise InputError(f"line {number} of {shown(path)} {cause}") from None
        if len(line.split("\t")) < 8:
            after = (word for word in fields[8:] if _NUMBER.fullmatch(word))
            endings[fields[1], fields[7]].setdefault(" ".join(after), number)
    _require_no_numbered_names(endings, path)
    if not recordings:
        raise InputError(f"{shown(path)} holds no SPEAKER record; give the diariser's RTTM file")
    return dict(recordings)


def _require_no_numbered_names(endings: dict[tuple[str, str], dict[str, int]], path: Path) -> None:
    """``Speaker 2 <NA>`` also reads as ``Speaker``, with a confidence of 2.

    ``endings`` has the numbers that follow each recording's speaker, with their first lines.
    """
    if any("." in ending for own in endings.values() for ending in own):
        return  # These are confidences.
    for (_, name), own in endings.items():
        if len(own) > 1:
            ending = max(own)
            raise InputError(
                f"line {own[ending]} of {shown(path)} seems to have a space in a name, {name} "
                f"{ending}; write _ for it, divide the fields with tabs, or give no confidences"
            )


def _fields(line: str) -> list[str]:
    """Only where tabs divide all the fields may a name hold spaces."""
    line = re.split(r"\s;;", line)[0]
    by_tabs = [field.strip() for field in line.split("\t")]
    return by_tabs if len(by_tabs) >= 8 and all(by_tabs[:5]) and by_tabs[7] else line.split()


def _turn(fields: list[str]) -> tuple[str, float, float]:
    form = "SPEAKER recording 1 start duration <NA> <NA> speaker <NA> <NA>"
    if fields[0].upper() != "SPEAKER" or len(fields) < 8:
        raise ValueError(f"is not of the form {form}")
    if len(fields) > 10 or not all(map(_FILLER.fullmatch, fields[8:])):
        raise ValueError("has a space in a name; write _ for it, or divide the fields with tabs")
    # A star marks a time that was made up.
    start, duration = (text.replace("*", "") for text in fields[3:5])
    duration = "0" if duration.upper() == "<NA>" else duration
    for what, text in (("start", start), ("duration", duration)):
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise ValueError(f"has {text!r} as its {what}; write seconds from 0 up, as in 12.5")
    if fields[7].upper() == "<NA>":
        raise ValueError(f"names no speaker; the form is {form}")
    return unicodedata.normalize("NFC", fields[7]), float(start), float(start) + float(duration)


def encode_rttm(recording: str, turns: Iterable[tuple[str, float, float]]) -> bytes:
    lines = (
        f"SPEAKER {as_field(recording)} 1 {start:.3f} {end - start:.3f} "
        f"<NA> <NA> {speaker} <NA> <NA>\n"
        for speaker, start, end in turns
    )
    return "".join(lines).encode(errors="replace")


def plain_names(speakers: Sequence[str]) -> dict[str, str]:
    """A different name for each speaker, which any file system and any RTTM reader takes."""
    return dict(zip(speakers, distinct_names(speakers), strict=True))


def distinct_names(speakers: Sequence[str]) -> list[str]:
    """The same as a list, for ``speakers`` that may repeat."""
    names: list[str] = []
    taken: set[str] = set()
    for speaker in speakers:
        name = _plain(speaker)
        choices = chain([name], (f"{name}_{number}" for number in count(2)))
        names.append(next(choice for choice in choices if choice.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names


def _plain(speaker: str) -> str:
    kept = (c if c in "-." or unicodedata.category(c)[0] in "LMN" else "_" for c in speaker)
    name = "".join(kept).encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore").strip(".-")
    if not name.strip("_") or _DEVICES.fullmatch(name):
        return f"speaker_{name}".rstrip("_")
    return name
