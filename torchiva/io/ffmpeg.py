"""Decodes a stream with FFmpeg, through PyAV, and keeps account of what is missing from it."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.limits import check_audio
from .containers import BLOCK, PLACEHOLDERS, SLOPPY_BYTES, TAGS, TRUNCATED, ByteRange, Findings

# FFmpeg's names of the containers whose length and time stamps are stated, not guessed.
_EXACT = {"mov", "matroska", "caf", "flac", "wav", "w64", "aiff"}
_TIMED = {"mov", "matroska", "mpegts", "flv"}
_TOLERANCE_SECONDS, _SHORTEST_GAP, _LONGEST_GAP = 0.15, 0.05, 3600
_TRANSPORT_PACKET_BYTES = (188, 192, 204)
# The samples that each codec's encoders put first, for containers that do not state them.
_PRIMING = {"aac": 1024, "ac3": 256, "eac3": 256, "mp2": 481, "mp3": 1105, "opus": 312}
_IN_STEP_SECONDS = 0.002  # Matroska counts in milliseconds.


def _ends_early(part: ByteRange) -> bool:
    """For the containers whose length FFmpeg takes from the file's size."""
    head = part.at(0, 8192)
    if head.startswith(b"OggS"):
        tail = part.at(max(part.size - BLOCK, 0), BLOCK)
        page = tail[tail.rfind(b"OggS\0") :].ljust(27, b"\0")
        is_last, n_segments = page[5] & 4, page[26]
        return not is_last or len(page) < 27 + n_segments + sum(page[27 : 27 + n_segments])
    if head.startswith(b"caff") and (data := re.search(rb"data(.{8})", head, re.S)):
        return data.end() + int.from_bytes(data[1], "big", signed=True) > part.size
    size = int.from_bytes(head[4:8], "little") * head.startswith(b"RIFF")
    return size > part.size + SLOPPY_BYTES and not any(size in p for p in PLACEHOLDERS)


def _lacks_last_bytes(part: ByteRange, kind: str) -> bool:
    """Finds a cut that is too small to show in the duration, which encoders state loosely."""
    if kind == "mov":
        name, end = b"", 0
        while len(box := part.at(end, 16)) >= 8 and (size := int.from_bytes(box[:4], "big")):
            size = int.from_bytes(box[8:], "big") if size == 1 else size
            name, end = box[4:8], end + max(size, 8)
        return name == b"mdat" and end > part.size
    if kind == "mpegts":
        return all(part.size % packet for packet in _TRANSPORT_PACKET_BYTES)
    # Writers that could not go back leave all ones here.
    segment = re.search(rb"\x18\x53\x80\x67\x01(?!\xff)(.{7})", part.at(0, 256), re.S)
    if kind == "matroska" and segment:
        return segment.end() + int.from_bytes(segment[1], "big") > part.size
    return False


def _size_of_mp3(part: ByteRange, first_packet: int | None) -> int | None:
    """In bytes, by the tag before the first packet. Only with that tag is its duration stated."""
    start = max((first_packet or 0) - 1500, 0)
    before = part.at(start, (first_packet or 0) - start)
    if (tag := re.search(rb"(?:Xing|Info)\0\0\0(.).{4}(.{4})", before, re.S)) is None:
        return None
    # The count starts with the tag's own frame, at most 38 bytes sooner.
    has_size = tag[1][0] & 3 == 3
    return start + tag.start() - 38 + int.from_bytes(tag[2], "big") if has_size else 0


@contextmanager
def _opened(part: ByteRange) -> Iterator[Any]:
    import av  # It takes a while, and most files do without.

    if _ends_early(part):
        raise InputError(TRUNCATED)
    try:
        part.seek(0)
        # A playlist must not lead to other files or to the network.
        options = {"protocol_whitelist": "none"}
        container = av.open(part, "r", container_options=options, metadata_errors="ignore")
    except (av.FFmpegError, OSError, ValueError) as error:
        cause = "truncated, or never finished" if part.at(4, 4) == b"ftyp" else "an unknown format"
        raise InputError(
            f"not audio that can be read ({cause}); if it plays elsewhere, convert it to WAV"
        ) from error
    with container:
        yield container


def stream_widths(part: ByteRange) -> list[int]:
    """The number of channels in each audio stream, or 0 if it cannot be decoded."""
    with _opened(part) as container:
        return [_width(stream) for stream in container.streams.audio]


def _width(stream: Any) -> int:
    return 0 if stream.codec_context is None else stream.channels


def decode_with_ffmpeg(
    part: ByteRange, number: int, found: Findings
) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks ``(channels, samples)`` of the audio stream ``number``, with their rates."""
    import av

    with _opened(part) as container:
        streams = container.streams.audio
        if number >= len(streams) or not _width(stream := streams[number]):
            raise InputError(f"not audio: it has no stream {number} that can be decoded")
        found.title = stream.metadata.get("title") or stream.metadata.get("name") or ""
        try:
            pieces = _samples(container, stream, part, found)
            for (rate, _), run in itertools.groupby(
                pieces, lambda piece: (piece[0], piece[1].shape[1])
            ):
                while group := [samples for _, samples in itertools.islice(run, 64)]:
                    yield rate, np.ascontiguousarray(np.concatenate(group).T)
        except av.FFmpegError as error:
            cause = f"truncated or damaged ({error.strerror}); copy or export it again"
            raise InputError(cause) from error


def _samples(
    container: Any, stream: Any, part: ByteRange, found: Findings
) -> Iterator[tuple[int, np.ndarray]]:
    """Each frame's rate and ``(samples, channels)``, with silence for what is missing between."""
    import av

    kind, codec = container.format.name.partition(",")[0], stream.codec_context.codec
    stated = None if stream.duration is None else float(stream.duration * stream.time_base)
    is_exact, is_cut, converters = kind in _EXACT, _lacks_last_bytes(part, kind), {}
    seconds = missing = reached = lost = 0.0
    expected, padding, begun, priming = None, None, None, 0
    for packet in container.demux():  # Any stream may be the one that sets the file's duration.
        if packet.pts is not None:
            reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if packet.stream.index != stream.index:
            continue
        if kind == "mp3" and not seconds and (size := _size_of_mp3(part, packet.pos)) is not None:
            is_exact, is_cut = True, size > part.size
        if begun is None and packet.pts is not None:
            begun = float(packet.pts * packet.time_base)
        found.lossy_bytes += packet.size * (codec.lossy and not codec.lossless)
        try:
            frames = packet.decode()
        except av.FFmpegError:
            lost += float((packet.duration or 0) * packet.time_base)
            continue
        for frame in frames:
            rate, key = frame.sample_rate, (frame.format.name, frame.layout.name, frame.sample_rate)
            if key not in converters:
                check_audio(rate, frame.layout.nb_channels)
                converters[key] = av.AudioResampler("flt")
            if kind in _TIMED and frame.time is not None:
                gap = 0 if expected is None else frame.time - expected
                lost = gap if _SHORTEST_GAP < gap < _LONGEST_GAP else lost
                expected = frame.time + frame.samples / rate
            (converted,) = converters[key].resample(frame)
            samples = converted.to_ndarray().reshape(frame.samples, -1)
            if padding is not None:
                yield padding
            # Where the container states the priming, the decoder has already skipped it.
            if not seconds and (frame.time or 0) - (begun or 0) < _IN_STEP_SECONDS:
                priming = _PRIMING.get(codec.canonical_name, 0)
            silence = lost if seconds else _lateness(container, frame.time, priming / rate, found)
            for left in range(round(silence * rate), 0, -BLOCK):
                yield rate, np.zeros((min(left, BLOCK), samples.shape[1]), np.float32)
            missing, seconds, lost = missing + lost, seconds + lost, 0.0
            # The last frame of an MP4 is filled up, past the stated length.
            room = round((stated - seconds) * rate) if kind == "mov" and stated else 0
            padding = (rate, samples[room:]) if 0 < room < len(samples) else None
            yield rate, samples[priming : None if padding is None else room]
            seconds, priming = seconds + frame.samples / rate, max(priming - frame.samples, 0)

    if stated is None and container.duration:
        stated, seconds = container.duration / av.time_base, max(reached, seconds)
    if is_exact and stated and seconds < stated - _TOLERANCE_SECONDS:
        raise InputError(TRUNCATED)
    if missing:
        found.warnings.append(
            f"{missing:.2f} s are missing or damaged, as at a joint; they are now silence"
        )
    if is_cut or (lost and not any(tag in part.at(max(part.size - 1024, 0), 1024) for tag in TAGS)):
        found.warnings.append("its end is damaged or missing, so it may have been cut short")


def _lateness(container: Any, first: float | None, priming: float, found: Findings) -> float:
    """The seconds from the file's start to that of a stream whose ``first`` frame has this time."""
    import av

    if found.sound_start is not None:  # Only the first of several joined files sets the time.
        return 0.0
    cover = av.stream.Disposition.attached_pic
    pictures = [stream for stream in container.streams.video if not stream.disposition & cover]
    starts = [
        float(stream.start_time * stream.time_base)
        for stream in (*pictures, *container.streams.audio)
        if stream.start_time is not None
    ]
    zero, found.sound_start = max(min(starts, default=0), 0), 0.0
    if len(starts) > 1 and first is not None and _IN_STEP_SECONDS < first - zero < _LONGEST_GAP:
        found.sound_start = first - zero + priming
    if pictures:
        found.picture_start = float((pictures[0].start_time or 0) * pictures[0].time_base) - zero
    return found.sound_start
