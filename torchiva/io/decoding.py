"""Decodes all of a file's audio, or says in one line why it cannot.

libsndfile reads what it knows, and FFmpeg the rest. Both stop without complaint at a joint, a
wrong size or an early end, so those are looked for here.
"""

import itertools
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile

from ..base.errors import InputError
from ..base.limits import check_audio
from .broadcast import TimeOfDay, read_notes
from .cache import DecodedCache
from .containers import (
    BLOCK,
    PLACEHOLDERS,
    SAME_HEADER_BYTES,
    SLOPPY_BYTES,
    TAGS,
    TRUNCATED,
    ByteRange,
    Findings,
    parts_of,
)
from .ffmpeg import decode_with_ffmpeg, stream_widths
from .signal import resample

_UNKNOWN_LENGTH = 2**62
_SAMPLES_CHUNK = re.compile(r"^ *(?:data|SSND|Data Size) *: (\d+)(?: \(should be (\d+)\))?", re.M)
_WHOLE_FILE = re.compile(r"^ *(?:RIFF|RIFX|riff|Riff size|FORM) *: (\d+) \(should be (\d+)\)", re.M)
_SAMPLE_BYTES = {"PCM_U8": 1, "PCM_S8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4}


@dataclass(frozen=True)
class Header:
    """What one audio stream of a file holds.

    Attributes:
        warnings: What was amiss with it, though all its audio could be read.
        bit_rate: Of lossy coding, for each channel.
        is_seekable: Whether `open_seekable` serves, or else only `blocks`.
        names: What the file calls its channels, where it does.
        sound_start: The seconds of silence that were put first, to keep the file's time.
        picture_start: The second at which the file's video begins, if it has any.
    """

    sample_rate: int
    n_channels: int
    n_samples: int
    warnings: tuple[str, ...] = ()
    bit_rate: float | None = None
    is_seekable: bool = False
    names: dict[int, str] = field(default_factory=dict)
    time_of_day: TimeOfDay | None = None
    sound_start: float = 0.0
    picture_start: float | None = None


def audio_streams(path: Path) -> tuple[list[int], int]:
    """Those that can be decoded, with that of the most channels first, and how many there are."""
    with _open_bytes(path) as file:
        if file.read(4) in (b"RF64", b"fLaC") or file.read(8).endswith(b"WAVE"):
            return [0], 1  # That spares a search for joints.
        if (sound := _open_sound(first := parts_of(file)[0], Findings())) is not None:
            sound.close()
            return [0], 1
        widths = stream_widths(first)
    if not any(widths):
        raise InputError("not audio: the file has no audio stream that can be decoded")
    widest = widths.index(max(widths))
    return [widest, *(k for k, width in enumerate(widths) if width and k != widest)], len(widths)


def read_header(path: Path, stream: int = 0, cache: DecodedCache | None = None) -> Header:
    """A file that does not state its length reliably is decoded to count it, into ``cache``."""
    found = Findings()
    with _open_bytes(path) as file:
        parts, notes = parts_of(file), read_notes(file)
        noted: dict[str, Any] = {"names": notes.names, "time_of_day": notes.time_of_day}
        if len(parts) == 1 and (sound := _open_sound(parts[0], found)) is not None:
            with sound:
                if 0 < sound.frames < _UNKNOWN_LENGTH and sound.format not in ("OGG", "RAW"):
                    shape = sound.samplerate, sound.channels, sound.frames
                    return Header(*shape, tuple(found.warnings), None, sound.seekable(), **noted)
        found, n_channels, n_samples = Findings(), 0, 0
        decoded = _blocks(parts, stream, found)
        for block in decoded if cache is None else cache.keeping(path, stream, decoded):
            n_channels, n_samples = len(block), n_samples + block.shape[1]
    if n_samples == 0:
        raise InputError("empty: the file holds no samples")
    seconds = n_samples / found.sample_rate - (found.sound_start or 0)
    bit_rate = 8 * found.lossy_bytes / (max(seconds, 1e-3) * n_channels)
    if found.title:
        noted["names"] = dict.fromkeys(range(n_channels), found.title)
    noted |= {"sound_start": found.sound_start or 0.0, "picture_start": found.picture_start}
    warnings = tuple(dict.fromkeys(found.warnings))
    return Header(found.sample_rate, n_channels, n_samples, warnings, bit_rate or None, **noted)


def blocks(path: Path, stream: int = 0) -> Iterator[np.ndarray]:
    """All of one audio stream in turn, as float32 ``(channels, samples)``."""
    with _open_bytes(path) as file:
        yield from _blocks(parts_of(file), stream, Findings())


@contextmanager
def open_seekable(path: Path) -> Iterator["Decoder"]:
    with _open_bytes(path) as file, Decoder(file) as sound:
        yield sound


def _blocks(parts: list[ByteRange], stream: int, found: Findings) -> Iterator[np.ndarray]:
    if len(parts) > 1:
        found.warnings.append(f"it holds {len(parts)} streams end to end; all of them were read")
    pieces = itertools.chain.from_iterable(_decoded(part, stream, found) for part in parts)
    n_channels = 0
    for (rate, count), run in itertools.groupby(pieces, lambda piece: (piece[0], len(piece[1]))):
        found.sample_rate, n_channels = found.sample_rate or rate, n_channels or count
        if count != n_channels:
            raise InputError(
                f"it changes from {n_channels} to {count} channels midway; split it there"
            )
        audio = (block for _, block in run)
        if rate != found.sample_rate:
            found.warnings.append(
                f"its rate changes to {rate} Hz midway, which was resampled to the first"
            )
            yield from resample(audio, count, rate, found.sample_rate)
        else:
            yield from audio


def _decoded(part: ByteRange, stream: int, found: Findings) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks with their rates."""
    if (sound := _open_sound(part, found)) is None:
        yield from decode_with_ffmpeg(part, stream, found)
        return
    with sound:
        found.lossy_bytes += part.size * (sound.format == "OGG")
        sound.is_stream = True
        while (block := sound.take(BLOCK)).shape[1]:
            yield sound.samplerate, block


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


class Decoder(soundfile.SoundFile):
    """A file that libsndfile reads."""

    is_stream = False

    def seekable(self) -> bool:
        # soundfile seeks after every read of a seekable file, which fails without a known length.
        return not self.is_stream and super().seekable()

    def flush(self) -> None:
        """Skip the disk sync that soundfile makes on closing, even after reading."""

    def take(self, n_samples: int, start: int | None = None) -> np.ndarray:
        """Float32 (channels, samples): up to ``n_samples`` more, or so many from ``start``."""
        try:
            if start is not None and start != self.tell():
                self.seek(start)
            if self.subtype == "PCM_16":  # NumPy converts several times faster than libsndfile.
                integers = self.read(n_samples, dtype="int16", always_2d=True)
                audio = np.multiply(integers.T, np.float32(2**-15), order="C")
            else:
                audio = np.ascontiguousarray(self.read(n_samples, "float32", always_2d=True).T)
        except soundfile.LibsndfileError as error:
            reason = error.error_string.removeprefix("Error : ").rstrip(". ")
            raise InputError(f"truncated or damaged ({reason}); copy or export it again") from error
        if start is not None and audio.shape[1] < n_samples:
            raise InputError(TRUNCATED)
        return audio


def _open_sound(part: ByteRange, found: Findings) -> Decoder | None:
    """None for what is left to FFmpeg. That includes MP3, which libsndfile may cut short."""
    head = part.at(0, SAME_HEADER_BYTES)
    is_mp3 = head.startswith((b"ID3", b"\xff")) or (head[:4], head[20:22]) == (b"RIFF", b"U\0")
    if is_mp3 or head.count(b"OggS\0\x02") > 1:
        return None
    try:
        part.seek(0)
        sound = Decoder(part)
    except soundfile.LibsndfileError:
        return None
    # Ogg has its own order for surround channels, which only FFmpeg turns into that of WAV.
    if sound.format == "OGG" and sound.channels > 2:
        sound.close()
        return None
    try:
        check_audio(sound.samplerate, sound.channels)
        _check_length(sound, part, found)
        start = _unaccounted_samples(sound, part, found)
    except InputError:
        sound.close()
        raise
    if start is None:
        return sound
    with sound:
        found.warnings.append("its header was never finished; the audio was read to the file's end")
        is_little = head.startswith(b"RIFF") or sound.endian == "LITTLE"
        layout = sound.samplerate, sound.channels, sound.subtype, "LITTLE" if is_little else "BIG"
    try:
        return Decoder(
            ByteRange(part.file, part.start + start, part.start + part.size), "r", *layout, "RAW"
        )
    except (soundfile.LibsndfileError, ValueError) as error:
        raise InputError("its header was never finished; repair it in an audio editor") from error


def _check_length(sound: Decoder, part: ByteRange, found: Findings) -> None:
    """From libsndfile's log: does the header promise more than the file holds?"""
    log = sound.extra_info
    stated = (
        re.search(rb"sample_count -i (\d+)", part.at(0, 1024)) if sound.format == "NIST" else None
    )
    if "lacks an end-of-stream bit" in log or (stated and int(stated[1]) > sound.frames):
        raise InputError(TRUNCATED)
    # The size of the whole file must serve for Wave64 and RF64, whose samples' size is not in the
    # log, and where other chunks have filled it.
    sizes = None if re.search("^riff :|^RF64", log, re.M) else _SAMPLES_CHUNK.search(log)
    sizes = sizes or _WHOLE_FILE.search(log)
    if sizes is None or sizes[2] is None or any(int(sizes[1]) in p for p in PLACEHOLDERS):
        return
    if (missing := int(sizes[1]) - int(sizes[2])) > SLOPPY_BYTES:
        raise InputError(TRUNCATED)
    if missing > 1:
        found.warnings.append(f"its header promises {missing} bytes more than there are")


def _unaccounted_samples(sound: Decoder, part: ByteRange, found: Findings) -> int | None:
    """Where the samples start, if they go on past the size that a WAV or AIFF header gives them."""
    order: Any = {b"RIFF": "little", b"RIFX": "big", b"FORM": "big"}.get(part.at(0, 4))
    if order is None:
        known = sound.frames * sound.channels * _SAMPLE_BYTES.get(sound.subtype, part.size)
        if sound.format != "FLAC" and part.size - known > min(known, 2**20) + 8192:
            found.warnings.append(
                f"{part.size - known} of its bytes are not counted as audio; if its header was "
                "never finished, repair it in an audio editor"
            )
        return None

    def chunk(position: int) -> tuple[bytes, int]:
        head = part.at(position, 8)
        return head[:4], position + 8 + int.from_bytes(head[4:], order)

    def is_metadata(position: int) -> bool:
        name, end = chunk(position)
        is_chunk = re.fullmatch(rb"[ -~]{4}", name) is not None and end <= part.size + 1
        return is_chunk or part.at(position, 8).startswith(TAGS)

    position = 12
    while (name_and_end := chunk(position))[0] not in (b"data", b"SSND", b""):
        position = name_and_end[1] + name_and_end[1] % 2
    name, end = name_and_end
    is_padding = sound.frames and part.size - end <= BLOCK and not any(part.at(end, BLOCK))
    if not name or part.size - end <= 16 or is_padding or is_metadata(end) or is_metadata(end + 1):
        return None
    return position + (8 if name == b"data" else 16)
