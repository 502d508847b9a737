"""Files with several streams, files that go on in others, and the time that a file keeps."""

from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from command_line import in_empty_folder, report, save, sources, torchiva  # noqa: F401
from helpers import error
from media import broadcast_wave, muxed, time_reference
from rooms import RATE, overlapped, sdr, table

from torchiva import Pipeline
from torchiva.io import continuations
from torchiva.io.decoding import blocks, read_header

HIGH = 48000


def decoded(path, stream=0):
    return np.hstack([*blocks(Path(path), stream)])


def burst(n_channels=2, seconds=1.0):
    """Each channel has a click of its own, at a time of its own."""
    x = np.zeros((n_channels, round(seconds * HIGH)), "f")
    for row in range(n_channels):
        x[row, 12000 + 3000 * row :][:2000] = 0.5 * np.sin(np.arange(2000) / 90) * np.hanning(2000)
    return x


@pytest.mark.parametrize("width", [1, 2])
def test_each_stream_is_a_microphone_even_if_stored_as_a_pair(width):
    scene = table()
    muxed("a.mkv", *(np.tile(row, (width, 1)) for row in scene.mixture), rate=RATE, video=True)
    assert torchiva("separate", "a.mkv", "-o", "out", "--blind").stderr == ""
    assert len(sources("out/a")) == 2
    assert sdr(scene.images, sources("out/a")).min() > 20


def test_a_cameras_mono_streams_are_read_and_can_be_chosen():
    x = np.vstack([overlapped(2, 2).mixture.repeat(3, 1), burst(1, 2)])
    muxed("a.mxf", *x[:, None], codec="pcm_s24le", video=True)
    assert (
        error(Pipeline(blind=True, streams=[1, 0], reverb="ignore")("a.mxf").tracks.sum(0), x[1])
        < 1e-3
    )
    run = torchiva("separate", "a.mxf", "-o", "out", "--blind", "--streams", "0,3")
    assert "its audio streams are 0 to 2" in run.stderr


def test_a_tag_that_is_not_utf8_stops_nothing():
    with soundfile.SoundFile("a.flac", "w", HIGH, 2) as file:
        file.artist = "Zoe Smith"
        file.write(burst().T)
    content = Path("a.flac").read_bytes()
    assert b"Zoe Smith" in content
    Path("a.flac").write_bytes(content.replace(b"Zoe Smith", "Zoë Smith".encode("cp1252")))
    assert error(decoded("a.flac"), burst()) < 1e-3


def test_the_widest_stream_keeps_the_first_channel_numbers():
    x = overlapped(2, 2).mixture
    muxed("a.mkv", x[:1] * 0.5, x, rate=RATE)
    result = Pipeline(blind=True, channels=[1, 0], reverb="ignore")("a.mkv")
    assert error(result.tracks.sum(0), x[1]) < 1e-3


@pytest.mark.parametrize("other", ["audio", "subtitle"])
def test_a_stream_that_others_outlast_is_not_truncated(other):
    muxed("a.mkv", burst(), *[burst(1, 3)] * (other == "audio"), subtitle=other == "subtitle")
    with av.open("a.mkv") as container:
        assert container.duration > 2.5 * av.time_base
    assert read_header(Path("a.mkv")).warnings == ()
    assert error(decoded("a.mkv"), burst()) < 1e-3


@pytest.mark.parametrize("n_channels", [6, 8])
@pytest.mark.parametrize("name", ["a.opus", "a.webm"])
def test_surround_channels_keep_their_order(name, n_channels):
    muxed(name, burst(n_channels), codec="libopus")
    peaks = [np.abs(x).argmax(1) for x in (decoded(name), burst(n_channels))]
    np.testing.assert_allclose(*peaks, atol=700)


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        *((name, "aac", {}) for name in ("a.aac", "a.mp4", "a.mkv", "a.ts", "a.flv")),
        ("a.mp4", "aac", {"movflags": "frag_keyframe+empty_moov"}),
        ("a.mp4", "aac", {"use_editlist": "0"}),
        *(("a.ts", codec, {}) for codec in ("ac3", "mp2", "libopus")),
        ("a.mp3", "libmp3lame", {"write_xing": "0"}),
    ],
)
def test_no_encoders_priming_is_kept(name, codec, options):
    muxed(name, burst(), codec=codec, options=options, video=name[2:] in ("mp4", "mkv", "ts"))
    assert error(decoded(name)[:, :40000], burst()[:, :40000]) < 0.1


@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "flac"), ("a.mp4", "aac"), ("a.ts", "ac3")])
def test_sound_that_starts_late_keeps_the_pictures_time(name, codec):
    muxed(name, burst(), codec=codec, video=True, start=1.5)
    x = decoded(name)
    # MP4 states the start in milliseconds.
    np.testing.assert_allclose(np.abs(x).argmax(1), 72000 + np.abs(burst()).argmax(1), atol=48)
    assert np.abs(x[:, :72000]).max() < 1e-3


def test_the_picture_sets_the_time_whichever_file_comes_first():
    x = overlapped().mixture
    save("in/a_lavalier.wav", np.pad(x[1], (2 * RATE, 0)))
    muxed("in/b_camera.mkv", x[:1], rate=RATE, video=True)
    with pytest.warns(UserWarning, match="2.00 s of channel 0"):
        result = Pipeline(blind=True, ref_mic=1)(sorted(Path("in").iterdir()))
    assert error(result.tracks.sum(0), x[0]) < 1e-3


@pytest.mark.parametrize(
    ("flags", "rate"), [("", RATE), ("--rate 48000 --bits 24", 48000), ("--format flac", RATE)]
)
def test_a_time_reference_is_kept(flags, rate):
    broadcast_wave("a.wav", overlapped(2, 2).mixture, RATE, 13 * 3600 * RATE + 5)
    torchiva("separate", "a.wav", "-o", "out", "--blind", "--rest", *flags.split())
    written = [*Path("out/a").glob("[rs]*")]
    assert [*map(time_reference, written)] == [13 * 3600 * rate + 5 * rate // RATE] * 3


def test_a_time_reference_comes_from_any_recorder_that_has_one():
    x = overlapped().mixture
    save("a.wav", x[0])
    broadcast_wave("b.wav", np.pad(x[1:], ((0, 0), (RATE, 0))), RATE, 1000 * RATE)
    with pytest.warns(UserWarning, match="outside"):
        assert Pipeline(blind=True)(["a.wav", "b.wav"]).time_of_day == pytest.approx(1001, abs=1e-3)


@pytest.mark.parametrize(
    "names",
    [
        ["ZOOM0001_LR", "ZOOM0001_LR-0001", "ZOOM0001_LR-0002"],
        ["Scene1-T001", "Scene1-T001_0002", "Scene1-T001_0003"],
        ["TASCAM_0009", "TASCAM_0010", "TASCAM_0011"],
        ["T03", "T03A", "T03B"],
    ],
)
def test_a_recorders_continuation_files_are_joined(names):
    x, edges = overlapped(2, 3).mixture, [0, 17001, 30000, 48000]
    for name, start, stop in zip(names, edges, edges[1:], strict=False):
        broadcast_wave(f"in/{name}.wav", x[:, start:stop], RATE, 9000 + start)
    assert "it goes on in" in torchiva("separate", "in", "-o", "out", "--blind").stdout
    assert len(report()) == 1
    np.testing.assert_allclose(sources(f"out/{names[0]}").sum(0), x[0], atol=1e-4)


def test_each_microphones_continuations_stay_with_it():
    x = overlapped(2, 3).mixture
    for mic in (0, 1):
        broadcast_wave(f"in/ZOOM0001_Tr{mic + 1}.wav", x[mic, :20000], RATE, 9000)
        broadcast_wave(f"in/ZOOM0001_Tr{mic + 1}-0001.wav", x[mic, 20000:], RATE, 29000)
    torchiva("separate", "in", "-o", "out", "--blind", "--mono-files")
    np.testing.assert_allclose(sources("out/ZOOM0001").sum(0), x[0], atol=1e-4)


@pytest.mark.parametrize(
    ("names", "second_start"),
    [
        (["utt-0001", "utt-0002"], 0),
        (["take", "take_0001"], 0),
        (["take", "take-0002"], 0),
        (["GX010042", "GX020042"], 0),
        (["take1", "take2"], 9000 + 4000 + RATE),
        (["take", "take-0001"], 9000 + 4000 + RATE),
        (["take_Tr1", "take_Tr2"], 9000),
    ],
)
def test_other_files_are_not_joined(names, second_start):
    paths = [Path(f"{name}.wav") for name in names]
    for path, start in zip(paths, (9000 * bool(second_start), second_start), strict=True):
        broadcast_wave(path, np.zeros((2, 4000)), RATE, start)
    assert continuations.joined(paths) == [(path,) for path in paths]


def test_a_full_file_goes_on_in_the_next_but_not_in_another_track():
    paths = [Path(f"{name}.wav") for name in ("REC_041_1", "REC_041_2", "REC_042_1", "REC_042_2")]
    for path in paths:
        soundfile.write(path, np.zeros(10), RATE)
    for path in paths[:2]:
        with path.open("r+b") as file:
            file.truncate(2**31 - 4096)  # A hole, which takes no disk space.
    assert continuations.joined(paths) == [(paths[0], paths[2]), (paths[1], paths[3])]


@pytest.mark.parametrize(
    ("names", "size"),
    [
        (["ZOOM0001_LR.wav", "ZOOM0001_LR-0001.wav", "ZOOM0002_LR.wav"], 2**31 - 4096),
        (["GX010042.MP4", "GX020042.MP4", "GX010043.MP4"], 3 * 10**9),
    ],
)
def test_a_full_file_goes_on_in_its_own_next_part(names, size):
    first, second, other = paths = [*map(Path, names)]
    for path in paths:
        path.touch()
    with first.open("r+b") as file:
        file.truncate(size)
    assert continuations.joined(paths) == [(first, second), (other,)]


def test_the_picture_sets_the_time_even_if_its_sound_is_left_out():
    x = overlapped().mixture
    muxed("camera.mkv", x.sum(0, keepdims=True) / 2, rate=RATE, video=True)
    save("desk.wav", np.pad(x, ((0, 0), (2 * RATE, 0))))
    with pytest.warns(UserWarning, match=r"channels=\[1, 2, 0\]"):
        result = Pipeline(blind=True, channels=[1, 2])(["camera.mkv", "desk.wav"])
    assert sdr(overlapped().images, np.roll(result.tracks, 16, 1)).min() > 10
