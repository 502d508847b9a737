"""Containers, and files in which audio could be dropped or misread without a word."""

import io
import struct
from itertools import product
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
    if container == "mp3":  # Above this, the LAME in PyAV 19 overflows its buffer.
        bit_rate = min(bit_rate, 128000)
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
@pytest.mark.parametrize("name", sorted(set(FORMS) - {"a.mkv", "a.webm", "a.mp3"}))
def test_even_a_small_cut_is_reported(name, n_bytes):
    """In the other forms, a cut shows only in the length, which is stated loosely."""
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


def joined(form, second_rate=HIGH):
    parts = (tones(), HIGH), (tones(rate=second_rate)[::-1], second_rate)
    return b"".join(
        encoded(form, x, rate=rate, bit_rate=96000) if form in FORMS else written(x, rate, form)
        for x, rate in parts
    )


@pytest.mark.parametrize(
    ("form", "second_rate"),
    [*product(["FLAC", "a.webm", "a.mp3", "a.aac"], [HIGH, 24000]), ("OGG", HIGH)],
)
def test_joined_streams_are_read_whole_even_if_the_rate_changes(form, second_rate):
    audio, header = read(joined(form, second_rate))
    assert header.sample_rate == HIGH
    assert 4 * HIGH <= audio.shape[1] < 4.15 * HIGH
    assert (pitches(audio[:, :HIGH]), pitches(audio[:, -HIGH:])) == ([300, 470], [470, 300])
    is_resampled = second_rate != HIGH and form != "a.webm"  # Opus is coded at one rate.
    assert any("rate changes" in warning for warning in header.warnings) == is_resampled


@pytest.mark.parametrize(("form", "second_rate"), [("WAV", HIGH), ("AIFF", HIGH), ("OGG", 24000)])
def test_joined_files_that_no_decoder_reads_whole_are_refused(form, second_rate):
    with pytest.raises(InputError, match=r"end to end|joined"):
        read(joined(form, second_rate))


def test_what_follows_an_mp4_is_named():
    audio, header = read(encoded("a.mov", tones()) * 2, "a.mov")
    assert error(audio, tones()) < 1e-3
    assert "joined end to end" in header.warnings[0]


def test_a_change_in_the_number_of_channels_is_refused():
    with pytest.raises(InputError, match="from 2 to 1 channels"):
        read(written(tones(), HIGH, "FLAC") + written(tones(1), HIGH, "FLAC"))


def unfinished(container, subtype, stated):
    """Its header is that of the first ``stated`` seconds."""
    whole = written(tones(), HIGH, container, subtype)
    early = written(tones()[:, : round(stated * HIGH)], HIGH, container, subtype)
    return early + whole[len(early) :]


@pytest.mark.parametrize("stated", [0, 0.5])
@pytest.mark.parametrize(
    ("container", "subtype"), [("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("RF64", "FLOAT")]
)
def test_a_header_that_was_never_finished(container, subtype, stated):
    audio, header = read(unfinished(container, subtype, stated))
    assert error(audio, tones()) < 1e-3
    assert "never finished" in header.warnings[0]


@pytest.mark.parametrize("stated", [0, 0.5])
@pytest.mark.parametrize("container", ["AIFF", "W64"])
def test_other_unfinished_files_are_refused(container, stated, capfd):
    with pytest.raises(InputError, match="never finished"):
        read(unfinished(container, "PCM_16", stated))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "options",
    [
        {"format": "WAV", "endian": "BIG"},
        {"format": "OGG", "subtype": "OPUS"},
    ],
)
def test_what_ffmpeg_would_misread_has_the_rate_and_samples_that_were_written(options):
    x = tones(rate=RATE)[:, :8000]
    audio, header = read(save("b", x, **options).read_bytes())
    assert (header.sample_rate, audio.shape) == (RATE, x.shape)
    assert error(audio, x) < 0.2


def test_an_mp3_with_a_large_tag_is_whole_until_it_is_cut():
    content = encoded("a.mp3", tones())
    tag = b"ID3\3\0\0\0\x10\0\0" + bytes(2**18)
    assert read(tag + content, "a.mp3")[1].warnings == ()
    with pytest.raises(InputError, match="truncated"):
        read(tag + content[: len(content) // 2], "a.mp3")


@pytest.mark.parametrize(
    "trailer", [b"TAG" + bytes(125), b"LIST\x10\0\0\0" + b"INFO" * 4, bytes(500)]
)
def test_tags_and_padding_are_no_audio(trailer):
    audio, header = read(written(tones(), HIGH, "WAV") + trailer)
    assert (audio.shape[1], header.warnings) == (2 * HIGH, ())


def test_samples_that_spell_a_chunks_name_are_still_audio():
    content = written(np.zeros((2, 0)), HIGH, "WAV") + b"loud" * 1000
    assert read(content)[0].shape == (2, 1000)


@pytest.mark.parametrize("excess", [16, 44])
def test_a_size_that_is_a_little_too_large(excess):
    content = bytearray(written(tones(), HIGH, "WAV"))
    struct.pack_into("<I", content, 40, len(content) - 44 + excess)
    audio, header = read(content)
    assert error(audio, tones()) < 1e-3
    assert header.warnings == ()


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
