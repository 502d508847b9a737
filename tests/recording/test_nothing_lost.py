"""Sound lies in a track, or else a finding says so and the rest holds it."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from command_line import in_empty_folder, report, save, separate, sources, torchiva, written  # noqa: F401
from helpers import error
from rooms import RATE, in_turns, overlapped, response, sdr, talk
from scipy.signal import oaconvolve

import torchiva as library
from torchiva import Pipeline
from torchiva.files import execute
from torchiva.io.signal import Signal
from torchiva.recording.talkers.turns import Diarization
from torchiva.steps import SpeechCheck

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def spans(result, kind):
    return [(one.start, one.end) for one in result.findings if one.kind == kind]


def muted_share(image, track):
    wanted, found = (x[: len(x) // 800 * 800].reshape(-1, 800).std(1) for x in (image, track))
    return (found[wanted > 0.1 * np.quantile(wanted, 0.95)] == 0).mean()


def dying(n_mics):
    scene = talk(*in_turns([0, 1, 0, 1, 0]), n_mics)
    x = scene.mixture.copy()
    x[0, 6 * RATE :] = 0
    return scene, x


@pytest.mark.parametrize(("n_mics", "n_src"), [(4, "auto"), (4, 2), (3, None), (2, None)])
def test_the_tracks_outlive_the_first_microphone(n_mics, n_src):
    scene, x = dying(n_mics)
    with pytest.warns(UserWarning, match=r"first at 6\.0 s, channel 0 is silent"):
        result = Pipeline(n_src=n_src, blind=n_src is None)(x, RATE)
    (gone,) = (one for one in result.findings if one.is_warning)
    assert (gone.kind, gone.channel, result.ref_mic) == ("dropout", 0, 1)
    assert len(result.tracks) == (2 if n_src else n_mics)
    assert error(result.tracks.sum(0)[7 * RATE :], x[1, 7 * RATE :]) < 0.1
    if n_src:
        assert (
            max(muted_share(im, max(result.tracks, key=im.__matmul__)) for im in scene.images) == 0
        )


def test_a_named_reference_that_dies_serves_while_it_lives_and_then_another_does():
    _, x = dying(3)
    with pytest.warns(UserWarning, match="channel 0 is silent"):
        result = Pipeline(ref_mic=0, rest=True, blind=True)(x, RATE)
    assert error(result.tracks.sum(0)[: 5 * RATE], x[0, : 5 * RATE]) < 1e-4
    assert error(result.tracks.sum(0)[7 * RATE :], x[1, 7 * RATE :]) < 1e-4
    assert error((result.rest + result.tracks.sum(0))[7 * RATE :], x[1, 7 * RATE :]) < 1e-5
    with pytest.warns(UserWarning, match="channel 0 is silent"):
        library.separate(x, RATE)


def test_a_soft_talker_in_noise_is_not_muted():
    scene = talk(*in_turns([0, 1, 0, 1, 0, 1], overlap=0.3), snr_db=20)
    loud = talk(
        [turn for turn in scene.turns if turn[0] == 0], len(scene.images[0]) / RATE, snr_db=20
    )
    x = loud.mixture + 0.1 * (scene.mixture - loud.mixture)
    soft = Pipeline(n_src=2)(x, RATE).tracks[1]
    assert muted_share(scene.images[1], soft) < 0.1


def test_a_talker_under_the_noise_is_found_and_not_muted(data_dir):
    folder = data_dir.parent / "awkward" / "tracks" / "soft-talker"
    _, soft = Pipeline(n_src="auto")(folder / "input" / "meeting.flac").tracks
    assert muted_share(soundfile.read(folder / "reference_2.flac")[0], soft) < 0.1


def test_a_gate_opens_for_a_missed_word_and_not_for_crosstalk():
    scene = talk([(0, 0, 12), (1, 1, 5), (1, 9, 9.4)], 12)
    presence = np.zeros((2, 188), np.uint8)
    presence[0], presence[1, 15:79] = 255, 255
    found = Diarization(presence)
    track = Pipeline(n_src="auto", diarizer=lambda *_: found)(scene.mixture, RATE).tracks[1]
    word = slice(9 * RATE, round(9.4 * RATE))
    assert error(track[word], scene.images[1, word]) < 0.3
    assert not track[round(6.5 * RATE) : 8 * RATE].any()


def test_nobody_is_muted_in_their_turn_when_too_many_talk():
    scene = talk([(0, 0, 8), (1, 3, 11), (2, 5, 7), (2, 11, 15)], 15)
    with pytest.warns(UserWarning, match="more than 2 talk at once"):
        result = Pipeline()(scene.mixture, RATE, turns=scene.turns)
    assert spans(result, "crowded") == [pytest.approx((5, 7), abs=0.1)]
    assert max(map(muted_share, scene.images, result.tracks)) == 0
    crowded = slice(5 * RATE, 7 * RATE)
    own, mixed = (
        sdr(scene.images[2:, crowded], x[:, crowded])
        for x in (result.tracks[2:], scene.mixture[:1])
    )
    assert own > mixed + 3


def test_a_talker_too_many_for_n_src_is_reported():
    scene = talk([(0, 0, 9), (1, 9.5, 11)], 12)
    with pytest.warns(UserWarning, match="there is sound that no track holds"):
        result = Pipeline(n_src=1, blind=True)(scene.mixture, RATE)
    assert all(9.4 < start < end < 11.3 for start, end in spans(result, "lost"))


@pytest.mark.parametrize("ref_mic", [0, 1, "own"])
@pytest.mark.parametrize("gain", [1e-6, 1e3])
def test_the_check_finds_a_missing_word_and_passes_noise_and_echo(ref_mic, gain):
    scene = talk([(0, 0, 4), (1, 6, 6.4), (0, 8, 10)], 11, snr_db=15)
    mics, check = Signal.of(gain * scene.mixture, RATE), SpeechCheck()
    assert not check(mics, Signal.of(gain * scene.images, RATE), ref_mic)
    (span,) = check(mics, Signal.of(gain * scene.images[:1], RATE), ref_mic)
    assert span == pytest.approx((6, 6.4), abs=0.2)


def test_the_command_names_the_times_and_writes_the_rest():
    scene = talk([(0, 0, 4), (1, 5, 7)], 8)
    save("a.wav", scene.mixture, subtype="FLOAT")
    Path("a.rttm").write_text("SPEAKER a 1 0 4 <NA> <NA> host <NA> <NA>")
    command = "separate", "a.wav", "-o", "out", "--turns", "a.rttm"
    assert "the rest has it" in torchiva(*command).stderr
    rest, host = (soundfile.read(f"out/a/{name}.wav")[0] for name in ("rest", "host"))
    np.testing.assert_allclose(rest + host, scene.mixture[0], atol=1e-5)
    (line,) = report()
    assert (line["rest"], line["outputs"]) == ("a/rest.wav", ["a/host.wav"])
    assert {one["kind"] for one in line["findings"]} == {"lost"}
    assert line["findings"][0]["start"] == pytest.approx(5, abs=0.3)
    assert "already done" in torchiva(*command).stdout

    Path("a.rttm").write_text("SPEAKER a 1 0 4 <NA> <NA> Rest <NA> <NA>")
    torchiva(*command, "--overwrite")
    assert (report()[0]["rest"], report()[0]["outputs"]) == ("a/rest_2.wav", ["a/Rest.wav"])


@pytest.mark.usefixtures("recwarn")
@pytest.mark.parametrize("level", [0, 0.006, 0.02])
def test_music_makes_a_rest_and_steady_noise_makes_none(level):
    scene = talk(*in_turns([0, 1, 0]))
    time = np.arange(scene.mixture.shape[1]) / RATE
    pitch = 220 * 2 ** (np.random.default_rng(0).integers(12, size=99)[(3 * time).astype(int)] / 12)
    notes = sum(np.sin(2 * np.pi * k * pitch * time) / k for k in range(1, 7))
    music = oaconvolve([notes * np.exp(-3 * (3 * time % 1))], response(90, 2), axes=1)
    music = level * music[:, : len(time)] / music[0].std()
    result = Pipeline()(scene.mixture + music, RATE, turns=scene.turns)
    assert bool(result.findings) == (result.rest is not None) == bool(level)
    if level:
        assert error(result.rest + result.tracks.sum(0), scene.mixture[0] + music[0]) < 1e-5
        assert error(result.rest[: RATE // 4], music[0, : RATE // 4]) < 0.3  # Nobody talks yet.
        assert result.rest @ music[0] / (music[0] @ music[0]) > 0.2


@pytest.mark.parametrize("first_word", [0.5, 3.5])
def test_talk_from_before_the_first_recorder_started_is_kept(first_word):
    x = talk([(0, first_word, 6), (1, 5, 9)], 9).mixture
    inputs = save("a.wav", x[0, 3 * RATE :], subtype="FLOAT"), save("b.wav", x[1], subtype="FLOAT")
    run = torchiva("separate", *inputs, "-o", "out", "--mono-files", "--blind", "--offsets", "0,3")
    (line,) = report()
    assert ("rest_before" in line) == ("rest_before" in run.output) == (first_word < 3)
    if first_word < 3:
        assert error(soundfile.read(Path("out", line["rest_before"]))[0], x[1, : 3 * RATE]) < 1e-6


def test_a_users_own_rest_file_is_not_taken_for_ours():
    separate(save("a.wav"))
    Path("out/a/rest.wav").write_text("mine")
    assert "rest.wav of unknown origin" in separate("a.wav", "--rest", exit_code=1).stderr
    separate("a.wav", "--n-iter", 3, "--overwrite")
    assert Path("out/a/rest.wav").read_text() == "mine"


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize(("other", "exit_code"), [({"n_iter": 2, "n_fft": 256}, 0), ({}, 1)])
def test_a_run_that_another_overtakes_with_other_settings_is_refused(
    flags, other, exit_code, monkeypatch
):
    save("a.wav", overlapped().mixture)
    publish, first = execute.publish, {}

    def overtaken(*arguments):
        monkeypatch.setattr(execute, "publish", publish)
        library.separate_files("a.wav", "out", method="fasteriva", blind=True, **other)
        first.update(written())
        publish(*arguments)

    monkeypatch.setattr(execute, "publish", overtaken)
    run = separate("a.wav", *flags, exit_code=exit_code)
    assert ("another run has just put other results" in run.stderr) == bool(exit_code)
    assert written() == first
    settings = json.loads(Path("out/a/.torchiva.json").read_text())["settings"]
    assert settings["n_iter"] == other.get("n_iter")
    assert [line["settings"] for line in report()] == [settings]


def test_earlier_results_that_the_new_tracks_would_not_match_are_not_added_to():
    save("a.wav", talk(*in_turns([0, 1, 0, 1], overlap=1.2)).mixture)
    command = "separate", "a.wav", "-o", "out", "--n-src", "auto"
    torchiva(*command)
    path = Path("out/a/.torchiva.json")
    earlier = json.loads(path.read_text()) | {"version": 2}
    del earlier["findings"], earlier["rest"]
    path.write_text(json.dumps(earlier))
    assert "already done" in torchiva(*command).stdout
    assert "earlier release" in torchiva(*command, "--rest").stderr
    path.write_text(
        json.dumps(earlier | {"version": 6, "speakers": [*earlier["speakers"], "source_3"]})
    )
    before = written()
    assert "other talkers than were now found" in torchiva(*command).stderr
    assert written() == before


@pytest.mark.usefixtures("recwarn")
def test_a_gust_on_another_microphone_stays_out_of_the_rest():
    scene = talk(*in_turns([0, 1]), snr_db=40)
    x = scene.mixture.copy()
    x[1, : RATE // 3] += 10 * x.std() * np.random.default_rng(7).standard_normal(RATE // 3)
    result = Pipeline(rest=True, ref_mic=0)(x, RATE, turns=scene.turns)
    assert error(result.tracks.sum(0) + result.rest, x[0]) < 1e-6
