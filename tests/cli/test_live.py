"""``torchiva live``."""

import errno
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from command_line import torchiva
from media import muxed
from rooms import overlapped, sdr, table

from torchiva import Stream

# The command runs at whatever rate it is told, and a low one brings the first fits sooner.
RATE = 4000
LIVE = ["live", "-r", RATE, "-c", 2, "--no-realtime"]


@pytest.fixture(scope="module")
def pcm():
    mixture = overlapped().mixture[:, 8000 : 8000 + 2 * RATE]
    return np.round(mixture.T / np.abs(mixture).max() * 12000).astype("<i2")


def by_python(pcm, **options):
    stream = Stream(RATE, pcm.shape[1], latency=0.016, realtime=False, **options)
    return np.hstack([stream(pcm.T.astype("f") / 2**15), stream.flush()]).T


def as_24_bits(samples):
    return (samples.astype("<i4") << 16).view("u1").reshape(-1, 4)[:, 1:].tobytes()


@pytest.mark.parametrize(
    ("name", "encode", "decode"),
    [
        ("s16le", np.ndarray.tobytes, lambda data: np.frombuffer(data, "<i2") / 2**15),
        (
            "s24le",
            as_24_bits,
            lambda data: [
                int.from_bytes(data[k : k + 3], "little", signed=True) / 2**23
                for k in range(0, len(data), 3)
            ],
        ),
        (
            "s32le",
            lambda pcm: (pcm.astype("<i4") << 16).tobytes(),
            lambda data: np.frombuffer(data, "<i4") / 2**31,
        ),
        (
            "f32le",
            lambda pcm: (pcm / 2**15).astype("<f4").tobytes(),
            lambda data: np.frombuffer(data, "<f4"),
        ),
    ],
)
def test_it_gives_what_python_gives(pcm, name, encode, decode):
    result = torchiva(*LIVE, "-f", name, input=encode(np.ascontiguousarray(pcm)))
    assert (result.exit_code, result.stderr) == (0, "")
    np.testing.assert_allclose(decode(result.stdout_bytes), by_python(pcm).ravel(), atol=2**-15)


def test_the_flags_reach_the_stream(pcm):
    flags = "--n-src", 1, "--ref-mic", 1, "--noise", "Remove", "--reverb", "IGNORE", "--speaking"
    three = np.hstack([pcm, pcm[::-1, :1]])
    result = torchiva(*LIVE, "-c", 3, "--far-end", 2, *flags, input=three.tobytes())
    options = {"n_src": 1, "ref_mic": 1, "noise": "remove", "reverb": "ignore", "far_end": 2}
    output = np.frombuffer(result.stdout_bytes, "<i2") / 2**15
    np.testing.assert_allclose(output, by_python(three, **options).ravel(), atol=2**-15)
    assert " s: 0\n" in result.stderr


def test_it_answers_before_the_input_ends(pcm):
    command = [sys.executable, "-m", "torchiva", *map(str, LIVE[:-1])]
    data, held = pcm[:1000].tobytes(), 4 * round(0.016 * RATE)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdin.write(data[:2001])  # A read may end within a sample.
        child.stdin.flush()
        first = child.stdout.read(2000 - held)
        child.stdin.write(data[2001:])
        child.stdin.close()
        output = np.frombuffer(first + child.stdout.read(), "<i2").reshape(-1, 2)
    assert child.returncode == 0
    np.testing.assert_allclose(output.sum(1), pcm[:1000, 0], atol=1)


@pytest.mark.parametrize(
    ("flags", "data", "code", "message"),
    [
        ([], b"RIFF" + bytes(100), 1, "raw samples"),
        ([], b"ID3\x04" + bytes(100), 1, "raw samples"),
        ([], b"\0\0\0\x20ftypisom" + bytes(100), 1, "raw samples"),
        ([], b"caff" + bytes(100), 1, "raw samples"),
        ([], b"", 1, "no audio"),
        (["-c", 17], b"", 2, "number as --n-src"),
        (["-r", 768000, "-c", 16], b"", 2, "resample to 48000 Hz"),
        (["-r", 16], b"", 2, "--sample-rate"),
        (["-c", 1], b"", 2, "--n-mics"),
        (["--n-src", 0], b"", 2, "--n-src must"),
        ([], bytes(1002), 0, "ends within a sample"),
        (["-f", "f32le"], np.full(8, np.nan, "<f4").tobytes(), 1, "check --format"),
        (["--n-src", 3], b"", 2, "--n-src 3"),
        (["--n-src", "some"], b"", 2, "or auto"),
        (["--ref-mic", "mine"], b"", 2, "number or own"),
        (["--latency", 16], b"", 2, "--latency"),
        (["--far-end", 2], b"", 2, "2 channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_says_what_is_wrong(flags, data, code, message):
    result = torchiva(*LIVE, *flags, input=data)
    assert (result.exit_code, message in result.stderr) == (code, True)


@pytest.mark.parametrize(
    ("name", "codec", "first", "encoding"),
    [
        ("a.mp3", "libmp3lame", 0, "s16le"),
        ("a.mp3", "libmp3lame", 1001, "f32le"),
        ("a.aac", "aac", 0, "s24le"),
        ("a.ac3", "ac3", 0, "s32le"),
        ("a.ts", "mp2", 0, "s16le"),
    ],
)
@pytest.mark.parametrize("gain", [0, 1])
def test_compressed_audio_without_a_header_is_refused(tmp_path, name, codec, first, encoding, gain):
    untagged = {"id3v2_version": "0"} if name == "a.mp3" else None
    muxed(
        str(tmp_path / name), gain * overlapped().mixture[:, :48000], codec=codec, options=untagged
    )
    result = torchiva(*LIVE, "-f", encoding, input=(tmp_path / name).read_bytes()[first:])
    assert (result.exit_code, result.stdout_bytes, "raw samples" in result.stderr) == (1, b"", True)


@pytest.mark.parametrize("n_frames", [3, 30])
def test_samples_that_begin_like_an_mp3_are_separated(n_frames):
    """A few frames may be loud by chance, and a faint tone repeats its bytes."""
    frame = np.zeros(192, "<i2")
    frame[:2] = np.frombuffer(b"\xff\xfb\x94\x04", "<i2")
    rest = np.full(1000, 20000 * (n_frames == 3), "<i2")
    data = np.hstack([np.tile(frame, n_frames), rest]).tobytes()
    result = torchiva(*LIVE, input=data)
    assert (result.exit_code, len(result.stdout_bytes)) == (0, len(data))


def test_a_full_disk_is_one_line(monkeypatch):
    def write(data):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(self, chunk):
        monkeypatch.setattr(sys.stdout.buffer, "write", write)
        return chunk

    monkeypatch.setattr(Stream, "__call__", fill_the_disk)
    result = torchiva(*LIVE, input=bytes(400))
    assert (result.exit_code, "standard output: No space left" in result.stderr) == (1, True)


def test_clipping_saturates_and_is_reported_once(monkeypatch):
    monkeypatch.setattr(Stream, "__call__", lambda self, chunk: 3 * chunk)
    result = torchiva(*LIVE, input=np.tile(np.array([20000, -20000], "<i2"), 9000).tobytes())
    assert set(np.frombuffer(result.stdout_bytes, "<i2")) == {32767, -32768}
    assert result.stderr.count("clips") == 1


class Card:
    """Stands in for sounddevice's raw streams. Ctrl-C comes at the end of the recording."""

    recording, played, opened, buffers, position, runs_dry = b"", [], [], [], 0, False
    samplerate, channels, samplesize, latency = RATE, 2, 2, 0.005

    def __init__(self, samplerate, blocksize, device, channels, dtype, latency):
        if device == "none":
            raise ValueError("No input device matching 'none'")
        self.settings, self.active = (samplerate, device, channels, dtype), False
        self.buffers.append(latency)
        self.opened.append(self)

    def start(self):
        self.active = True

    def stop(self):
        self.active = False

    def close(self):
        self.opened.remove(self)

    def read(self, n_frames):
        assert (self.active, self.settings) == (True, (RATE, 3, 2, "int16"))
        if self.position >= len(self.recording):
            raise KeyboardInterrupt
        Card.position += 4 * n_frames
        return self.recording[self.position - 4 * n_frames : self.position], self.position == 640

    def write(self, data):
        assert (self.active, self.settings) == (True, (RATE, None, 2, "int16"))
        self.played.append(data)
        return self.runs_dry


@pytest.fixture
def card(monkeypatch, pcm):
    module = SimpleNamespace(RawInputStream=Card, RawOutputStream=Card, PortAudioError=OSError)
    monkeypatch.setitem(sys.modules, "sounddevice", module)
    monkeypatch.setattr(Card, "recording", pcm.tobytes())
    monkeypatch.setattr(Card, "played", [])
    monkeypatch.setattr(Card, "buffers", [])
    monkeypatch.setattr(Card, "position", 0)


@pytest.mark.usefixtures("card")
def test_it_records_and_plays_on_sound_cards(pcm):
    result = torchiva(*LIVE, "--input-device", 3, "--output-device", "default")
    assert (result.exit_code, result.stdout_bytes, Card.opened) == (0, b"", [])
    assert ("lost input" in result.stderr, Card.buffers) == (True, ["low", "low", 0.02])
    output = np.frombuffer(b"".join(Card.played), "<i2") / 2**15
    np.testing.assert_allclose(output, by_python(pcm).ravel(), atol=2**-15)


@pytest.mark.usefixtures("card")
def test_a_card_that_runs_dry_gets_a_larger_buffer_and_silence_to_fill_it(monkeypatch):
    monkeypatch.setattr(Card, "runs_dry", True)
    monkeypatch.setattr(Card, "recording", Card.recording[:576])
    result = torchiva(*LIVE, "--input-device", 3, "--output-device", "default", "--buffer", 0.1)
    assert (Card.buffers, Card.opened) == ([0.1, 0.1, 0.2, 0.4, 0.5], [])
    assert "--buffer 0.500" in result.stderr
    assert sum(map(len, Card.played)) == 576 + 4 * RATE * (1 + 2 + 4 + 5) // 10


@pytest.mark.parametrize("flags", [[], ["--ref-mic", "own"]])
def test_people_with_a_microphone_each_come_out_at_their_own(flags):
    scene, late = table(), slice(6 * 16000, None)
    result = torchiva(*LIVE, "-r", 16000, "-f", "f32le", *flags, input=scene.mixture.T.tobytes())
    tracks = np.frombuffer(result.stdout_bytes, "<f4").reshape(-1, 2).T
    for image, track, mic in zip(scene.images, tracks, scene.mixture, strict=True):
        assert sdr([image[late]], [track[late]]) > sdr([image[late]], [mic[late]]) + 3


@pytest.mark.usefixtures("card")
def test_a_missing_card_or_package_is_explained(monkeypatch):
    assert "python -m sounddevice" in torchiva(*LIVE, "--input-device", "none").stderr
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert "pip install sounddevice" in torchiva(*LIVE, "--input-device", 0).stderr
