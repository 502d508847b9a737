"""A run replaces what its manifest lists, and nothing else."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from command_line import clip, in_empty_folder, report, save, separate, written  # noqa: F401
from corpus_lists import cuts, kaldi, run

OTHER = "--n-iter", 3, "--overwrite"
ALL_CUTS = Path("out/torchiva_cuts.jsonl")


def mine(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")
    return names


def as_version_4(folder):
    path = Path(folder, ".torchiva.json")
    values = json.loads(path.read_text()) | {"version": 4}
    for name in ("plot", "gain", "id", "supervisions"):
        del values[name]
    path.write_text(json.dumps(values))
    shutil.rmtree("out/.torchiva")


def test_overwriting_leaves_files_that_only_look_like_results():
    run(kaldi("u1 rec 0 0.5 al hello"))
    names = ["source_9.wav", "plot.png", "turns/interview-20240101-20240131.wav", "rest_before.wav"]
    names += ["AL.wav"] * (not Path("out/rec/AL.wav").exists())
    paths = mine(*(f"out/rec/{name}" for name in names))
    run(kaldi("u1 rec 0 0.4 al hello"), "--overwrite")
    assert {Path(path).read_text() for path in paths} == {"mine"}
    assert len([*Path("out/rec/turns").glob("al-*")]) == 1
    assert report()[0]["plot"] is None


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("source_1.wav", []),
        ("source_2.wav", []),
        ("plot.png", ["--plot"]),
        ("rest.wav", ["--rest"]),
        ("cuts.jsonl", ["--split-turns"]),
        ("turns", ["--split-turns"]),
    ],
)
def test_a_file_in_the_way_stays_even_on_overwriting(name, flags):
    (path,) = mine(f"out/a/{name}")
    message = separate(save("a.wav"), "--overwrite", *flags, exit_code=1).stderr
    assert f"out/a holds a {name} of unknown origin" in message
    assert ([*Path("out/a").iterdir()], Path(path).read_text()) == ([Path(path)], "mine")
    assert report()[0]["status"] == "error"


def test_a_users_file_beside_results_is_an_input():
    separate(save("in/a.wav"), "-o", "in", "--split-turns")
    save("in/a/source_9.wav")
    save("in/a/turns/interview-20240101-20240131.wav")
    separate("in")
    assert len(report()) == 3


@pytest.mark.parametrize("is_ours", [True, False])
def test_a_plot_from_before_manifests_listed_it(is_ours):
    separate(save("a.wav"), "--plot")
    as_version_4("out/a")
    if is_ours:
        assert "already done" in separate("a.wav", "--plot").stdout
    else:
        mine("out/a/plot.png")
    separate("a.wav", *OTHER)
    assert Path("out/a/plot.png").exists() != is_ours


def test_a_plot_stays_listed_when_other_files_are_added():
    separate(save("a.wav"), "--plot")
    separate("a.wav", "--rest")
    assert "already done" in separate("a.wav", "--plot").stdout


def test_a_list_that_the_run_reads_is_not_replaced_even_if_the_manifest_lists_it():
    separate(save("a.wav"), "--split-turns")
    Path("out/a/cuts.jsonl").write_text("a a.wav\n")
    Path("wav.scp").symlink_to("out/a/cuts.jsonl")
    ALL_CUTS.unlink()
    assert "replace the input" in separate("wav.scp", *OTHER, exit_code=1).stderr
    assert Path("wav.scp").read_text() == "a a.wav\n"


@pytest.mark.parametrize("version", [4, 5])
def test_edits_to_the_gathered_cuts_are_kept(version):
    run(kaldi("u1 rec 0 0.5 al hello"))
    if version == 4:
        as_version_4("out/rec")
    ALL_CUTS.write_text(edited := ALL_CUTS.read_text().replace("hello", "hullo"))
    assert "already done" in run("data/wav.scp").stdout
    separate(save("b.wav"), "--overwrite")
    assert "move it away" in separate("b.wav", "--split-turns", *OTHER, exit_code=1).stderr
    assert ALL_CUTS.read_text() == edited
    ALL_CUTS.unlink()
    assert "already done" in separate("b.wav", "--split-turns", *OTHER).stdout
    assert {cut["custom"]["origin"] for cut in cuts()} == {"b", "rec"}


def test_the_gathered_cuts_of_0_4_are_extended_and_a_users_own_are_not():
    run(kaldi("u1 rec 0 0.5 al hello"))
    as_version_4("out/rec")
    run(kaldi("u2 more 0 0.5 al hello"))
    assert [cut["id"] for cut in cuts()] == ["u2", "u1"]
    (path,) = mine("other/torchiva_cuts.jsonl")
    separate(save("b.wav"), "-o", "other")
    run("data/wav.scp", "-o", "other", "--overwrite", exit_code=1)
    assert Path(path).read_text() == "mine"


def test_files_that_are_added_have_the_others_gain(monkeypatch):
    save("a.wav", 30 * clip(), subtype="FLOAT")
    separate("a.wav", "--bits", 16, "--rest")
    track = soundfile.read("out/a/source_2.wav")[0]
    Path("out/a/source_2.wav").unlink()
    monkeypatch.setattr("torchiva.files.contents._HEADROOM", 0.5)  # As if the peak had changed.
    separate("a.wav", "--bits", 16, "--rest")
    np.testing.assert_allclose(soundfile.read("out/a/source_2.wav")[0], track, atol=1e-3)


def test_a_rest_that_would_clip_is_not_turned_down_alone(monkeypatch):
    x = clip(n_samples=32000)
    x[:, 24000:] *= 3 / np.abs(x[0, 24000:]).max()
    save("a.wav", x, subtype="FLOAT")
    Path("t.rttm").write_text("SPEAKER a 1 0 0.5 <NA> <NA> source_1 <NA> <NA>")
    command = "a.wav", "--turns", "t.rttm", "--bits", 16, "--noise", "keep"
    with monkeypatch.context() as patch:  # As if the rest were only steady noise.
        patch.setattr("torchiva.recording.route.with_rest", lambda result, *_, **__: result)
        assert "turned down" not in separate(*command).stdout
    before = written()
    assert "all must be turned down" in separate(*command, "--rest", exit_code=1).stderr
    assert (written(), Path("out/a/rest.wav").exists()) == (before, False)
    separate(*command, "--rest", "--overwrite")
    total = sum(soundfile.read(f"out/a/{name}.wav")[0] for name in ("source_1", "rest"))
    np.testing.assert_allclose(total, x[0] * 10 ** (-0.1 / 20) / 3, atol=1e-3)
