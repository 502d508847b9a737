"""Work out which mono files are the microphones of one recording."""

import itertools
import re
from collections import defaultdict
from pathlib import Path

_LABELLED_NUMBER = re.compile(
    r"(.*)(?<![a-z])(?:ch|chan|channel|mic|microphone|tr|track)[ _.-]?(\d+)(.*)", re.I | re.S
)
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*)", re.S)
_SEPARATORS = " _.-"


def group_microphones(files: list[Path]) -> list[tuple[str, list[Path]]]:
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
