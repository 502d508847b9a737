"""Videos and Broadcast Waves, written without the package's help."""

import io
import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import soundfile

LAYOUTS = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}
SUBTITLES = b"1\n00:00:02,000 --> 00:00:03,000\nThe end\n\n"


def muxed(
    name, *streams, codec="flac", rate=48000, video=False, subtitle=False, start=0, options=None
):
    """Each of ``streams`` is ``(channels, samples)``, and begins ``start`` seconds in."""
    with av.open(name, "w", options=options) as output:
        film = video and output.add_stream("mpeg2video", rate=25, width=32, height=32)
        tracks = [output.add_stream(codec, rate=rate, layout=LAYOUTS[len(x)]) for x in streams]
        packets = []
        if subtitle:
            with av.open(io.BytesIO(SUBTITLES), format="srt") as source:
                text = output.add_stream_from_template(source.streams[0])
                packets = [packet for packet in source.demux() if packet.size]
                packets[0].stream = text
        for track, x in zip(tracks, streams, strict=True):
            frame = av.AudioFrame.from_ndarray(
                x.T.reshape(1, -1).astype("f"), "flt", LAYOUTS[len(x)]
            )
            frame.sample_rate, frame.time_base = rate, Fraction(1, rate)
            frame.pts = round(start * rate)
            packets += [*track.encode(frame), *track.encode(None)]
        if film:
            count = round(25 * (start + streams[0].shape[1] / rate))
            pictures = [*(av.VideoFrame(32, 32, "yuv420p") for _ in range(count)), None]
            packets += [packet for picture in pictures for packet in film.encode(picture)]
        output.mux(sorted(packets, key=lambda one: (one.dts or 0) * (one.time_base or 0)))


def broadcast_wave(name, audio, rate, samples_since_midnight=0, names=()):
    soundfile.write(file := io.BytesIO(), np.asarray(audio).T, rate, "PCM_24", format="WAV")
    tracks = "".join(
        f"<TRACK><INTERLEAVE_INDEX>{k}</INTERLEAVE_INDEX><NAME>{one}</NAME></TRACK>"
        for k, one in reversed([*enumerate(names, start=1)])
    )
    bext = (bytes(338) + struct.pack("<Q", samples_since_midnight)).ljust(602, b"\0")
    ixml = f"<BWFXML><TRACK_LIST>{tracks}</TRACK_LIST></BWFXML>".encode().ljust(1000)
    before, after = (
        k + struct.pack("<I", len(x)) + x for k, x in [(b"bext", bext), (b"iXML", ixml)]
    )
    body = b"WAVE" + before + file.getvalue()[12:] + after
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)


def time_reference(path):
    """As FFmpeg reads it."""
    with av.open(str(path)) as container:
        return int({key.lower(): x for key, x in container.metadata.items()}["time_reference"])
