"""Opens a file as bytes, which is all that a decoder is given of it, or as FFmpeg's container."""

import io
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ..base.errors import InputError

TRUNCATED = "truncated: the file ends before its audio does; copy or export it again"
DAMAGED = "truncated, damaged or badly joined ({}); copy or export it again"


class _Bytes(io.FileIO):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        del self.name  # A decoder would guess the format from it.

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        try:
            return super().seek(offset, whence)
        except OSError:  # A damaged header leads far astray, and PyAV would print a traceback.
            return -1


def open_bytes(path: Path) -> BinaryIO:
    try:
        status = path.stat()
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            raise InputError("not a regular file; save the audio to a file first")
        if status.st_size == 0:
            raise InputError("empty: the file has 0 bytes")
        return _Bytes(path)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error


@contextmanager
def open_container(path: Path, to_the_end: bool = False) -> Iterator[Any]:
    """With ``to_the_end``, a WAV file is read past the size that it states."""
    import av  # It takes a while, and WAV files do without.

    # A playlist must not lead to other files or to the network.
    options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if to_the_end else {})
    # Tags come in any encoding. From version 19, PyAV takes them without being told to.
    lenient: Any = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    with open_bytes(path) as file:
        try:
            container = av.open(file, "r", container_options=options, **lenient)
        except (av.FFmpegError, OSError, ValueError) as error:
            raise InputError(
                "not audio that can be read (an unknown format, truncated, or never finished); "
                "if it plays elsewhere, convert it to WAV"
            ) from error
        try:
            with container:
                yield container
        except av.FFmpegError as error:
            raise InputError(DAMAGED.format(error.strerror)) from error


def stream_widths(container: Any) -> list[int]:
    """The number of channels in each audio stream, or 0 if it cannot be decoded."""
    codecs = (stream.codec_context for stream in container.streams.audio)
    return [codec.channels if codec else 0 for codec in codecs]


def kind_of(container: Any) -> str:
    """The first of FFmpeg's names for the format, so ``mov`` for MP4 and ``matroska`` for WebM."""
    return container.format.name.partition(",")[0]
