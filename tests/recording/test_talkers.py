"""Conversations: ``separate_talkers``, ``--n-src auto`` and ``separate_files``."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from command_line import in_empty_folder, report, save, sources, torchiva, written  # noqa: F401
from helpers import degenerate_waveforms, error, slow
from hypothesis import given
from hypothesis import strategies as st
from pyannote.database.util import load_rttm
from rooms import RATE, in_turns, overlapped, sdr, talk
from scipy.signal import lfilter, resample_poly

from benchmarks.common.conversations import at_an_array, mean_gain, sdr_table, suite_scene
from benchmarks.conversations import diarization_error, track_changes
from torchiva import priors, separate_files, separate_talkers
from torchiva.recording.segments import spans_of_few_talkers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@functools.cache
def three_on_stereo():
    return talk(*in_turns([0, 1, 2, 0, 2, 1]), snr_db=20)


@functools.cache
def by_default():
    return separate_talkers(three_on_stereo().mixture, RATE)


@pytest.mark.parametrize(
    ("n_talkers", "n_mics", "least"), [(1, 4, 1), (2, 2, 12), (3, 2, 12), (2, 8, 17)]
)
def test_each_talker_gets_a_track_and_their_turns(n_talkers, n_mics, least):
    order = [k % n_talkers for k in range(max(2 * n_talkers, 4))]
    scene = talk(*in_turns(order, overlap=0.7 if n_talkers > 1 else -1), n_mics, snr_db=20)
    tracks, turns = separate_talkers(scene.mixture, RATE)
    assert len(tracks) == n_talkers
    assert mean_gain(scene, tracks) > least
    assert diarization_error(scene, turns) < 12
    assert track_changes(scene, tracks) == 0


@pytest.mark.slow
def test_eight_talkers_on_four_microphones(data_dir):
    scene = at_an_array(data_dir, *in_turns([*range(8)] * 2), 4, 0, 20)
    tracks, turns = separate_talkers(scene.mixture, RATE)
    assert len(tracks) == 8
    assert mean_gain(scene, tracks) > 17
    assert diarization_error(scene, turns) < 12
    assert track_changes(scene, tracks) == 0


def test_a_track_is_silent_between_its_turns_and_clips_no_word():
    scene = three_on_stereo()
    tracks = by_default().tracks
    tracks = tracks[sdr_table(scene.images, tracks).argmax(1)]
    size = len(tracks[0]) // 1600 * 1600
    wanted, found = (x[:, :size].reshape(3, -1, 1600).std(-1) for x in (scene.images, tracks))
    words = wanted > 0.15 * wanted.max(1, keepdims=True)
    assert (found[words] > 0.4 * wanted[words]).all()
    assert (found[wanted < 1e-6] == 0).mean() > 0.82


@pytest.mark.parametrize(
    ("suite", "least"), [("talk2x2", 15), slow("talk3x2", 13), slow("talk3x4", 18)]
)
def test_real_speech_in_a_measured_room(data_dir, suite, least):
    scene = suite_scene(data_dir, suite, 2)
    tracks, turns = separate_talkers(scene.mixture, RATE)
    assert len(tracks) == len(scene.images)
    assert mean_gain(scene, tracks) > least
    assert diarization_error(scene, turns) < 12


@pytest.mark.parametrize(
    ("name", "count"),
    [("two_talkers_5mic/mix", 2), ("arrays/chime3_13", 1), ("arrays/mcwsjav_8ch", 1)],
)
def test_real_recordings_are_counted(data_dir, name, count):
    audio = soundfile.read(data_dir / "recordings" / f"{name}.flac")[0].T
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no track holds")  # One is in loud noise.
        assert len(separate_talkers(audio, RATE).tracks) == count


@pytest.mark.parametrize("n_mics", [2, slow(4)])
def test_silence_and_noise_give_no_talker_and_say_so(n_mics):
    white = np.random.default_rng(0).standard_normal((n_mics, 40 * RATE))
    fan = lfilter([1], [1, -0.95], white[0]) + 0.1 * white
    for x in (0 * white, white, fan):
        with pytest.warns(UserWarning, match="No talker was found"):
            tracks, turns = separate_talkers(x, RATE)
        assert (tracks.shape, turns) == ((0, 40 * RATE), [])


def test_a_long_pause_in_noise_adds_no_talker():
    scene = talk([(0, 1, 5), (1, 4, 9), (1, 70, 73), (0, 73, 76)], 77, snr_db=15)
    assert len(separate_talkers(scene.mixture, RATE).tracks) == 2


@pytest.mark.parametrize("n_samples", [1, 300, 20000])
def test_degenerate_input_stays_finite(n_samples):
    warnings.simplefilter("ignore")
    x = overlapped().mixture[:, :n_samples]
    cases = [*degenerate_waveforms(2, max(n_samples, 8)).values(), 1e-20 * x, 1e15 * x, x[[0, 0]]]
    for waveform in cases:
        for turns in (None, [("a", 0, 1), ("b", 0, 0.5)]):
            assert np.isfinite(
                np.asarray(separate_talkers(waveform, RATE, turns=turns).tracks)
            ).all()


def test_other_rates_levels_and_tensors_give_the_same_talkers():
    scene = three_on_stereo()
    high = torch.from_numpy(resample_poly(scene.mixture, 3, 1, axis=1)) * 1e-6
    tracks, turns = separate_talkers(high, 3 * RATE)
    assert diarization_error(scene, turns) < 12
    assert mean_gain(scene, resample_poly(tracks.numpy(), 1, 3, axis=1)) > 12


@pytest.mark.parametrize(
    "options", [{"reverb": "remove"}, {"reverb": "ignore"}, {"prior": "speech"}, {"n_src": 3}]
)
def test_the_options(options):
    scene = three_on_stereo()
    options = options | {"prior": priors.speech()} if "prior" in options else options
    tracks = separate_talkers(scene.mixture, RATE, **options).tracks
    assert mean_gain(scene, tracks) > 8
    is_default = error(tracks, by_default().tracks) < 1e-3
    assert is_default == ("n_src" in options)


def test_more_at_once_than_microphones_is_mentioned_and_nothing_is_dropped():
    scene = talk([(0, 0, 7), (1, 4, 11), (2, 5, 6), (2, 11, 14)], 14)
    with pytest.warns(UserWarning, match="more than 2 talk at once"):
        tracks, _ = separate_talkers(scene.mixture, RATE, turns=scene.turns)
    crowded = slice(5 * RATE, 6 * RATE)
    assert error(tracks.sum(0)[crowded], scene.mixture[0, crowded]) < 0.15


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 900))
def test_spans_cover_the_recording_with_few_talkers_each(seed, most, n_blocks):
    rng = np.random.default_rng(seed)
    choices = rng.integers(0, 9, (most, n_blocks))[:, np.arange(n_blocks) // rng.integers(1, 60)]
    active = (choices[None] == np.arange(5)[:, None, None]).any(1)
    position = 0
    for start, stop, rows in spans_of_few_talkers(active, most, 200):
        assert position == start < stop <= start + 200
        assert rows == np.flatnonzero(active[:, start:stop].any(1)).tolist()
        assert len(rows) <= most
        position = stop
    assert position == n_blocks


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_src": 9}, "At most 8"),
        ({"n_src": 2, "turns": [("a", 0, 1)]}, "Leave out n_src"),
        ({"turns": [("a", 2, 1)]}, "start ≤ end"),
        ({"turns": [(0, 1, "a")]}, "speaker, start, end"),
        ({"ref_mic": 2}, "not one of the 2"),
    ],
)
def test_bad_requests_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        separate_talkers(overlapped().mixture, RATE, **options)


def test_separate_files_takes_numpy_integers():
    save("a.wav", overlapped(4).mixture)
    (line,) = separate_files("a.wav", "out", n_src=np.int64(2), channels=np.arange(3))
    assert len(line["outputs"]) == 2
    same = "--n-src", 2, "--channels", "0,1,2"
    assert "already done" in torchiva("separate", "a.wav", "-o", "out", *same).stdout


def test_the_command_writes_the_librarys_tracks_and_turns_and_resumes():
    scene = three_on_stereo()
    save("in/my talk.wav", scene.mixture, subtype="FLOAT")
    save("in/empty.wav", 0 * scene.mixture)
    command = "separate", "in", "-o", "out", "--n-src", "auto", "--plot"
    run = torchiva(*command)
    assert "(3 talkers)" in run.stdout
    assert "empty.wav: no talker was found" in run.stderr
    tracks, turns = separate_talkers(scene.mixture, RATE, n_src="auto")
    assert error(sources("out/my talk"), tracks) < 1e-2
    found = load_rttm("out/my talk/turns.rttm")["my_talk"].itertracks(yield_label=True)
    assert [(name, round(span.start, 3), round(span.end, 3)) for span, _, name in found] == turns
    assert Path("out/empty/turns.rttm").read_text() == ""
    assert sorted(len(line["outputs"]) for line in report()) == [0, 3]

    before = written()
    Path("out/my talk/turns.rttm").unlink()
    assert "1 already done" in torchiva(*command).stdout
    assert written() == before
    assert Path("out/my talk/turns.rttm").exists()
    assert "another --n-src" in torchiva("separate", "in", "-o", "out").stderr


def test_the_command_counts_the_talkers_unless_told_to_be_blind():
    save("a.wav", three_on_stereo().mixture)
    for name, flags in {"told": ["--n-src", 3], "found": []}.items():
        assert "(3 talkers)" in torchiva("separate", "a.wav", "-o", name, *flags).stdout
    assert error(sources("told/a"), sources("found/a")) < 1e-4
    save("b.wav", overlapped(4).mixture)
    assert "(4 sources)" in torchiva("separate", "b.wav", "-o", "out", "--blind").stdout
    assert not Path("out/b/turns.rttm").exists()
    assert "--blind" in torchiva("separate", "b.wav", "-o", "out").stderr
    run = torchiva("separate", "b.wav", "-o", "out", "--blind", "--n-src", "auto")
    assert (run.exit_code, "leave out --blind" in run.stderr) == (2, True)


def test_turns_keep_the_first_recorders_time():
    scene = talk(*in_turns([0, 1, 0, 1, 0, 1]))
    save("a_ch1.wav", scene.mixture[0])
    save("a_ch2.wav", scene.mixture[1, 2 * RATE :])
    torchiva("separate", ".", "--mono-files", "-o", "out", "--n-src", "auto")
    later = slice(2 * RATE, None)
    assert sdr(scene.images[:, later], sources("out/a")[:, later]).min() > 12
    starts = [span.start for span in load_rttm("out/a/turns.rttm")["a"].itersegments()]
    assert starts[1:] == pytest.approx([start for _, start, _ in scene.turns[1:]], abs=0.35)


def test_separate_files_is_the_command():
    save("in/a.wav", three_on_stereo().mixture)
    Path("in/b.wav").write_text("oops")
    with pytest.warns(UserWarning, match="b.wav: not audio"):
        lines = separate_files(["in"], "out", n_src="auto")
    assert [line["status"] for line in lines] == ["ok", "error"]
    assert sorted(lines, key=str) == sorted(report(), key=str)
    assert "already done" in torchiva("separate", "in/a.wav", "-o", "out", "--n-src", "auto").stdout
    assert separate_files("in", "out", n_src="auto", rank=0, world_size=2) == lines[:1]
    for options, cause in (
        ({"n_src": 0}, "n_src"),
        ({"reverb": "dry"}, "reverb"),
        ({"device": "x"}, "device"),
    ):
        with pytest.raises(ValueError, match=cause):
            separate_files("in", "other", **options)
