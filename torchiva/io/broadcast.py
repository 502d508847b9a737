"""What a WAV file states: its length, its time of day (EBU Tech 3285) and its iXML names."""

import html
import io
import re
import struct
from dataclasses import dataclass, field
from typing import BinaryIO

# Where the fields of the `bext` chunk lie, and its size without a coding history.
_DATE, _TIME_REFERENCE, _BEXT_BYTES = 320, 338, 602
_UNKNOWN_TIME = 2**48  # Recorders write all ones for a time that they do not know.
_MOST_CHUNKS, _LONGEST_CHUNK = 1024, 2**20  # A damaged file must not take all time or memory.
_BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">"}
# Programs that write to a pipe cannot go back to the header, and leave about 2 or 4 GiB in it.
_PLACEHOLDERS = (range(0x7F000000, 0x80000100), range(0xFFFFFF00, 0x100000100))
_SLOPPY_BYTES = 128  # By so much some writers get the size of the samples wrong.
_LONGEST_PADDING = 2**16  # Recorders fill a file up to the end of a cluster of their disk.
_CHUNK_NAME, _TAGS = re.compile(rb"[ -~]{4}"), (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")


@dataclass(frozen=True)
class TimeOfDay:
    """The ``seconds`` from midnight to the first sample, and the ``origin``'s date and time."""

    seconds: float
    origin: bytes = b""

    def samples(self, sample_rate: float) -> int:
        return round(self.seconds * sample_rate)

    def as_bext(self, sample_rate: float) -> bytes:
        head = (bytes(_DATE) + self.origin).ljust(_TIME_REFERENCE, b"\0")
        return (head + struct.pack("<QH", self.samples(sample_rate), 1)).ljust(_BEXT_BYTES, b"\0")


@dataclass(frozen=True)
class WaveNotes:
    """What the chunks of a WAV file say.

    Attributes:
        form: The rate, the channels and the bytes in a frame.
        is_unfinished: Whether the samples go on past their stated size, as after a power cut.
        is_joined: Whether another file follows them.
        names: By channel.
    """

    form: tuple[int, ...] = ()
    n_samples: int = 0
    is_truncated: bool = False
    is_unfinished: bool = False
    is_joined: bool = False
    time_of_day: TimeOfDay | None = None
    names: dict[int, str] = field(default_factory=dict)


def read_notes(file: BinaryIO) -> WaveNotes:
    """Empty for any other kind of file."""
    head = file.read(12)
    order = _BYTE_ORDERS.get(head[:4])
    if order is None or head[8:] != b"WAVE":
        return WaveNotes()
    chunks, start, stated = _chunks(file, order)
    if len(chunks.get(b"fmt ", b"")) < 14 or not start:
        return WaveNotes()
    n_channels, rate, frame_bytes = struct.unpack_from(f"{order}HI4xH", chunks[b"fmt "], 2)
    n_left = file.seek(0, io.SEEK_END) - start - stated
    file.seek(-max(n_left, 0), io.SEEK_END)
    after = file.read(_LONGEST_PADDING)
    return WaveNotes(
        form=(rate, n_channels, frame_bytes),
        n_samples=stated // (frame_bytes or 1),
        is_truncated=n_left < -_SLOPPY_BYTES and not any(stated in one for one in _PLACEHOLDERS),
        is_unfinished=_are_samples(after, n_left, order),
        is_joined=after.lstrip(b"\0").startswith(head[:4]),
        time_of_day=_time_of_day(chunks.get(b"bext", b""), rate),
        names=_track_names(chunks.get(b"iXML", b"").decode(errors="replace")),
    )


def _chunks(file: BinaryIO, order: str) -> tuple[dict[bytes, bytes], int, int]:
    """Those that describe the samples, where the samples start, and their size."""
    chunks: dict[bytes, bytes] = {}
    start = stated = 0
    position = file.tell()
    for _ in range(_MOST_CHUNKS):
        file.seek(position)
        if len(head := file.read(8)) < 8:
            break
        name, size = struct.unpack(f"{order}4sI", head)
        position += 8
        if name == b"data" and not start:
            if b"ds64" in chunks:  # RF64 keeps the size there. Five bytes hold any true one.
                size = int.from_bytes(chunks[b"ds64"][8:13], "little")
            start, stated = position, size
        elif name in (b"fmt ", b"ds64", b"bext", b"iXML"):
            chunks[name] = file.read(min(size, _LONGEST_CHUNK))
        position += size + size % 2
    return chunks, start, stated


def _are_samples(after: bytes, n_left: int, order: str) -> bool:
    """Whether the last ``n_left`` bytes, which begin so, are neither padding, chunks nor tags."""
    if n_left <= _SLOPPY_BYTES or (n_left < _LONGEST_PADDING and not any(after)):
        return False
    for head in (after, after[1:]):  # A byte may pad the samples.
        name, size = struct.unpack_from(f"{order}4sI", head)
        if head.startswith(_TAGS) or (_CHUNK_NAME.fullmatch(name) and size <= n_left):
            return False
    return True


def _time_of_day(bext: bytes, rate: int) -> TimeOfDay | None:
    if not rate or len(bext) < _TIME_REFERENCE + 8:
        return None
    (samples,) = struct.unpack_from("<Q", bext, _TIME_REFERENCE)
    if samples >= _UNKNOWN_TIME:
        return None
    return TimeOfDay(samples / rate, bext[_DATE:_TIME_REFERENCE])


def _track_names(ixml: str) -> dict[int, str]:
    """No XML parser is used, because recorders pad this text and leave ampersands in it."""
    names = {}
    for place, track in enumerate(ixml.split("<TRACK>")[1:]):
        index = re.search(r"<INTERLEAVE_INDEX>\s*(\d{1,5})\s*<", track)
        if (name := re.search("<NAME>([^<]*)</NAME>", track.partition("</TRACK>")[0])) is not None:
            names[int(index[1]) - 1 if index else place] = html.unescape(name[1]).strip()
    return names
