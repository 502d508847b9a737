"""The checks go by speech, and not by whatever is loud."""

import numpy as np
import pytest
import soundfile
import torch
from rooms import RATE, in_turns, table, talk, voices
from scipy.signal import butter, sosfilt

from benchmarks.common.conversations import at_a_table
from torchiva import align, check_channels
from torchiva.cli.demo import RECORDING
from torchiva.training.simulation.faults import with_fault


def rumble(n_samples, seed=0):
    white = np.random.default_rng([1, seed]).standard_normal(n_samples)
    noise = sosfilt(butter(2, 250, fs=RATE, output="sos"), white)
    return noise / noise.std()


def buffeted(mixture, kind):
    time, mixture = np.arange(mixture.shape[1]) / RATE, mixture.copy()
    if kind == "wind":
        mixture[1] += 4 * mixture.std() * np.sin(time) ** 4 * rumble(len(time))
    for k, at in enumerate([0.1, 3, 5.5, 9.9] * (kind == "thumps")):
        force = (time > at) * np.exp(-abs(time - at) / 0.1)
        mixture[k % 2] += 1.0 * force * rumble(len(time), k)
    return mixture


@pytest.mark.parametrize("kind", ["wind", "thumps"])
def test_what_shakes_a_microphone_makes_no_close_ones_and_hides_none(kind):
    array = buffeted(talk(*in_turns([0, 1, 0, 1])).mixture, kind)
    assert check_channels(array, RATE) == ([], [0, 1], 0)
    assert check_channels(buffeted(table().mixture, kind), RATE).ref_mic == "own"


def test_a_whispering_guest_is_no_noise_gate():
    script, seconds = in_turns([0, 1] * 3, overlap=0)
    host, guest = (
        at_a_table(
            [voice] * 2, [(k, a, b if k == talker else a + 0.01) for k, a, b in script], seconds, 1
        )
        for talker, voice in enumerate([voices()[0], whispered(voices()[1])])
    )
    heard = [x.mixture / x.mixture.std() for x in (host, guest)]
    report = check_channels(heard[0] + 0.05 * heard[1], RATE)
    assert report.ref_mic == "own"
    assert len(report.warnings) == 1


def whispered(voice):
    return np.abs(voice) * np.random.default_rng(0).standard_normal(len(voice)).astype("f")


@pytest.mark.parametrize("seed", range(4))
def test_automatic_gain_is_named_and_hides_no_close_microphones(seed):
    script, seconds = in_turns([0, 1] * 3)
    scene = at_a_table(voices(), script, seconds, seed)
    mixture, images = torch.tensor(scene.mixture), torch.tensor(scene.images)
    levelled, _ = with_fault("gain", mixture, images, [0, 1], np.random.default_rng(seed))
    report = check_channels(levelled, RATE)
    assert "automatic gain" in " ".join(report.warnings)
    assert report.ref_mic == "own"
    assert "automatic gain" not in " ".join(check_channels(mixture, RATE).warnings)


def test_a_knob_that_is_turned_once_is_no_automatic_gain():
    mixture = talk(*in_turns([0, 1, 0, 1])).mixture.copy()
    mixture[1, mixture.shape[1] // 2 :] *= 3
    assert check_channels(mixture, RATE) == ([], [0, 1], 0)


@pytest.mark.parametrize("start", [2, 6, 13])
def test_three_seconds_show_no_drift_by_chance(start):
    cut, _ = soundfile.read(RECORDING.with_name("meeting.flac"), 3 * RATE, start * RATE)
    assert align(cut.T, RATE).drifts == (0, 0)


def test_one_turn_each_shows_no_drift_by_chance():
    assert align(talk(*in_turns([0, 1])).mixture, RATE).drifts == (0, 0)
