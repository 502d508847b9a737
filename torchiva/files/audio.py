"""Read a recording, from one file or one per microphone, or say in one line why it cannot be.

libsndfile opens most truncated files without complaint, so their headers are checked here too.
"""

import os
import re
import shutil
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from .request import InputError, Recording, Settings

_TRUNCATED = "truncated: the file ends before its audio does; copy or export it again"
_UNKNOWN_LENGTH = 2**62
_BLOCK = 2**16

_SAMPLES_CHUNK = re.compile(r"^ *(?:data|SSND|Data Size) *: (\d+)(?: \(should be (\d+)\))?", re.M)
_WHOLE_FILE = re.compile(r"^ *(?:RIFF|RIFX|riff|Riff size|FORM) *: (\d+) \(should be (\d+)\)", re.M)
# Programs that write to a pipe cannot go back to the header, and leave about 2 or 4 GiB in it.
_PLACEHOLDERS = (range(0x7F000000, 0x80000100), range(0xFFFFFF00, 0x100000100))
# Some writers count the file's first 8 bytes in its size, or a padding byte that they leave out.
_SLOPPY_BYTES = 9
_MP3_FRAME = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_MP3_SEARCHED = 8192
_OTHER_FORMATS = (b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS")


@dataclass(frozen=True)
class Header:
    """What one file holds."""

    sample_rate: int
    n_channels: int
    n_samples: int


@dataclass(frozen=True)
class AudioLayout:
    """The audio to separate. ``ref_mic`` is a position in ``channels``, the channels to read."""

    sample_rate: int
    n_samples: int
    channels: tuple[int, ...]
    ref_mic: int

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sample_rate


def read_layout(recording: Recording, settings: Settings) -> AudioLayout:
    """Check all that can be checked from the headers alone."""
    headers = {}
    for path in recording.paths:
        with _naming_file(path, recording):
            headers[path] = read_header(path)
    _require_equal(headers, "sample_rate", "sample rates", "Hz", "resample them to one rate")
    _require_equal(headers, "n_samples", "lengths", "samples", "cut them to one span of time")

    n_channels = sum(header.n_channels for header in headers.values())
    if n_channels == 1:
        raise InputError(
            "mono: separation needs two or more microphones; "
            "if each has a file of its own, give them all, with --mono-files"
        )
    channels = settings.channels or tuple(range(n_channels))
    ref_channel = channels[0] if settings.ref_mic is None else settings.ref_mic
    for option, channel in (("--channels", max(channels)), ("--ref-mic", ref_channel)):
        if channel >= n_channels:
            raise InputError(
                f"{option} names channel {channel}, but the channels are 0 to {n_channels - 1}"
            )
    if (settings.n_src or 0) > len(channels):
        raise InputError(
            f"--n-src {settings.n_src} needs as many microphones, but there are {len(channels)}"
        )
    first = headers[recording.paths[0]]
    return AudioLayout(first.sample_rate, first.n_samples, channels, channels.index(ref_channel))


@contextmanager
def reader(recording: Recording, layout: AudioLayout) -> Iterator[Callable[[int], np.ndarray]]:
    """A function that returns exactly the next n samples, as float32 (mics, n)."""
    with ExitStack() as stack:
        sounds = {}
        for path in recording.paths:
            with _naming_file(path, recording):
                sounds[path] = stack.enter_context(_decoder(path))

        def read(n_samples: int) -> np.ndarray:
            blocks = []
            for path, sound in sounds.items():
                with _naming_file(path, recording):
                    blocks.append(sound.take(n_samples))
                    if blocks[-1].shape[1] < n_samples:
                        raise InputError(_TRUNCATED)
            audio = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
            is_whole = layout.channels == tuple(range(len(audio)))
            return audio if is_whole else audio[list(layout.channels)]

        yield read


@contextmanager
def _naming_file(path: Path, recording: Recording) -> Iterator[None]:
    """Say which file an error is about, where a recording has several."""
    try:
        yield
    except InputError as error:
        if len(recording.paths) == 1:
            raise
        raise InputError(f"{path.name}: {error}") from error


def _require_equal(
    headers: dict[Path, Header], field: str, what: str, unit: str, remedy: str
) -> None:
    values = [(path.name, getattr(header, field)) for path, header in headers.items()]
    if len({value for _, value in values}) > 1:
        listed = ", ".join(f"{name} has {value} {unit}" for name, value in values)
        raise InputError(f"the microphones' files have unequal {what}: {listed}; {remedy}")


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
    with _decoder(path) as sound:
        n_samples = sound.frames
        if n_samples > _UNKNOWN_LENGTH:
            n_samples = sum(iter(lambda: sound.take(_BLOCK).shape[1], 0))
        if n_samples == 0:
            raise InputError("empty: the file holds no samples")
        return Header(sound.samplerate, sound.channels, n_samples)


@contextmanager
def _decoder(path: Path) -> Iterator[Decoder]:
    with _open_bytes(path) as file:
        try:
            sound = Decoder(_source(path, file))
        except soundfile.LibsndfileError as error:
            raise InputError(
                f"not audio that can be read ({_reason(error)}); "
                "if it plays elsewhere, convert it to WAV or FLAC"
            ) from error
        with sound:
            if _log_shows_truncation(sound.extra_info) or (
                sound.format == "NIST" and _sphere_length(file) > sound.frames
            ):
                raise InputError(_TRUNCATED)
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
    start = _mp3_start(file, may_start_late=path.suffix.lower() == ".mp3")
    stated = None if start is None else _mp3_stated_bytes(file, start)
    if stated is not None and stated > path.stat().st_size:
        raise InputError(_TRUNCATED)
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


def _log_shows_truncation(log: str) -> bool:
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


def _sphere_length(file: BinaryIO) -> int:
    """The number of samples that a NIST SPHERE header states, or 0."""
    file.seek(0)
    stated = re.search(rb"sample_count -i (\d+)", file.read(1024))
    return int(stated[1]) if stated else 0


def _mp3_start(file: BinaryIO, may_start_late: bool) -> int | None:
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


def _mp3_stated_bytes(file: BinaryIO, start: int) -> int | None:
    """The size that the Xing tag of the frame at ``start`` states; None without such a tag."""
    file.seek(start)
    tag = re.search(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", file.read(60), re.S)
    return int.from_bytes(tag[1], "big") if tag else None
