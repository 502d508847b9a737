"""What a field recorder notes in a WAV file: its time of day (EBU Tech 3285) and iXML names."""

import html
import re
import struct
from dataclasses import dataclass, field
from typing import BinaryIO

# Where the fields of the `bext` chunk lie, and its size without a coding history.
_DATE, _TIME_REFERENCE, _BEXT_BYTES = 320, 338, 602
_MOST_CHUNKS, _LONGEST_CHUNK = 64, 2**20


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
    """``form`` is the rate, the channels and the bytes in a frame. ``names`` go by channel."""

    form: tuple[int, ...] = ()
    n_samples: int = 0
    time_of_day: TimeOfDay | None = None
    names: dict[int, str] = field(default_factory=dict)


def read_notes(file: BinaryIO) -> WaveNotes:
    """Empty for any other kind of file. No samples are read."""
    chunks, data_bytes = _chunks(file)
    if len(chunks.get(b"fmt ", b"")) < 14:
        return WaveNotes()
    n_channels, rate, frame_bytes = struct.unpack_from("<HI4xH", chunks[b"fmt "], 2)
    bext, time = chunks.get(b"bext", b""), None
    if rate and len(bext) >= _TIME_REFERENCE + 8:
        (samples,) = struct.unpack_from("<Q", bext, _TIME_REFERENCE)
        # All ones stand for a time that is not known.
        time = TimeOfDay(samples / rate, bext[_DATE:_TIME_REFERENCE]) if samples < 2**48 else None
    names = _track_names(chunks.get(b"iXML", b"").decode(errors="replace"))
    return WaveNotes((rate, n_channels, frame_bytes), data_bytes // (frame_bytes or 1), time, names)


def _chunks(file: BinaryIO) -> tuple[dict[bytes, bytes], int]:
    """Those that describe the samples, and the size of the samples."""
    file.seek(0)
    chunks, data_bytes, position, head = dict[bytes, bytes](), 0, 12, file.read(12)
    is_wave = head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:] == b"WAVE"
    for _ in range(_MOST_CHUNKS * is_wave):
        file.seek(position)
        if len(head := file.read(8)) < 8:
            break
        name, size = struct.unpack("<4sI", head)
        if name == b"data":
            size = data_bytes = int.from_bytes(chunks.get(b"ds64", b"")[8:14], "little") or size
        elif name in (b"fmt ", b"ds64", b"bext", b"iXML"):
            chunks[name] = file.read(min(size, _LONGEST_CHUNK))
        position += 8 + size + size % 2
    return chunks, data_bytes


def _track_names(ixml: str) -> dict[int, str]:
    """No XML parser is used, because recorders pad this text and leave ampersands in it."""
    names = {}
    for place, track in enumerate(ixml.split("<TRACK>")[1:]):
        index = re.search(r"<INTERLEAVE_INDEX>\s*(\d{1,5})\s*<", track)
        if (name := re.search("<NAME>([^<]*)</NAME>", track.partition("</TRACK>")[0])) is not None:
            names[int(index[1]) - 1 if index else place] = html.unescape(name[1]).strip()
    return names
