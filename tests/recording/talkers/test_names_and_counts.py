"""Enrolment, and counts that are given as a range."""

import functools
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from command_line import in_empty_folder, report, save, torchiva  # noqa: F401
from rooms import RATE, in_turns, overlapped, sdr, talk

from benchmarks.common import conversations
from torchiva import Pipeline, separate_files, separate_talkers


@functools.cache
def meeting(data_dir):
    """Three people, and other words by four."""
    scene = conversations.at_an_array(data_dir, *in_turns([0, 1, 2, 0, 2, 1]), 4, 2, 20)
    return scene, [voice[-10 * RATE :] for voice in conversations.long_voices(data_dir)[:4]]


def test_tracks_take_the_names_of_their_voices_and_nobody_elses(data_dir):
    scene, samples = meeting(data_dir)
    high = soxr.resample(samples[2], RATE, 44100), 44100
    enroll = {"zed": samples[0], "amy": high, "absent": samples[3]}
    with pytest.warns(UserWarning, match="o track has the voice of absent"):
        tracks, turns = separate_talkers(scene.mixture, RATE, enroll=enroll)
    amy, other, zed = sorted({turn.speaker for turn in turns})
    assert (amy, other[:7], zed) == ("amy", "source_", "zed")
    assert conversations.sdr_table(scene.images, tracks).argmax(1).tolist() == [2, 1, 0]
    assert turns[0].speaker == "zed"


def test_the_command_enrols_and_knows_when_a_sample_has_changed(data_dir):
    scene, samples = meeting(data_dir)
    save("talk.wav", scene.mixture)
    save("a=b.flac", samples[1])
    command = "separate", "talk.wav", "-o", "out", "--enroll", "the host=a=b.flac"
    assert torchiva(*command).exit_code == 0
    assert sdr(scene.images[[1]], soundfile.read("out/talk/the_host.wav")[0][None]) > 15
    assert " the_host " in Path("out/talk/turns.rttm").read_text()
    assert separate_files("talk.wav", "out", enroll={"the host": "a=b.flac"}) == report()
    assert "--enroll" in torchiva(*command[:4], "--n-src", "auto").stderr
    save("a=b.flac", samples[0])
    assert "another --enroll" in torchiva(*command).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--enroll", "ann"], "ann=ann.wav"),
        (["--enroll", "ann=nothing.wav"], "not a file"),
        (["--enroll", "ann=a.wav", "--enroll", "ann=a.wav"], "twice"),
        (["--enroll", "source_1=a.wav"], "choose another"),
        (["--enroll", "ann=text.wav"], "sample of ann (text.wav): not audio"),
        (["--enroll", "ann=silence.wav"], "no speech"),
        (["--enroll", "ann=blip.wav"], "too short"),
        (["--enroll", "ann=a.wav", "--turns", "text.wav"], "leave out --enroll"),
        (["--n-src", "3-2"], "a range such as 2-4"),
        (["--n-src", "0-2"], "a range such as 2-4"),
        (["--n-src", "2-9"], "At most 8"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(flags, cause):
    save("a.wav", overlapped().mixture)
    save("silence.wav", np.zeros(RATE))
    save("blip.wav", overlapped().mixture[0, :3000])
    Path("text.wav").write_text("no audio")
    run = torchiva("separate", "a.wav", "-o", "out", *flags)
    assert run.exit_code
    assert cause in run.stderr
    assert not [*Path().glob("out/**/*.wav")]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: Pipeline(enroll=["a.wav"]), "must map names"),
        (lambda x: Pipeline(n_src=(2, 3), follow_turns=False), "leave out `follow_turns`"),
        (lambda x: separate_talkers(x, RATE, n_src=(1, 2, 3)), "a range"),
        (lambda x: separate_talkers(x, RATE, enroll={"a": x.T}), r"\(channels, samples\)"),
        (lambda x: separate_talkers(x, RATE, enroll={"a": "none.wav"}), "none.wav"),
        (lambda x: separate_talkers(x, RATE, enroll={"a": x}, turns=[]), "Leave out enroll"),
        (lambda x: separate_talkers(x, RATE, embedder="resemblyzer"), "must be a function"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(overlapped().mixture)


def test_a_range_gives_turns_on_any_channels_and_says_when_it_is_too_low():
    save("a.wav", talk(*in_turns([0, 1, 2, 0, 2, 1]), 4).mixture)
    assert "(3 talkers)" in torchiva("separate", "a.wav", "-o", "out", "--n-src", "3-3").stdout
    assert Path("out/a/turns.rttm").exists()
    assert separate_files("a.wav", "out", n_src=(3, 3)) == report()
    run = torchiva("separate", "a.wav", "-o", "low", "--n-src", "1-2")
    assert "(2 talkers)" in run.stdout
    assert "reached its cap of 2" in run.stderr
