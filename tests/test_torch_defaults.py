"""What a caller makes torch's default dtype or device changes no result for audio on the CPU."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from command_line import in_empty_folder, sources  # noqa: F401
from rooms import RATE, in_turns, overlapped, table, talk

import torchiva


def humming():
    mixture = overlapped().mixture
    return mixture + 0.05 * np.sin(2 * np.pi * 100 * np.arange(mixture.shape[1]) / RATE, dtype="f")


def late_second_channel():
    first, second = overlapped().mixture
    return torchiva.align([first, second[4000:]], RATE).waveform


def followed_and_named():
    scene = talk(*in_turns([0, 1]))
    options = {"follower": torchiva.steps.Follower(2), "enroll": {"ann": scene.images[0]}}
    return torchiva.Pipeline(**options)(scene.mixture, RATE).tracks


def from_a_file():
    soundfile.write("a.wav", table().mixture.T, RATE)
    out = Path(f"{torch.get_default_dtype()} on {torch.get_default_device()}")
    torchiva.separate_files("a.wav", out, plot=True)
    return sources(out / "a")


def streamed():
    mixture = overlapped(3).mixture[:, : 2 * RATE]
    return torchiva.Stream(RATE, 3, latency=0.016, realtime=False, far_end=2, n_src="auto")(mixture)


CALLS = {
    "hum": lambda: torchiva.separate(humming(), RATE),
    "noise": lambda: torchiva.separate(overlapped(3).mixture, RATE, n_src=2, noise="remove"),
    "own": lambda: torchiva.separate(table().mixture, RATE, ref_mic="own"),
    "talkers": lambda: torchiva.separate_talkers(talk(*in_turns([0, 1])).mixture, RATE).tracks,
    "follower": followed_and_named,
    "align": late_second_channel,
    "check": lambda: np.array(torchiva.check_channels(overlapped(3).mixture, RATE).channels),
    "file": from_a_file,
    "stream": streamed,
}


@contextlib.contextmanager
def double_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", CALLS)
def test_the_result_is_the_same(name):
    expected = CALLS[name]()
    # The meta device stands in for a GPU: any tensor that lands on it makes the call fail.
    for defaults in (double_by_default(), torch.device("meta")):
        with defaults:
            actual = CALLS[name]()
        assert actual.dtype == expected.dtype
        np.testing.assert_allclose(actual, expected, atol=1e-3 * np.abs(expected).max())
