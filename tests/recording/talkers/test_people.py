"""People who move, equipment that is disturbed, and sound that is no talker."""

import numpy as np
import pytest
import soxr
import torch
from rooms import RATE, in_turns, talk

import torchiva
from benchmarks.common import conversations
from benchmarks.common.conversations import Conversation, everyday, mean_gain, talker_gains
from benchmarks.common.scenes import read_audio
from benchmarks.conversations import diarization_error, track_changes
from torchiva.recording.talkers.turns import turns_in
from torchiva.recording.talkers.voices import embed
from torchiva.steps import Diarizer, Follower, Signal
from torchiva.training.simulation.conversations import Meeting, converse
from torchiva.training.simulation.corpus import find_corpus
from torchiva.training.simulation.scenes import Conditions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def diarized(mixture, n_talkers=None, **options):
    signal = Signal.of(np.asarray(mixture), RATE)
    found = Diarizer(**options)(signal, n_talkers)
    return len(found.presence), turns_in(
        found.presence > 0, "abcdefgh"[: len(found.presence)], signal
    )


@pytest.mark.parametrize("mics", [[0, 2], [0, 2, 4, 6]])
def test_one_who_walks_about_is_one_talker(data_dir, mics):
    assert diarized(read_audio(data_dir / "recordings/live/walker_8ch.flac")[mics])[0] == 1


@pytest.mark.parametrize("name", ["keyboard", "busy-street", "office", "restaurant"])
def test_noise_is_no_talker(data_dir, name):
    assert diarized(read_audio(data_dir / "noise" / f"{name}.flac"))[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "least"), [("shifting", 10), ("traded", 15)])
def test_people_who_change_seats_keep_their_tracks(data_dir, suite, least, monkeypatch):
    # The suite's other five scenes take longer to render than this one takes to separate.
    suites = conversations.definition(data_dir, "everyday")

    def first_only(suite, index, *sources, render=suites.reseated):
        return None if index else render(suite, index, *sources)

    monkeypatch.setattr(suites, "reseated", first_only)
    first = suites.scenes(suite)[0]
    scene = Conversation(first.mixture.astype(np.float32), first.images, first.turns)
    tracks = torchiva.separate_talkers(scene.mixture, RATE).tracks
    assert len(tracks) == 3
    assert track_changes(scene, tracks) == 0
    assert mean_gain(scene, tracks) > least


@pytest.mark.parametrize("change", ["gain", "delay", "bump"])
@pytest.mark.parametrize("layout", ["array", "close"])
def test_disturbed_equipment_and_leaning_make_no_new_talker(data_dir, layout, change):
    corpus = find_corpus([data_dir / "speech"], data_dir / "noise", None, print)
    conditions = Conditions(2, 2, 30 * RATE, 20, layout, "sway", ("diffuse",), takes_turns=True)
    scene = converse(Meeting(conditions, 0, 0.15, change), corpus, np.random.default_rng(0))
    count, turns = diarized(scene.mixture)
    assert count == 2
    assert diarization_error(Conversation(*scene), turns, collar=0) < 15


def test_a_mix_with_bleed_but_no_delay_or_echo(data_dir):
    script, seconds = in_turns([0, 1, 0, 1])
    dry = conversations.speak(conversations.long_voices(data_dir), script, seconds)
    mixing = np.array([[1, 0.2], [0.3, 1]], np.float32)
    result = torchiva.Pipeline(n_src="auto", noise="keep")(mixing @ dry, RATE)
    assert len(result.tracks) == 2
    assert conversations.sdr_table(dry, result.tracks).max(1).min() > 20


def test_filters_follow_a_walker_and_leave_nobody_worse_off(data_dir):
    scene = everyday(data_dir, "walker4")[0]
    followed, fixed = (
        talker_gains(
            scene, torchiva.Pipeline(n_src="auto", follower=step)(scene.mixture, RATE).tracks
        )
        for step in (Follower(), None)
    )
    assert followed.min() > 0
    assert followed.mean() > max(8.5, fixed.mean() + 1.5)


@pytest.mark.parametrize("options", [{"noise": "keep"}, {"reverb": "remove"}, {"rate": 22050}])
def test_the_follower_keeps_to_the_options(data_dir, options):
    scene, rate = everyday(data_dir, "walker4")[0], options.get("rate", RATE)
    options = {name: value for name, value in options.items() if name != "rate"}
    mixture = soxr.resample(scene.mixture.T, RATE, rate).T
    tracks = torchiva.separate_talkers(mixture, rate, **options).tracks
    tracks = soxr.resample(tracks.T, rate, RATE).T[:, : scene.mixture.shape[1]]
    assert mean_gain(scene, tracks) > 2
    missing = np.linalg.norm(tracks.sum(0) - scene.mixture[0]) / np.linalg.norm(scene.mixture[0])
    assert (missing < 0.15) == ("noise" in options)


def test_who_sits_still_keeps_the_fixed_filters():
    scene = talk(*in_turns([0, 1, 0, 1]))
    followed, fixed = (
        torchiva.Pipeline(n_src="auto", follower=step)(scene.mixture, RATE).tracks
        for step in (Follower(), None)
    )
    assert np.array_equal(followed, fixed)


def test_another_embedder_decides_whatever_its_scale(data_dir):
    """Only their voices tell two people apart who speak from one place."""
    script, seconds = in_turns([0, 1] * 3, each=4, overlap=-1)
    dry = conversations.speak(conversations.long_voices(data_dir), script, seconds)
    scene = Conversation(dry.sum(0)[None].repeat(2, 0), dry, script)

    def offset(waveform):
        return np.append(embed(waveform).numpy(), 3)  # All its cosines are over 0.8.

    count, turns = diarized(scene.mixture, embedder=offset)
    assert count == 2
    assert diarization_error(scene, turns) < 10
    assert diarized(scene.mixture, embedder=lambda waveform: torch.ones(4))[0] == 1


@pytest.mark.parametrize("answer", [None, "text", 1.0, torch.zeros(3, 3), [1, float("nan")]])
def test_a_bad_embedder_is_named(answer):
    with pytest.raises(ValueError, match="embedder must turn a waveform"):
        diarized(talk([(0, 0, 2)], 2).mixture, embedder=lambda waveform: answer)
