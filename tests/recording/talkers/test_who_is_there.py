"""People who share a place or say little, and sounds that are nobody's."""

import numpy as np
import pytest
import torch
from rooms import RATE, in_turns, response, sdr, talk
from scipy.signal import butter, oaconvolve, sosfilt

from benchmarks.common import conversations
from torchiva import Pipeline
from torchiva.recording.talkers.sharing import Remark, by_voice
from torchiva.recording.talkers.turns import Trajectory
from torchiva.steps import Diarizer, Signal
from torchiva.training.simulation import noises
from torchiva.training.simulation.vocal import vocalised

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def spoken(data_dir, script, seconds):
    dry = conversations.speak(conversations.long_voices(data_dir), script, seconds)
    return 0.03 * dry / np.array([[voice[voice != 0].std()] for voice in dry])


def with_hiss(mixture):
    return (mixture + np.random.default_rng(0).normal(0, 2e-4, mixture.shape)).astype("f")


def heard(sound, degrees):
    return oaconvolve(sound[None], response(degrees, 2), axes=1)[:, : len(sound)]


def active(mixture, n_talkers=None):
    return Diarizer()(Signal.of(with_hiss(mixture), RATE), n_talkers).presence > 0


@pytest.mark.parametrize("bleed", [0, 0.15])
def test_two_guests_at_one_microphone_or_channel_get_a_track_each(data_dir, bleed):
    dry = spoken(data_dir, *in_turns([0, 1, 2, 1, 0, 2], each=3.2, overlap=-0.2))
    host, guests = heard(dry[0], 25), heard(dry[1] + dry[2], 150)
    mixture = host * [[1], [bleed]] + guests * [[bleed], [1]]
    result = Pipeline(noise="keep")(with_hiss(mixture), RATE)
    assert result.microphones == [0, 1, 1]
    assert sdr(np.stack([heard(voice, 150)[1] for voice in dry[1:]]), result.tracks).min() > 5
    assert any("share a microphone" in one.message for one in result.findings)


@pytest.mark.parametrize(
    ("second", "is_plain", "most", "wanted"),
    [
        (4, True, 8, (2, True)),
        (2, True, 8, (1, True)),
        (4, False, 8, (1, False)),
        (4, True, 1, (1, True)),
    ],
)
def test_a_second_voice_needs_seconds_of_plain_speech(second, is_plain, most, wanted):
    path, noise = Trajectory(0, torch.zeros(16, 2, 2), np.ones(16)), torch.eye(20)
    said = [
        Remark(path, [0.8 * noise[int(k < second)] + 0.6 * noise[k + 2]], is_plain or k >= second)
        for k in range(12)
    ]
    talkers, is_doubtful = by_voice([said], 1, most, 16)
    assert (len(talkers), is_doubtful) == wanted


@pytest.mark.parametrize("manner", ["song", "laughter", "whisper"])
def test_a_caller_who_does_not_just_speak_stays_one_talker(data_dir, manner):
    dry = spoken(data_dir, *in_turns([0, 1, 0, 1], each=3.5, overlap=0))
    turn = dry[0, int(7.5 * RATE) : 11 * RATE]
    turn[:] = vocalised(manner, torch.tensor(turn), np.random.default_rng(0))
    found = active(dry)
    assert len(found) == 2
    assert found[:, 125:160].any(1).tolist() == found[:, 30].tolist()


@pytest.mark.parametrize("n_talkers", [None, 2])
@pytest.mark.parametrize("sound", [noises._music, noises._applause])
def test_music_and_applause_are_nobodys(data_dir, sound, n_talkers):
    dry = spoken(data_dir, [(0, 4, 7), (1, 7, 10), (0, 10, 12)], 12)
    bed = sound(12 * RATE, np.random.default_rng(0)).numpy()
    bed *= 0.03 / bed.std() * np.where(np.arange(len(bed)) < 4 * RATE, 1, 0.3)
    found = active(heard(dry[0], 25) + heard(dry[1], 150) + heard(bed, 90), n_talkers)
    assert len(found) == 2
    assert not found[:, :55].any()


def test_two_people_in_under_two_seconds_are_two():
    assert len(active(talk([(0, 0.2, 0.9), (1, 0.8, 1.5)], 1.6).mixture)) == 2


def test_a_pause_that_the_track_shows_ends_a_turn():
    scene = talk([(0, 0.5, 2.0), (0, 2.5, 4.0)], 4.5)
    dry = conversations.speak([np.resize(scene.images[0, 12000:20000], 4 * RATE)], scene.turns, 4.5)
    first, second = Pipeline(ref_mic="own")(with_hiss(dry * [[1], [0.2]]), RATE).turns
    assert (first.end, second.start) == pytest.approx((2.0, 2.5), abs=0.1)


def test_knocks_during_speech_go_to_the_rest_and_not_to_the_talker(data_dir):
    dry = spoken(data_dir, *in_turns([0, 1, 0, 1]))
    images, time = np.stack([*map(heard, dry, (25, 150))]), np.arange(dry.shape[1]) / RATE
    white = np.random.default_rng(0).standard_normal(images.shape[1:])
    force = sum((time > at) * np.exp(-abs(time - at) / 0.05) for at in (1.5, 4.2, 6.5, 8.8))
    knocks = force * sosfilt(butter(2, 300, fs=RATE, output="sos"), white)
    result = Pipeline()(with_hiss(images.sum(0) + 3 * knocks), RATE)
    wanted, knocked, tracks = (
        sosfilt(butter(4, 300, "high", fs=RATE, output="sos"), x)
        for x in (images[:, 0], images[:, 0] + 3 * knocks[0], result.tracks)
    )
    assert sdr(wanted, knocked).max() < 3
    assert len(tracks) == 2
    assert sdr(wanted, tracks).min() > 15
    assert np.linalg.norm(result.rest - 3 * knocks[0]) < 0.2 * np.linalg.norm(3 * knocks[0])
