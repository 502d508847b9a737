"""Files as people have them."""

import io
import os
import shutil
import struct
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile
from command_line import (  # noqa: F401
    RATE,
    assert_adds_up,
    clip,
    in_empty_folder,
    report,
    result_folders,
    save,
    separate,
    sources,
    torchiva,
    written,
)
from scipy.signal import resample

from benchmarks.common.scoring import gains
from torchiva.files.encoding import wav_header, wav_samples

FORMS = [
    ("a.wav", "WAV", "PCM_U8"),
    ("a.WAV", "WAV", "PCM_16"),
    ("a.wav", "WAV", "PCM_24"),
    ("a.wav", "WAV", "PCM_32"),
    ("a.wav", "WAV", "DOUBLE"),
    ("a.wav", "WAVEX", "FLOAT"),
    ("a.wav", "RF64", "PCM_24"),
    ("a.w64", "W64", "PCM_16"),
    ("a.Flac", "FLAC", "PCM_24"),
    ("a.aif", "AIFF", "PCM_16"),
    ("a.caf", "CAF", "PCM_16"),
    ("a.au", "AU", "PCM_16"),
    ("a.sph", "NIST", "PCM_16"),
    ("a.ogg", "OGG", "VORBIS"),
    ("a.opus", "OGG", "OPUS"),
    ("a.mp3", "MP3", "MPEG_LAYER_III"),
]
SCIPY_FILES = Path(scipy.io.__file__).parent / "tests" / "data"


def refusal(*arguments):
    run = separate(*arguments, exit_code=1)
    (line,) = run.output.splitlines()
    assert not written()
    assert line.endswith(report()[-1]["error"])
    return line


@pytest.mark.parametrize(("name", "container", "subtype"), FORMS)
def test_every_form_is_read_and_its_truncation_noticed(name, container, subtype, capfd):
    path = save(Path("in", name), clip(n_samples=40000), format=container, subtype=subtype)
    whole, decoded = path.read_bytes(), soundfile.read(path)[0]
    path.write_bytes(whole[: len(whole) * 4 // 5])
    if container in ("W64", "CAF"):  # FFmpeg takes their length from the file's size.
        assert "cut short" in separate("in").stderr
        shutil.rmtree("out")
    else:
        assert "truncated" in refusal("in")
    assert capfd.readouterr().err == ""
    path.write_bytes(whole)
    separate("in")
    assert_adds_up("out/a", decoded[:, 0])


@pytest.mark.parametrize(
    ("rate", "hiss", "subtype"),
    [(44100, 0, "PCM_16"), (48000, 0, "FLOAT"), (96000, 3e-3, "PCM_24")],
)
def test_high_rates_separate_as_well_as_16_khz(scene, rate, hiss, subtype):
    talk = scene("paper2", 0)
    # A filter's skirt below 8 kHz would cost a decibel by itself, at any rate.
    x = resample(talk.mixture.numpy(), 10 * rate, axis=1)
    noise = np.fft.rfft(np.random.default_rng(0).standard_normal(x.shape))
    noise[:, : len(talk.mixture[0]) // 2] = 0
    save("high.wav", x + hiss * np.fft.irfft(noise), rate, subtype=subtype)
    save("clean.wav", talk.mixture.numpy())
    assert torchiva("separate", ".", "-o", "out", "--blind").exit_code == 0
    assert soundfile.info("out/high/source_1.wav").samplerate == rate
    # A brick wall, because the skirt of a filter would fold hiss into the band that is scored.
    high = gains(talk, resample(sources("out/high"), 10 * RATE, axis=1))
    assert high.sdr > gains(talk, sources("out/clean")).sdr - 1


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
@pytest.mark.parametrize("path", sorted(SCIPY_FILES.glob("*.wav")), ids=lambda path: path.stem)
def test_scipys_files_are_separated_or_explained(path):
    if "2ch" not in path.name:
        causes = ("mono", "too short", "truncated", "not audio")
        assert refusal(path).split(": ")[2].startswith(causes)
        return
    separate(path)
    _, samples = scipy.io.wavfile.read(path)
    assert_adds_up(
        f"out/{path.stem}", samples[:, 0] / 128 - 1 if "1byteu" in path.name else samples[:, 0]
    )


@pytest.mark.parametrize("n_chunks", [1, 400])
def test_extra_chunks_are_skipped_and_hide_no_truncation(n_chunks):
    plain = save("a.wav").read_bytes()
    extra = (b"iXML" + struct.pack("<I", 5) + b"notes\0") * n_chunks
    body = plain[8:36] + extra + plain[36:] + extra
    whole = b"RIFF" + struct.pack("<I", len(body)) + body
    Path("a.wav").write_bytes(whole[: -len(extra) - 1000])
    assert "truncated" in refusal("a.wav")
    Path("a.wav").write_bytes(whole)
    separate("a.wav")
    assert_adds_up("out/a", clip()[0])


@pytest.mark.parametrize("size", [0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000])
def test_a_wav_written_to_a_pipe_is_not_truncated(size):
    plain, placeholder = save("a.wav").read_bytes(), struct.pack("<I", size)
    Path("a.wav").write_bytes(b"RIFF" + placeholder + plain[8:40] + placeholder + plain[44:])
    separate("a.wav")
    assert_adds_up("out/a", clip()[0])


def test_a_flac_written_to_a_pipe_is_read_to_its_end():
    content = bytearray(save("a.flac").read_bytes())
    content[22:26] = bytes(4)  # The number of samples, where 0 means unknown.
    Path("a.flac").write_bytes(content)
    separate("a.flac")
    assert_adds_up("out/a", clip()[0])


@pytest.mark.parametrize("padding", [0, 77])
@pytest.mark.parametrize("quiet", [slice(0, 8000), slice(8000, None)])
def test_an_mp3_that_states_no_length_is_read_to_its_end(quiet, padding):
    x = clip(n_samples=48000)
    x[:, quiet] = 0
    tagged = save("a.mp3", x, bitrate_mode="VARIABLE", compression_level=0.1).read_bytes()
    id3 = b"ID3\3\0\0\0\0\1\0" + bytes(128 + padding)
    Path("a.mp3").write_bytes(id3 + tagged[tagged.index(tagged[:2], 200) :])
    separate("a.mp3")
    assert 48000 <= sources("out/a").shape[1] <= 48000 + 3 * 1152


def test_unusable_files_get_one_line_each_and_the_rest_go_on(capfd):
    nan, infinite = clip(), clip()
    nan[1, 1600], infinite[0, 0] = np.nan, -np.inf
    save("in/nan.wav", nan, subtype="FLOAT")
    save("in/infinite.wav", infinite, subtype="FLOAT")
    save("in/mono.wav", clip()[0])
    save("in/no samples.wav", clip(n_samples=0))
    save("in/short.wav", clip(n_samples=20))
    save("in/good.wav")
    Path("in/nothing.wav").touch()
    Path("in/page.mp3").write_text("<html>404</html>" * 100)
    Path("in/memo.m4a").write_bytes(b"\0\0\0 ftypM4A " + bytes(100))
    Path("in/link.wav").symlink_to("gone.wav")
    Path("in/notes.txt").write_text("not for us")
    Path("in/._good.wav").write_text("macOS leaves these")
    causes = {
        "nan.wav": "NaN in channel 1 at 0.100 s",
        "infinite.wav": "infinity in channel 0",
        "mono.wav": "mono",
        "no samples.wav": "empty",
        "short.wav": "too short",
        "nothing.wav": "empty",
        "page.mp3": "not audio",
        "memo.m4a": "not audio",
        "link.wav": "cannot be read: No such file",
        "typo.wav": "cannot be read: No such file",
    }
    lines = separate("in", "in/typo.wav", exit_code=1).stderr.splitlines()
    assert len(lines) == len(causes)
    for name, cause in causes.items():
        assert any(line.startswith(f"error: in/{name}: {cause}") for line in lines)
    assert capfd.readouterr().err == ""
    assert result_folders() == ["good"]
    assert sorted(line["status"] for line in report()) == ["error"] * len(causes) + ["ok"]


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        ([[1, 0], [1, 0]], "(dual mono); separation needs a recording from two"),
        ([[1, 0], [0, 1], [-0.5, 0]], "(dual mono); use --channels 0,1"),
        ([[0, 0], [1, 0], [0, 1]], "use --ref-mic 1"),
        ([[1, 0], [0, 1e-3], [0, 1]], "channel 1 is dead or nearly so; use --channels 0,2"),
        ([[0, 0], [0, 0]], "silent"),
    ],
)
def test_useless_channels_get_advice(rows, advice):
    save("a.wav", np.array(rows) @ clip())
    (line,) = separate("a.wav").stderr.splitlines()
    assert line.startswith("warning: a.wav: ")
    assert advice in line
    assert advice in report()[0]["warnings"][0]
    assert np.isfinite(sources("out/a")).all()


def test_loud_results_are_kept_whole_with_a_warning():
    save("a.wav", 30 * clip(), subtype="FLOAT")
    assert "above full scale" in separate("a.wav").stderr
    assert np.abs(sources("out/a")).max() > 1
    np.testing.assert_allclose(sources("out/a").sum(0), 30 * clip()[0], atol=1e-3)


@pytest.mark.parametrize(("n_samples", "container"), [(5, "WAV"), (2**30 + 5, "RF64")])
def test_other_readers_agree_with_our_wav_header(n_samples, container):
    last = np.float32([0.5, -2, 3, 0, 1e-9])
    with Path("a.wav").open("wb") as file:
        file.write(wav_header(44100, n_samples))
        file.seek(4 * (n_samples - 5), io.SEEK_CUR)  # Leaves a hole that takes no disk space.
        file.write(wav_samples(last))
    info = soundfile.info("a.wav")
    assert (info.format, info.frames, info.samplerate) == (container, n_samples, 44100)
    assert "should be" not in info.extra_info
    assert scipy.io.wavfile.read("a.wav", mmap=True)[1][-5:].tolist() == last.tolist()
    os.remove("a.wav")


@pytest.mark.parametrize(
    ("names", "folder"),
    [
        (["talk_ch1.wav", "talk_ch2.wav", "talk_ch10.wav"], "talk"),
        (["S02_U01.CH1.wav", "S02_U01.CH2.wav"], "S02_U01"),
        (["mic1_take3.wav", "mic2_take3.wav"], "take3"),
        (["ES2002a.Array1-01.wav", "ES2002a.Array1-02.wav"], "ES2002a.Array1"),
        (["1.flac", "2.flac"], "monday"),
        (["left.wav", "right.wav"], "monday"),
        (["talk_rear.wav", "talk_right.wav"], "talk"),
    ],
)
def test_one_file_per_microphone(names, folder):
    x = np.vstack([clip(0), clip(3)])
    for name, channel in zip(names, x, strict=False):
        save(Path("monday", name), channel)
    separate("monday", "--mono-files", "--ref-mic", len(names) - 1)
    assert result_folders() == [folder]
    assert_adds_up(f"out/{folder}", x[len(names) - 1])
    assert [Path(path).name for path in report()[0]["inputs"]] == names


def test_several_recordings_of_mono_files_side_by_side():
    for index, name in enumerate(["in/take1", "in/take2", "in/more/take1"]):
        for mic in (0, 1):
            save(f"{name}_ch{mic}.wav", clip(index)[mic])
    separate("in", "--mono-files")
    for index, name in enumerate(["take1", "take2", "more/take1"]):
        assert_adds_up(f"out/{name}", clip(index)[0])


def test_mono_files_a_sample_apart_are_separated_and_a_bad_one_is_named():
    save("m1.wav", clip()[0])
    save("m2.wav", clip()[1, :-1])
    assert separate(".", "--mono-files").stderr == ""
    assert_adds_up("out/m", clip()[0])
    shutil.rmtree("out")
    Path("m2.wav").write_text("oops")
    assert "m2.wav: not audio" in refusal(".", "--mono-files")


@pytest.mark.parametrize(
    "content",
    [
        "in/a b.wav\nin/é.wav".encode(),
        "in/a b.wav\r\nin/é.wav\r\n".encode("utf-8-sig"),
        '"in\\a b.wav"\r\n"in\\é.wav"\r\n'.encode("utf-16"),
        "\ufeffin/a b.wav\rin/é.wav".encode("utf-16-be"),
        "# Monday\n\n  in/a b.wav \t\nin/é.wav\nin/é.wav\n".encode(),
        unicodedata.normalize("NFD", "in/a b.wav\nin/é.wav").encode(),
        "a b.wav\né.wav".encode(),
    ],
)
def test_lists_however_they_were_saved(content):
    save("in/a b.wav")
    save("in/é.wav")
    Path("in/list.txt").write_bytes(content)
    separate("--list", "in/list.txt")
    assert result_folders() == ["a b", "é"]


def test_lists_on_standard_input_and_in_a_legacy_encoding():
    save("é.wav")
    run = separate("--list", "-", input="é.wav".encode("cp1252"), exit_code=1)
    assert "line 1" in run.stderr
    assert "UTF-8" in run.stderr
    assert "not a list" in separate("--list", "é.wav", exit_code=1).stderr
    separate("--list", "-", input="é.wav\n".encode())
    assert result_folders() == ["é"]
