"""Spot files that were cut short. libsndfile opens most of them without complaint."""

import re
from typing import BinaryIO

_SAMPLES_CHUNK = re.compile(r"^ *(?:data|SSND|Data Size) *: (\d+)(?: \(should be (\d+)\))?", re.M)
_WHOLE_FILE = re.compile(r"^ *(?:RIFF|RIFX|riff|Riff size|FORM) *: (\d+) \(should be (\d+)\)", re.M)
# Programs that write to a pipe cannot go back to the header, and leave about 2 or 4 GiB in it.
_PLACEHOLDERS = (range(0x7F000000, 0x80000100), range(0xFFFFFF00, 0x100000100))
# Some writers count the file's first 8 bytes in its size, or a padding byte that they leave out.
_SLOPPY_BYTES = 9
_MP3_FRAME = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_MP3_SEARCHED = 8192
_OTHER_FORMATS = (b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS")


def log_shows_truncation(log: str) -> bool:
    """Whether libsndfile's log of a header promises more than the file holds."""
    if "lacks an end-of-stream bit" in log:
        return True
    # The size of the whole file must serve for Wave64 and RF64, whose samples' size is not in the
    # log, and where other chunks have filled it.
    sizes = None if re.search("^riff :|^RF64", log, re.M) else _SAMPLES_CHUNK.search(log)
    sizes = sizes or _WHOLE_FILE.search(log)
    if sizes is None or sizes[2] is None:
        return False
    promised, present = int(sizes[1]), int(sizes[2])
    return promised - present > _SLOPPY_BYTES and not any(promised in p for p in _PLACEHOLDERS)


def sphere_length(file: BinaryIO) -> int:
    """The number of samples that a NIST SPHERE header states, or 0."""
    file.seek(0)
    stated = re.search(rb"sample_count -i (\d+)", file.read(1024))
    return int(stated[1]) if stated else 0


def mp3_start(file: BinaryIO, may_start_late: bool) -> int | None:
    """Where an MP3 file's first frame starts, after any ID3 tags; None for other formats.

    ``may_start_late`` allows for padding, or for a capture that begins in mid-frame.
    """
    start = 0
    file.seek(0)
    while (head := file.read(10)).startswith(b"ID3") and len(head) == 10:
        start += 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
        file.seek(start)
    if _MP3_FRAME.match(head):
        return start
    if may_start_late and not head.startswith(_OTHER_FORMATS):
        head += file.read(_MP3_SEARCHED)
        for frame in _MP3_FRAME.finditer(head):
            if head.count(frame[0]) > 3:
                return start + frame.start()
    return None


def mp3_stated_bytes(file: BinaryIO, start: int) -> int | None:
    """The size that the Xing tag of the frame at ``start`` states; None without such a tag."""
    file.seek(start)
    tag = re.search(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", file.read(60), re.S)
    return int.from_bytes(tag[1], "big") if tag else None
