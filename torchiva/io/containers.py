"""Files that were joined end to end, as byte ranges, and what both decoders know of containers."""

import io
import itertools
import re
from dataclasses import dataclass, field
from typing import Any, BinaryIO

TRUNCATED = "truncated: the file ends before its audio does; copy or export it again"
BLOCK = 2**16

# How a stream starts. One of these further on is another stream, joined end to end.
_STARTS = [
    re.compile(pattern, re.S)
    for pattern in (
        rb"RIFF.{4}WAVE",
        rb"RF64.{4}WAVE",
        rb"riff\x2e\x91\xcf\x11\xa5\xd6",
        rb"FORM.{4}AIF[FC]",
        rb"fLaC[\0\x80]\0\0\x22",
        rb"OggS\0\x02\0{8}",
        rb"caff\0\x01\0\0",
        rb"NIST_1A\n",
        rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01",
    )
]
_LONGEST_START = 16
SAME_HEADER_BYTES = 512  # Ogg streams that run side by side start within this of each other.
# Programs that write to a pipe cannot go back to the header, and leave about 2 or 4 GiB in it.
PLACEHOLDERS = (range(0x7F000000, 0x80000100), range(0xFFFFFF00, 0x100000100))
SLOPPY_BYTES = 128  # Some writers count their header in the size of the samples.
TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")


@dataclass
class Findings:
    """What decoding one audio stream brings to light. Times are in seconds of the file."""

    warnings: list[str] = field(default_factory=list)
    lossy_bytes: int = 0
    sample_rate: int = 0
    title: str = ""
    sound_start: float | None = None
    picture_start: float | None = None


class ByteRange(io.RawIOBase):
    """A range of a file's bytes as a file. It has no name that could mislead a decoder."""

    def __init__(self, file: BinaryIO, start: int, stop: int) -> None:
        self.file, self.start, self.size, self._position = file, start, stop - start, 0

    def at(self, position: int, size: int) -> bytes:
        self.file.seek(self.start + position)
        return self.file.read(max(min(size, self.size - position), 0))

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(offset + (0, self._position, self.size)[whence], 0)
        return self._position

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


def parts_of(file: BinaryIO) -> list[ByteRange]:
    size = file.seek(0, io.SEEK_END)
    whole, starts = ByteRange(file, 0, size), [0]
    head = whole.at(0, _LONGEST_START)
    patterns = [pattern for pattern in _STARTS if pattern.match(head)]
    if head[4:8] == b"ftyp":
        patterns = [re.compile(re.escape(head))]
    for pattern, position in itertools.product(patterns, range(0, size, 16 * BLOCK)):
        for match in pattern.finditer(whole.at(position, 16 * BLOCK + _LONGEST_START)):
            if position + match.start() > starts[-1] + SAME_HEADER_BYTES:
                starts.append(position + match.start())
    return [ByteRange(file, *edges) for edges in itertools.pairwise([*starts, size])]
