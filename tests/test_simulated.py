"""The default's quality, and the benchmarks' commands, without any data."""

import numpy as np
import pytest
import soundfile
import torch
from helpers import slow
from rooms import voices

from benchmarks import conditions, conversations, recordings, simulate
from benchmarks.common.conversations import sdr_table
from benchmarks.common.scenes import SUITES, load_suite
from benchmarks.common.scoring import gains
from benchmarks.common.stream_scenes import Meeting, Setting


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated")
    simulate.main([str(path)])
    return path


@pytest.fixture(autouse=True)
def _threads():
    n_threads = torch.get_num_threads()
    yield
    torch.set_num_threads(n_threads)


@pytest.mark.parametrize(
    ("suite", "least"), [("paper2", 15), slow("paper3", 12), slow("over2x4", 17)]
)
def test_the_defaults_quality(folder, suite, least):
    some, cpu = load_suite(suite, folder)[::5], torch.device("cpu")
    scores = [
        [conditions.default_gain(scene, cpu, reverb) for reverb in ("keep", "ignore")]
        for scene in some
    ]
    keep, ignore = np.transpose(scores)
    assert keep.mean() > max(least, ignore.mean() + 2)
    assert keep.min() > 3


def test_every_suite_and_long_scene_renders(folder):
    shapes = [
        (scene.n_src, scene.n_mics)
        for name in SUITES
        for scene in load_suite(name, folder, limit=1)
    ]
    assert shapes == [(2, 2), (3, 3), (2, 2), (2, 4), (2, 8), (4, 4), (2, 2), (3, 3)]
    for scene in (Setting(folder, 3).still(10), Meeting(folder, "medium1_near").scene(0)):
        noise = scene.mixture[0] - scene.references.sum(0)
        assert 0.01 < noise.std() / scene.mixture.std() < 0.05


@pytest.mark.slow
def test_the_commands_for_conversations_and_tables(folder, capsys):
    conversations.main(["suites", "--data", str(folder), "--suites", "talk3x2", "--indices", "2"])
    recordings.main(["tables", "--data", str(folder), "--every", "6"])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    cells = {row[0]: row[1:] for row in rows}
    assert cells["`talk3x2`"][0] == "1 of 1"
    assert float(cells["`talk3x2`"][1]) > 13
    assert float(cells["4"][1]) > 8


def test_a_folder_of_speech_gives_the_voices(tmp_path):
    (tmp_path / "speech").mkdir()
    for index in range(12):
        soundfile.write(tmp_path / "speech" / f"{index:02}.wav", 0.02 * voices()[index % 8], 16000)
    simulate.main([str(tmp_path / "data"), "--speech", str(tmp_path / "speech")])
    found = soundfile.read(tmp_path / "data" / "speech" / "voice_05.flac")[0][:160000]
    assert np.corrcoef(found, voices()[5])[0, 1] > 0.99


def test_the_score_of_long_tracks_is_that_of_clips(folder):
    (scene,) = load_suite("paper2", folder, limit=1)
    tracks = scene.references + 0.3 * scene.references.flip(0).roll(9, -1)
    table = sdr_table(scene.references.numpy(), torch.cat([tracks, scene.mixture[:1]]).numpy())
    assert (table.diagonal() - table[:, 2]).mean() == pytest.approx(
        gains(scene, tracks).sdr, abs=0.01
    )
