"""Alignment through other channels, at any offset, across lost samples, and despite echoes."""

import functools

import numpy as np
import pytest
from command_line import in_empty_folder, report, save, sources, torchiva  # noqa: F401
from helpers import error, slow
from rooms import RATE, in_turns, overlapped, sdr, table, voices
from scipy.signal import lfilter

from benchmarks.common.conversations import speak
from torchiva import Pipeline, align
from torchiva.io.signal import Signal
from torchiva.steps import Aligner

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@functools.cache
def call():
    """Two talkers who share no room."""
    dry = speak(voices(), *in_turns([0, 1, 0, 1, 0, 1]))
    return 0.05 * dry / dry.std(1, keepdims=True)


def hiss(shape, seed=0):
    return (1e-4 * np.random.default_rng(seed).standard_normal(shape)).astype("f")


def kinds(result):
    return {one.kind: one for one in result.findings}


@pytest.mark.parametrize("flags", ["--n-src auto", "--blind --channels 0,1"])
def test_two_local_tracks_are_aligned_through_the_calls_mix_which_gets_no_track(flags):
    host, guest = call() + hiss(call().shape)
    save("ep/host.wav", host)
    save("ep/guest.wav", guest[round(2.3 * RATE) :])
    # The mix is late, and coarse, as a codec leaves it.
    mix = np.pad(host + 0.7 * guest, (RATE // 2, 0))
    save("ep/zoom.wav", mix * (1 + 2000 * hiss(mix.shape, 1)))
    torchiva("separate", "ep", "--mono-files", "-o", "out", *flags.split())
    assert len(report()) == 1
    assert max(map(error, sources("out/ep"), call())) < 0.05
    assert len(sources("out/ep")) == 2


@pytest.mark.parametrize("lead", [72, -400])
def test_an_offset_of_minutes_is_found(lead):
    first, second = table().mixture
    other = 0.01 * np.resize(voices()[3][::-1], abs(lead) * RATE)
    early = np.concatenate([other, second if lead > 0 else first])
    offsets = align([first, early] if lead > 0 else [early, second], RATE).offsets
    assert offsets[1] == pytest.approx(lead, abs=0.008)


def test_channels_that_share_sound_only_with_each_other_are_aligned():
    first, second = overlapped().mixture
    x = align([hiss(len(first), 1), first, np.roll(second, RATE)], RATE)
    assert np.isnan(x.offsets[1])
    assert x.offsets[2] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("lost", "loser"), [(640, 0), (64, 1), slow(640, 1), slow(2 * RATE, 1)])
def test_lost_samples_are_followed_and_named(lost, loser):
    scene, at = table(2, 10), round(9.3 * RATE)
    channels = [*scene.mixture]
    channels[loser] = np.delete(channels[loser], slice(at, at + lost))
    result = Pipeline()(channels, RATE)
    jump = kinds(result)["jump"]
    assert (jump.channel, jump.is_warning) == (loser, True)
    assert jump.start == pytest.approx(9.3, abs=0.15)
    assert round((jump.end - jump.start) * RATE) == lost
    assert result.tracks.shape == scene.images.shape
    after = slice(at + lost + RATE // 4, None)
    assert max(map(error, result.tracks[:, after], scene.images[:, after])) < 10 ** (-22 / 20)


def test_a_lag_that_changes_with_the_talker_is_no_jump():
    late = np.roll(call(), 400, 1)
    x = np.stack([call()[0] + 0.3 * late[1], call()[1] + 0.3 * late[0]]) + hiss(late.shape)
    assert not Aligner()(Signal.of(x, RATE).split())[1].jumps


@pytest.mark.parametrize(
    ("delays", "gain"), [((0.3, 0), 0.1), ((0.08, 0), 0.3), ((0.3, 0.45), 0.1)]
)
def test_a_lines_echo_is_no_offset_and_is_removed(delays, gain):
    x = call() + hiss(call().shape)
    for source, delay in enumerate(delays):
        echo = lfilter([0.6, 0.3, 0.1], [1], np.pad(call()[source], (round(delay * RATE), 0)))
        x[1 - source] += gain * bool(delay) * echo[: x.shape[1]]
    result = Pipeline()(x, RATE)
    assert {"echo", "aligned", "jump"} & set(kinds(result)) == {"echo"}
    assert max(map(error, result.tracks, call())) < gain / 8


def test_the_same_lag_between_close_microphones_is_an_offset():
    first, second = table().mixture
    result = Pipeline()(np.stack([first, np.roll(second, round(0.3 * RATE))]), RATE)
    assert {"echo", "aligned"} & set(kinds(result)) == {"aligned"}


@pytest.mark.parametrize(("order", "end"), [([0, 1, 2, 0, 1, 2], 11), ([0, 1, 2, 1, 2], 4)])
def test_no_track_is_cut_short_because_the_first_one_ended(order, end):
    dry = 0.05 * speak(voices(), *in_turns(order))
    for name, track in zip("abc", [dry[0, : end * RATE], *dry[1:]], strict=True):
        save(f"in/{name}.wav", track, subtype="FLOAT")
    assert "mix" not in torchiva("separate", "in", "--mono-files", "-o", "out", "--blind").output
    np.testing.assert_allclose(sources("out/in"), dry, atol=1e-4)


def test_alignment_can_be_switched_off_or_given_by_hand():
    first, second = overlapped().mixture
    save("in/a.wav", first)
    save("in/b.wav", np.pad(second, (RATE, 0)))
    scores = {}
    for flag in ("--no-align", "--offsets=0,1", "--offsets=-1,0"):
        torchiva("separate", "in", "--mono-files", "-o", "out", "--blind", "--overwrite", flag)
        scores[flag] = sdr(overlapped().images, sources("out/in")[:, : len(first)]).min()
    assert scores["--no-align"] < 5 < 15 < scores["--offsets=0,1"] == scores["--offsets=-1,0"]
    run = torchiva("separate", "in", "--mono-files", "-o", "other", "--offsets=0,1,2")
    assert "--offsets has 3 values" in run.stderr
