"""Reads the tables of Kaldi's data folder."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from ..base.errors import InputError, shown
from ..io.ids import IdTable
from ..io.text import read_text_file, require_text, text_lines
from .entries import COMMAND, Entry, Utterances
from .request import Utterance

# Recipes without labels name a speaker after each segment. A few such may be true ones.
_MOST_UNLABELLED = 8


def read_wav_scp(content: bytes, source: Path) -> list[Entry]:
    entries = []
    for number, name, rest in _table(content, source, holds_paths=True):
        if not rest:
            raise InputError(f"line {number} of {shown(source)} is not of the form: recording path")
        refusal = COMMAND if rest.endswith("|") or rest.startswith("|") else None
        if re.search(r"\.ark:\d+$", rest):
            refusal = "its audio lies in a Kaldi archive; list the audio files themselves"
        entries.append(Entry(name, [rest], refusal))
    return entries


def read_segments(content: bytes, source: Path, with_texts: bool) -> Utterances:
    """Each recording's, with the speakers and the texts from the tables beside ``source``."""
    rows = [*_table(content, source)]
    names = {name for _, name, _ in rows}
    speakers = _by_utterance(source.with_name("utt2spk"), names)
    texts = _by_utterance(source.with_name("text"), names) if with_texts else {}
    found, remedy = defaultdict(list), 'give `n_src="auto"` to find the talkers'
    for number, name, rest in rows:
        try:
            recording, *times = rest.split()[:3]
            start, end = map(float, times)
        except ValueError:
            start = end = math.nan
        problem = None
        if end == -1:  # Kaldi's way to say that it lasts to the end.
            end = math.inf
        if not 0 <= start <= end or start == math.inf:
            problem = "is not of the form: utterance recording start end"
        elif not speakers.get(name):
            problem = f"has no speaker in utt2spk; add one, or {remedy}"
        if problem:
            raise InputError(f"line {number} of {shown(source)} {problem}")
        fields = {"id": name} | ({"text": texts[name]} if name in texts else {})
        found[recording].append(Utterance(speakers[name], start, end, fields))
    for name, own in found.items():
        if len({one.speaker for one in own}) == len(own) > _MOST_UNLABELLED:
            raise InputError(f"utt2spk has a new speaker for every segment of {name}; {remedy}")
    return dict(found)


def _by_utterance(path: Path, names: set[str]) -> dict[str, str]:
    rows = _table(read_text_file(path), path) if path.is_file() else []
    table = IdTable({key: rest for _, key, rest in rows}, path, names)
    return {name: table.items[key] for name in names if (key := table.key(name))}


def _table(
    content: bytes, source: Path, holds_paths: bool = False
) -> Iterator[tuple[int, str, str]]:
    """The number, the key and the rest of each line. Only a path may be other than UTF-8."""
    seen = set()
    lines = text_lines(content, source, "Kaldi entries", holds_paths)
    for number, line in enumerate(lines, start=1):
        if not line or line.startswith("#"):
            continue
        key = line.split()[0]
        require_text(key, number, source)
        if key in seen:
            raise InputError(f"line {number} of {shown(source)} repeats the name {key}")
        seen.add(key)
        yield number, key, line.removeprefix(key).lstrip()
