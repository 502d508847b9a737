"""Open one audio file for reading from start to end, or say in one line why not."""

import os
import shutil
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from . import truncation
from .recording import InputError

TRUNCATED = "truncated: the file ends before its audio does; copy or export it again"
_UNKNOWN_LENGTH = 2**62
_BLOCK = 2**16


@dataclass(frozen=True)
class Header:
    sample_rate: int
    n_channels: int
    n_samples: int


class Decoder(soundfile.SoundFile):
    """A sound file that is only ever read forwards."""

    def seekable(self) -> bool:
        # soundfile seeks after every read of a seekable file, which garbles the next MP3 frame.
        return False

    def flush(self) -> None:
        """Skip the disk sync that soundfile makes on closing, even after reading."""

    def take(self, n_samples: int) -> np.ndarray:
        """Up to ``n_samples`` more, as float32 (channels, samples)."""
        try:
            if self.subtype == "PCM_16":  # NumPy converts several times faster than libsndfile.
                integers = self.read(n_samples, dtype="int16", always_2d=True)
                return np.multiply(integers.T, np.float32(2**-15), order="C")
            return np.ascontiguousarray(self.read(n_samples, dtype="float32", always_2d=True).T)
        except soundfile.LibsndfileError as error:
            raise InputError(
                f"truncated or damaged ({_reason(error)}); copy or export it again"
            ) from error


def read_header(path: Path) -> Header:
    with decoder(path) as sound:
        n_samples = sound.frames
        if n_samples > _UNKNOWN_LENGTH:
            n_samples = sum(iter(lambda: sound.take(_BLOCK).shape[1], 0))
        if n_samples == 0:
            raise InputError("empty: the file holds no samples")
        return Header(sound.samplerate, sound.channels, n_samples)


@contextmanager
def decoder(path: Path) -> Iterator[Decoder]:
    with _open_bytes(path) as file:
        try:
            sound = Decoder(_source(path, file))
        except soundfile.LibsndfileError as error:
            raise InputError(
                f"not audio that can be read ({_reason(error)}); "
                "if it plays elsewhere, convert it to WAV or FLAC"
            ) from error
        with sound:
            if truncation.log_shows_truncation(sound.extra_info) or (
                sound.format == "NIST" and truncation.sphere_length(file) > sound.frames
            ):
                raise InputError(TRUNCATED)
            yield sound


def _open_bytes(path: Path) -> BinaryIO:
    try:
        status = path.stat()
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            raise InputError("not a regular file; save the audio to a file first")
        if status.st_size == 0:
            raise InputError("empty: the file has 0 bytes")
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error


def _source(path: Path, file: BinaryIO) -> int | Path:
    """What to hand to libsndfile, which closes a descriptor itself."""
    start = truncation.mp3_start(file, may_start_late=path.suffix.lower() == ".mp3")
    stated = None if start is None else truncation.mp3_stated_bytes(file, start)
    if stated is not None and stated > path.stat().st_size:
        raise InputError(TRUNCATED)
    if os.name == "nt":  # There the library may not share our descriptors.
        return path
    if start is not None:
        # libsndfile guesses the length of an untagged MP3 file and stops at its guess, however
        # short. From a pipe it reads to the end.
        return _piped(path, start)
    # Given a name, libsndfile tries anything called *.mp3 as MP3 and fills stderr with notes.
    return os.open(path, os.O_RDONLY)


def _piped(path: Path, start: int) -> int:
    read_end, write_end = os.pipe()

    def feed() -> None:
        with suppress(OSError), open(write_end, "wb") as pipe, path.open("rb") as file:
            file.seek(start)
            shutil.copyfileobj(file, pipe)

    threading.Thread(target=feed, daemon=True).start()
    return read_end


def _reason(error: soundfile.LibsndfileError) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(". ")
