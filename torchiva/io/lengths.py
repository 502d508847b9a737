"""Compares the length that a container states with what was decoded, as FFmpeg does not."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from .containers import TRUNCATED, kind_of
from .header import Header

# In other containers FFmpeg only guesses the length.
_STATED = {"aiff", "au", "caf", "flac", "matroska", "mov", "mp3", "nistsphere"}
_TOLERANCE_SECONDS = 0.15  # Encoders differ on whether priming and padding count.
# In these it stops at the stated size. An index, tags or a waveform's overview may follow.
_SIZED = {"aiff", "caf", "mov", "w64"}
_INDEX_BYTES, _TAG_BYTES, _OVERVIEW_SHARE = 32, 2**14, 0.05  # The first is for each packet.
_OGG_HEADER_BYTES, _LONGEST_OGG_PAGE, _LAST_OGG_PAGE = 27, 2**16, 0b100  # From RFC 3533.


class Demuxer:
    """Gives a ``stream``'s packets, and keeps account of those of all streams."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._container = stream, stream.container
        self._ends: dict[int, int] = defaultdict(int)  # In each stream's own unit of time.
        self._n_packets = self._last_byte = self.n_bytes = 0

    def packets(self) -> Iterator[Any]:
        for packet in self._container.demux():
            index = packet.stream.index
            self._ends[index] = max(self._ends[index], (packet.pts or 0) + (packet.duration or 0))
            self._last_byte = max(self._last_byte, (packet.pos or 0) + packet.size)
            self._n_packets += 1
            if index == self._stream.index:
                self.n_bytes += packet.size
                yield packet

    def check(self, decoded_seconds: float, header: Header) -> None:
        """After the last packet. Raises or warns if the file has less, or more, than it states."""
        kind, size = kind_of(self._container), self._container.size
        unread = size - self._last_byte
        if kind in _STATED and self._missing(decoded_seconds, unread) > _TOLERANCE_SECONDS:
            raise InputError(TRUNCATED)
        usual = _INDEX_BYTES * self._n_packets + _TAG_BYTES + _OVERVIEW_SHARE * size
        if kind not in _SIZED or unread <= usual:
            return
        message = (
            f"its last {unread} bytes are not counted as audio; if its header was never finished "
            "or files were joined end to end, repair it in an audio editor"
        )
        if kind != "mov":  # There, cameras append data, and editors keep what they have cut.
            raise InputError(message)
        header.warn(message)

    def _missing(self, seconds: float, unread: int) -> float:
        stream, container = self._stream, self._container
        if stream.duration is None:  # Then any stream may be the one that sets the file's.
            ends = [self._ends[one.index] * (one.time_base or 0) for one in container.streams]
            return (container.duration or 0) / 1e6 - max(seconds, *ends)
        if kind_of(container) == "mp3" and (bit_rate := stream.codec_context.bit_rate):
            # Where an MP3 states no length, FFmpeg gives the one that its size suggests.
            seconds = max(seconds, 8 * (self.n_bytes + unread) / bit_rate)
        return stream.duration * stream.time_base - seconds


def has_last_ogg_page(path: Path) -> bool:
    """Ogg states no length, but it marks its last page, and that page states its own."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _LONGEST_OGG_PAGE, 0))
        tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    header, body = page[:_OGG_HEADER_BYTES], page[_OGG_HEADER_BYTES:]
    if len(header) < _OGG_HEADER_BYTES or not header[5] & _LAST_OGG_PAGE:
        return False
    n_segments = header[-1]
    return len(body) >= n_segments + sum(body[:n_segments])
