"""Keeps the audio that was decoded to find a file's length, so that it is decoded only once."""

import math
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from .scratch import IN_MEMORY_MIB

FULL_BYTES = 2**30  # From here on no further stream is taken: a corpus would fill the disk.
_READ_BYTES = 2**20  # At a time, so that a long span is not in memory twice.


class DecodedCache:
    """One temporary file in ``folder``, or memory while it is small. Threads may read at once."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, in_memory_mib: float = IN_MEMORY_MIB
    ) -> None:
        # To a spooled file, 0 means no limit.
        most = 0 if in_memory_mib == math.inf else max(int(in_memory_mib * 2**20), 1)
        place = None if folder is None else os.fspath(folder)
        self._file = tempfile.SpooledTemporaryFile(most, buffering=0, dir=place)  # noqa: SIM115
        self._lock = threading.Lock()
        self._size = 0
        self._places: dict[tuple[object, ...], tuple[int, int]] = {}  # First byte, channels.

    def close(self) -> None:
        self._file.close()

    def keeping(
        self, path: Path, stream: int, blocks: Iterable[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Pass on float32 ``(channels, samples)``. They are kept if all come and there is room."""
        key = _key(path, stream)
        end, n_channels = self._size, 0
        is_kept = self._size < FULL_BYTES
        for block in blocks:
            is_kept = is_kept and self._write(block, end)
            end += block.nbytes
            n_channels = len(block)
            yield block
        if is_kept and key is not None:
            self._places[key] = self._size, n_channels
            self._size = end
        else:
            with self._lock, suppress(OSError):
                self._file.truncate(self._size)

    def reader(self, path: Path, stream: int) -> Callable[[int, int], np.ndarray] | None:
        """The source of a `Signal`, or None if the stream was not kept or the file has changed."""
        if (key := _key(path, stream)) is None or key not in self._places:
            return None
        first, n_channels = self._places[key]

        def read(start: int, stop: int) -> np.ndarray:
            frames = np.empty((stop - start, n_channels), np.float32)
            left = frames.data.cast("B")
            with self._lock:
                self._file.seek(first + frames.itemsize * n_channels * start)
                while part := self._file.read(min(len(left), _READ_BYTES)):
                    left[: len(part)] = part
                    left = left[len(part) :]
            return np.ascontiguousarray(frames.T)

        return read

    def _write(self, block: np.ndarray, position: int) -> bool:
        """False on a full disk, which then only costs a second decoding."""
        data = block.T.tobytes()
        with self._lock, suppress(OSError):
            self._file.seek(position)
            return self._file.write(data) == len(data)
        return False


def _key(path: Path, stream: int) -> tuple[object, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return path, stream, status.st_ino, status.st_size, status.st_mtime_ns
