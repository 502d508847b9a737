"""Decodes all of a file's audio, or says in one line why it cannot.

libsndfile reads plain WAV, FLAC and Ogg, and FFmpeg the rest. FFmpeg alone would not do: it takes
four times as long for 16-bit WAV, gives noise for the rarer kinds, and decodes Opus less truly.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
from soundfile import LibsndfileError, SoundFile

from ..base.errors import InputError
from ..base.limits import check_audio
from .broadcast import WaveNotes, read_notes
from .cache import DecodedCache
from .containers import DAMAGED, TRUNCATED, kind_of, open_bytes, open_container, stream_widths
from .ffmpeg import decode
from .header import Header
from .lengths import has_last_ogg_page

_BLOCK = 2**16  # Samples. Long, yet small in memory.


def audio_streams(path: Path) -> tuple[list[int], int]:
    """Those that can be decoded, with that of the most channels first, and how many there are."""
    if _wave_notes(path).form:
        return [0], 1
    with open_container(path) as container:
        widths = stream_widths(container)
    if not any(widths):
        raise InputError("not audio: the file has no audio stream that can be decoded")
    widest = widths.index(max(widths))
    others = [number for number, width in enumerate(widths) if width and number != widest]
    return [widest, *others], len(widths)


def read_header(path: Path, stream: int = 0, cache: DecodedCache | None = None) -> Header:
    """A file in which one cannot seek is decoded to count its samples, into ``cache``."""
    header, decoded = _opened(path, stream)
    if not header.is_seekable:
        header.n_samples = 0
        for block in decoded if cache is None else cache.keeping(path, stream, decoded):
            header.n_channels = len(block)
            header.n_samples += block.shape[1]
    if header.n_samples == 0:
        raise InputError("empty: the file holds no samples")
    return header


def blocks(path: Path, stream: int = 0) -> Iterator[np.ndarray]:
    """All of one audio stream in turn, as float32 ``(channels, samples)``."""
    _, decoded = _opened(path, stream)
    return decoded


@contextmanager
def open_sound(path: Path) -> Iterator[SoundFile]:
    with open_bytes(path) as file, SoundFile(file) as sound:
        yield sound


def read_samples(sound: SoundFile, start: int, stop: int) -> np.ndarray:
    """Float32 ``(channels, stop - start)``."""
    try:
        if start != sound.tell():
            sound.seek(start)
        if sound.subtype == "PCM_16":  # NumPy converts several times faster than libsndfile.
            integers = sound.read(stop - start, "int16", always_2d=True)
            audio = np.multiply(integers.T, np.float32(2**-15), order="C")
        else:
            audio = np.ascontiguousarray(sound.read(stop - start, "float32", always_2d=True).T)
    except LibsndfileError as error:
        reason = error.error_string.removeprefix("Error : ").rstrip(". ")
        raise InputError(DAMAGED.format(reason)) from error
    if audio.shape[1] < stop - start:
        raise InputError(TRUNCATED)
    return audio


def _wave_notes(path: Path) -> WaveNotes:
    with open_bytes(path) as file:
        notes = read_notes(file)
    if notes.is_truncated:
        raise InputError(TRUNCATED)
    if notes.is_joined:
        raise InputError("it holds several files end to end; join them in an audio editor instead")
    return notes


def _opened(path: Path, stream: int) -> tuple[Header, Iterator[np.ndarray]]:
    """What the file states, and its blocks. They are decoded on demand, and complete the header."""
    notes = _wave_notes(path)
    header = Header(names=notes.names, time_of_day=notes.time_of_day)
    if notes.is_unfinished:
        header.warn("its header was never finished; the audio was read to the file's end")
    elif notes.form or _is_plain_flac_or_ogg(path):
        # libsndfile does not know every coding, and may cut MP3 short.
        with suppress(LibsndfileError), open_sound(path) as sound:
            check_audio(sound.samplerate, sound.channels)
            if sound.seekable() and not sound.subtype.startswith("MPEG"):
                _describe(sound, path, header)
                return header, _by_libsndfile(path)
    return header, _by_ffmpeg(path, stream, notes.is_unfinished, header)


def _is_plain_flac_or_ogg(path: Path) -> bool:
    """Not if it states no length or is joined from several, since libsndfile would stop early."""
    with open_container(path) as container:
        kind, streams = kind_of(container), container.streams.audio
        if kind == "ogg" and not has_last_ogg_page(path):
            raise InputError(TRUNCATED)
        if kind not in ("flac", "ogg") or len(streams) != 1 or not streams[0].duration:
            return False
        # Ogg has its own order for surround channels, which only FFmpeg turns into that of WAV.
        if kind == "ogg" and streams[0].codec_context.channels > 2:
            return False
        starts = (packet.pts for packet in container.demux(streams[0]) if packet.pts is not None)
        return all(earlier <= later for earlier, later in pairwise(starts))


def _describe(sound: SoundFile, path: Path, header: Header) -> None:
    header.sample_rate = sound.samplerate
    header.n_channels = sound.channels
    header.n_samples = sound.frames
    header.is_seekable = sound.format != "OGG"  # That would be decoded again at every pass.
    if sound.format == "OGG" and sound.frames:
        header.bit_rate = 8 * path.stat().st_size * sound.samplerate / sound.frames / sound.channels


def _by_libsndfile(path: Path) -> Iterator[np.ndarray]:
    with open_sound(path) as sound:
        for start in range(0, sound.frames, _BLOCK):
            yield read_samples(sound, start, min(start + _BLOCK, sound.frames))


def _by_ffmpeg(path: Path, stream: int, to_the_end: bool, header: Header) -> Iterator[np.ndarray]:
    with open_container(path, to_the_end) as container:
        yield from decode(container, stream, header)
