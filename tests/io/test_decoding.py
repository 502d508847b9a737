"""Containers, and files in which audio could be dropped or misread without a word."""

import io
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from command_line import RATE, clip, in_empty_folder, save, separate, sources  # noqa: F401
from helpers import error
from scipy.signal import resample_poly

from torchiva.base.errors import InputError
from torchiva.io.decoding import blocks, read_header

FORMS = {
    "a.m4a": ("ipod", "aac"),
    "a.mp4": ("mp4", "aac"),
    "a.mov": ("mov", "pcm_s24le"),
    "a.mkv": ("matroska", "flac"),
    "a.webm": ("webm", "libopus"),
    "a.oga": ("ogg", "flac"),
    "a.mp3": ("mp3", "libmp3lame"),
    "a.aac": ("adts", "aac"),
    "a.mts": ("mpegts", "ac3"),
    "a.wv": ("wv", "wavpack"),
}
HIGH = 48000


def tones(n_channels=2, seconds=2, rate=HIGH):
    """Each channel has its own pitch."""
    hertz = 300 + 170 * np.arange(n_channels)[:, None]
    return (0.3 * np.sin(2 * np.pi * hertz * np.arange(seconds * rate) / rate)).astype("f")


def encoded(name, *streams, rate=HIGH, video=False, gap=0, bit_rate=192000):
    (container, codec), file = FORMS[name], io.BytesIO()
    options = {"movflags": "frag_keyframe"} if gap and container == "mp4" else {}
    with av.open(file, "w", container, options=options) as output:
        film = output.add_stream("mpeg4", rate=5, width=32, height=32) if video else None
        layouts = [{1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}[len(x)] for x in streams]
        tracks = [
            output.add_stream(codec, rate=rate, layout=one, bit_rate=bit_rate) for one in layouts
        ]
        for track, layout, audio in zip(tracks, layouts, streams, strict=True):
            frame = av.AudioFrame.from_ndarray(audio.T.reshape(1, -1).copy(), "flt", layout)
            frame.sample_rate, frame.pts = rate, 0
            for packet in [*track.encode(frame), *track.encode(None)]:
                if not (gap and 1 <= packet.pts * packet.time_base < 1 + gap):
                    output.mux(packet)
        if film:
            pictures = (av.VideoFrame(32, 32, "yuv420p") for _ in range(15))
            output.mux([packet for picture in [*pictures, None] for packet in film.encode(picture)])
    return file.getvalue()


def read(content, name="a.wav"):
    Path(name).write_bytes(content)
    header, audio = read_header(Path(name)), np.hstack([*blocks(Path(name))])
    assert audio.shape == (header.n_channels, header.n_samples)
    return audio, header


def pitches(audio, rate=HIGH):
    return (np.abs(np.fft.rfft(audio, rate)).argmax(1)).tolist()


@pytest.mark.parametrize("name", FORMS)
def test_a_folder_of_what_ffmpeg_decodes_is_separated(name, capfd):
    Path("in").mkdir()
    speech = resample_poly(clip(n_samples=2 * RATE), 3, 1, axis=1)
    Path("in", name).write_bytes(encoded(name, speech, video=name in ("a.mp4", "a.mov", "a.mkv")))
    assert separate("in").stderr == capfd.readouterr().err == ""
    total = sources("out/a").sum(0)
    # These do not state where the last frame's audio ends.
    assert 0 <= len(total) - 2 * HIGH <= 1536 * (name in ("a.aac", "a.mts"))
    assert error(total[: 2 * HIGH], speech[0]) < 0.1


@pytest.mark.parametrize("name", ["a.m4a", "a.mov", "a.mkv", "a.webm", "a.oga", "a.mp3"])
def test_a_file_that_is_cut_short_is_reported(name):
    content = encoded(name, tones() + 0.01 * np.random.default_rng(0).random((2, 1), "f"))
    with pytest.raises(InputError, match="truncated"):
        read(content[: len(content) * 2 // 3], name)


def with_index_first(name):
    """An MP4 or MOV laid out for streaming, which still opens when it is cut."""
    with (
        av.open(io.BytesIO(encoded(name, tones()))) as source,
        av.open(name, "w", options={"movflags": "faststart"}) as output,
    ):
        stream = output.add_stream_from_template(source.streams[0])
        for packet in filter(lambda packet: packet.size, source.demux()):
            packet.stream = stream
            output.mux(packet)
    return Path(name).read_bytes()


@pytest.mark.parametrize("n_bytes", [100, 1000, 2304])
@pytest.mark.parametrize("name", FORMS)
def test_even_a_small_cut_is_reported(name, n_bytes):
    is_mp4 = FORMS[name][0] in ("ipod", "mp4", "mov")
    content = with_index_first(name) if is_mp4 else encoded(name, tones())
    assert read(content, name)[1].warnings == ()
    try:
        (message,) = read(content[:-n_bytes], name)[1].warnings
    except InputError as refusal:
        message = str(refusal)
    assert "cut short" in message or "truncated" in message


def written(audio, rate, container, subtype=None):
    file = io.BytesIO()
    soundfile.write(file, audio.T, rate, subtype, format=container)
    return file.getvalue()


@pytest.mark.parametrize("second_rate", [HIGH, 24000])
@pytest.mark.parametrize(
    "form", ["WAV", "AIFF", "FLAC", "OGG", "a.m4a", "a.webm", "a.mp3", "a.aac"]
)
def test_joined_streams_are_read_whole_even_if_the_rate_changes(form, second_rate):
    parts = (tones(), HIGH), (tones(rate=second_rate)[::-1], second_rate)
    content = b"".join(
        encoded(form, x, rate=rate, bit_rate=96000) if form in FORMS else written(x, rate, form)
        for x, rate in parts
    )
    audio, header = read(content)
    assert header.sample_rate == HIGH
    assert 4 * HIGH <= audio.shape[1] < 4.15 * HIGH
    assert (pitches(audio[:, :HIGH]), pitches(audio[:, -HIGH:])) == ([300, 470], [470, 300])
    assert header.warnings or (form, second_rate) == ("a.aac", HIGH)


def test_a_change_in_the_number_of_channels_is_refused():
    with pytest.raises(InputError, match="from 2 to 1 channels"):
        read(written(tones(), HIGH, "WAV") + written(tones(1), HIGH, "WAV"))


@pytest.mark.parametrize("stated", [0, 0.5])
@pytest.mark.parametrize(
    ("container", "subtype"), [("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("AIFF", "PCM_16")]
)
def test_a_header_that_was_never_finished(container, subtype, stated):
    whole = written(tones(), HIGH, container, subtype)
    early = written(tones()[:, : round(stated * HIGH)], HIGH, container, subtype)
    audio, header = read(early + whole[len(early) :])
    assert error(audio, tones()) < 1e-3
    assert "never finished" in header.warnings[0]


@pytest.mark.parametrize("trailer", [b"TAG" + bytes(125), b"LIST\4\0\0\0INFO", bytes(500)])
def test_tags_and_padding_are_no_audio(trailer):
    audio, header = read(written(tones(), HIGH, "WAV") + trailer)
    assert (audio.shape[1], header.warnings) == (2 * HIGH, ())


@pytest.mark.parametrize("excess", [16, 44])
def test_a_size_that_is_a_little_too_large(excess):
    content = bytearray(written(tones(), HIGH, "WAV"))
    struct.pack_into("<I", content, 40, len(content) - 44 + excess)
    audio, header = read(content)
    assert error(audio, tones()) < 1e-3
    assert f"{excess} bytes more" in header.warnings[0]


def test_lost_packets_keep_their_time():
    audio, header = read(encoded("a.webm", tones(), gap=0.4), "a.webm")
    assert audio.shape[1] == pytest.approx(2 * HIGH, abs=100)
    assert not audio[:, round(1.05 * HIGH) : round(1.35 * HIGH)].any()
    assert "0.40 s are missing" in header.warnings[0]


def test_a_playlist_leads_nowhere_else():
    save("b.wav")
    with pytest.raises(InputError, match="not audio"):
        read(b"ffconcat version 1.0\nfile b.wav\n", "a.mp4")


@pytest.mark.parametrize(("bit_rate", "is_low"), [(32000, True), (160000, False)])
def test_a_low_bit_rate_is_named(bit_rate, is_low):
    Path("a.webm").write_bytes(encoded("a.webm", clip(n_samples=96000), bit_rate=bit_rate))
    assert ("bit rate of only" in separate("a.webm").stderr) == is_low


def test_a_folder_run_counts_what_it_passes_over():
    save("in/a.wav")
    for name in ("b.dss", "c.DSS", "notes.txt", ".hidden"):
        Path("in", name).touch()
    assert "passed over 3 files by extension (2 .dss, 1 .txt)" in separate("in").stdout
