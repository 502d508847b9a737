"""Tells which files a recorder wrote one after another, each time the last one was full."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from .broadcast import WaveNotes, read_notes

_WAVES = (".wav", ".wave", ".bwf", ".rf64")  # Other files are not opened, to save time.
# A file that ends just under one of these sizes has been cut there.
_FULL_BYTES, _NEARLY = (2 * 10**9, 2**31, 4 * 10**9, 2**32), 0.99
_GOPRO = re.compile(r"(G[HXP]|GOPR)(\d\d)?(\d{4})")  # The coding, the chapter and the video.
_LEAST_CHAPTER_BYTES = 10**9  # These cameras cut by time, and so at no one size.


def joined(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Each file with those that go on from it, in the order of the first ones.

    A file goes on from one beside it if its name is the next, and if either its time reference is
    that one's end, or that one is full. A name alone is no evidence.
    """
    present = set(paths)
    following: dict[Path, Path] = {}
    later: set[Path] = set()
    for path in paths:
        for stem in _next_stems(path.stem):
            other = path.parent / (stem + path.suffix)
            if other in present and other not in later and _goes_on(path, other):
                later.add(following.setdefault(path, other))
                break
    chains = [[path] for path in paths if path not in later]
    for chain in chains:
        while chain[-1] in following:
            chain.append(following[chain[-1]])
    return [*map(tuple, chains)]


def _next_stems(stem: str) -> Iterator[str]:
    """What the next file could be called."""
    if chapter := _GOPRO.fullmatch(stem):
        kind = "GP" if chapter[1] == "GOPR" else chapter[1]
        yield f"{kind}{int(chapter[2] or 0) + 1:02}{chapter[3]}"
    for mark in "-_":
        yield from (f"{stem}{mark}{number}" for number in ("0001", "0002", "001", "01", "1", "2"))
    for number in reversed([*re.finditer("[0-9]+", stem)]):
        raised = str(int(number[0]) + 1).zfill(len(number[0]))
        yield stem[: number.start()] + raised + stem[number.end() :]
    yield stem[:-1] + chr(ord(stem[-1]) + 1) if re.search("[A-Y]$", stem) else f"{stem}A"


def _goes_on(path: Path, other: Path) -> bool:
    try:
        before, after, size = _notes(path), _notes(other), path.stat().st_size
    except OSError:
        return False  # Reading it will report the cause.
    if before.form != after.form:
        return False
    if before.time_of_day and after.time_of_day and after.time_of_day.seconds:
        rate = before.form[0]
        end = before.time_of_day.samples(rate) + before.n_samples
        return before.n_samples > 1 and abs(after.time_of_day.samples(rate) - end) <= 1
    if _GOPRO.fullmatch(path.stem):
        return size > _LEAST_CHAPTER_BYTES and path.stem[-4:] == other.stem[-4:]
    is_full = any(_NEARLY * full < size <= full for full in _FULL_BYTES)
    # The same take's next track is as full. But tracks are counted with under three digits.
    numbers = [re.findall("[0-9]{3,}", one.stem) for one in (path, other)]
    return is_full and numbers[0] != numbers[1]


def _notes(path: Path) -> WaveNotes:
    if path.suffix.lower() not in _WAVES or not path.is_file():
        return WaveNotes()
    with path.open("rb") as file:
        return read_notes(file)
