"""Decodes an audio stream with FFmpeg, so that every sample keeps its time in the file."""

from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.limits import check_audio
from .containers import kind_of, stream_widths
from .header import Header
from .lengths import Demuxer

_TIMED = {"mov", "matroska", "mpegts", "flv"}  # Their time stamps are stated, not guessed.
_SHORTEST_GAP, _LONGEST_GAP = 0.05, 3600  # In seconds. Less is jitter, and more a wrong stamp.
_IN_STEP_SECONDS = 0.002  # Matroska counts in milliseconds.
# The samples that each codec's encoders put first, for containers that do not state them.
_PRIMING = {"aac": 1024, "ac3": 256, "eac3": 256, "mp2": 481, "mp3": 1105, "opus": 312}
_FRAMES_IN_BLOCK, _SILENT_FRAME = 64, 4096  # Blocks are then long, yet small in memory.


def decode(container: Any, number: int, header: Header) -> Iterator[np.ndarray]:
    """Float32 blocks ``(channels, samples)`` of audio stream ``number``, noted in ``header``."""
    widths = stream_widths(container)
    if number >= len(widths) or not widths[number]:
        raise InputError(f"not audio: it has no stream {number} that can be decoded")
    stream = container.streams.audio[number]
    codec, demuxer = stream.codec_context.codec, Demuxer(stream)
    packets = demuxer.packets()
    first_packet = next(packets)
    frames = _frames(chain([first_packet], packets), stream, header)
    _, first = next(frames, (0, None))
    if first is None:
        demuxer.check(0, header)
        return
    rate, n_channels = first.sample_rate, first.layout.nb_channels
    check_audio(rate, n_channels)

    # Where the container states the priming, the decoder has already skipped it.
    skipped = (first.time or 0) - (first_packet.pts or 0) * stream.time_base
    priming = _PRIMING.get(codec.canonical_name, 0) if skipped < _IN_STEP_SECONDS else 0
    _note_starts(container, first.time, priming / rate, header)
    for silence in _silence(round(header.sound_start * rate), n_channels):
        yield silence.T

    is_padded = kind_of(container) == "mov" and stream.duration
    stated = round(stream.duration * stream.time_base * rate) if is_padded else 0
    pieces = _samples(chain([(0, first)], frames), rate, n_channels, header)
    n_samples = 0
    for block in _blocks(pieces, priming, stated):
        n_samples += block.shape[1]
        yield block
    demuxer.check((priming + n_samples) / rate, header)
    header.sample_rate = rate
    if title := stream.metadata.get("title") or stream.metadata.get("name"):
        header.names = dict.fromkeys(range(n_channels), title)
    if codec.lossy and not codec.lossless and n_samples:
        header.bit_rate = 8 * demuxer.n_bytes * rate / (n_samples * n_channels)


def _frames(packets: Iterable[Any], stream: Any, header: Header) -> Iterator[tuple[float, Any]]:
    """Each frame, after the seconds that are missing before it."""
    import av

    kind = kind_of(stream.container)
    missing = lost = 0.0
    expected, is_cut = None, False
    for packet in packets:
        is_cut |= packet.is_corrupt
        try:
            frames = packet.decode()
        except av.FFmpegError:
            lost += float((packet.duration or 0) * stream.time_base)
            continue
        for frame in frames:
            if kind in _TIMED and frame.time is not None:
                if expected is not None and _SHORTEST_GAP < frame.time - expected < _LONGEST_GAP:
                    lost = frame.time - expected
                expected = frame.time + frame.samples / frame.sample_rate
            yield lost, frame
            missing += lost
            lost = 0.0
    if missing:
        header.warn(f"{missing:.2f} s are missing or damaged, as at a joint; they are now silence")
    # Tags pass for an MP3's last packet, and a WAV file's length has been checked.
    if (lost or is_cut) and kind not in ("mp3", "wav"):
        header.warn("it has an incomplete packet, so it may have been cut short")


def _samples(
    frames: Iterable[tuple[float, Any]], rate: int, n_channels: int, header: Header
) -> Iterator[np.ndarray]:
    """``(samples, channels)`` at one ``rate``, with silence for what is missing."""
    import av

    def form(item: tuple[float, Any]) -> tuple[int, int, str, str]:
        _, frame = item
        return frame.sample_rate, frame.layout.nb_channels, frame.layout.name, frame.format.name

    def converted(frame: Any) -> list[np.ndarray]:
        return [one.to_ndarray().reshape(-1, n_channels) for one in converter.resample(frame)]

    for (own_rate, count, _, _), run in groupby(frames, form):
        if count != n_channels:
            raise InputError(
                f"it changes from {n_channels} to {count} channels midway; split it there"
            )
        if own_rate != rate:
            header.warn(
                f"its rate changes to {own_rate} Hz midway, which was resampled to the first"
            )
        converter = av.AudioResampler("flt", rate=rate)
        for lost, frame in run:
            yield from _silence(round(lost * rate), n_channels)
            yield from converted(frame)
        yield from converted(None)


def _blocks(pieces: Iterable[np.ndarray], priming: int, stated: int) -> Iterator[np.ndarray]:
    """Without the ``priming``, and without what fills the last frame past the ``stated`` length."""
    held: list[np.ndarray] = []
    n_samples = 0
    for piece in pieces:
        if len(held) == _FRAMES_IN_BLOCK:
            yield np.concatenate(held)[priming:].T
            held, priming = [], 0
        held.append(piece)
        n_samples += len(piece)
    if 0 < (padding := n_samples - stated) < len(held[-1]):
        held[-1] = held[-1][:-padding]
    yield np.concatenate(held)[priming:].T


def _silence(n_samples: int, n_channels: int) -> Iterator[np.ndarray]:
    for left in range(n_samples, 0, -_SILENT_FRAME):
        yield np.zeros((min(left, _SILENT_FRAME), n_channels), np.float32)


def _note_starts(container: Any, first: float | None, priming: float, header: Header) -> None:
    """How long after the file's start its picture begins, and a sound with this ``first`` stamp."""
    videos = [x for x in container.streams.video if not x.disposition & x.disposition.attached_pic]
    starts = [
        float(stream.start_time * stream.time_base)
        for stream in (*videos, *container.streams.audio)
        if stream.start_time is not None
    ]
    zero = max(min(starts, default=0), 0)
    if len(starts) > 1 and first is not None and _IN_STEP_SECONDS < first - zero < _LONGEST_GAP:
        header.sound_start = first - zero + priming
    if videos:
        header.picture_start = float((videos[0].start_time or 0) * videos[0].time_base) - zero
