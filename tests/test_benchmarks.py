"""The benchmarks measure what they say, and their commands run."""

import argparse
import math
import os
from dataclasses import replace
from pathlib import Path

import fast_bss_eval
import numpy as np
import pyroomacoustics
import pytest
import soundfile
import torch

from benchmarks import corpus, paper, quality, recognition, speed, stream, tune_peers
from benchmarks.common import memory, peers, plots, scenes, scoring, simulation, timing
from benchmarks.common.cache import cached_gains
from benchmarks.common.inputs import random_spectrum
from benchmarks.common.methods import PAPER_FRAME, hann
from benchmarks.common.peers import Peer
from benchmarks.common.scenes import Scene


@pytest.fixture(autouse=True)
def _private_cache_and_threads(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHIVA_BENCH_CACHE", str(tmp_path / "cache"))
    n_threads = torch.get_num_threads()
    yield
    torch.set_num_threads(n_threads)


def bursts(n_src=2, n_mics=2, n_samples=32000):
    """Noise that swells and fades, mixed without echo."""
    levels = torch.rand(n_src, n_samples // 2000).pow(4).repeat_interleave(2000, dim=-1)
    talkers = torch.randn(n_src, n_samples) * levels
    mixing = torch.cat([torch.ones(1, n_src), torch.linspace(-1, 1, n_src).repeat(n_mics - 1, 1)])
    return Scene("bursts", mixing @ talkers + 1e-3 * torch.randn(n_mics, n_samples), talkers)


def cells(output, first_cell):
    line = next(line for line in output.splitlines() if line.startswith(f"| {first_cell} |"))
    return [cell.strip(" *") for cell in line.strip("|").split("|")[1:]]


@pytest.mark.parametrize(("n_src", "n_samples"), [(2, 14336), (3, 10000)])
def test_gains_are_those_of_fast_bss_eval(n_src, n_samples):
    scene = bursts(n_src, n_src, 16000)
    scene = Scene("cut", scene.mixture[:, :n_samples], scene.references[:, :n_samples])
    estimates = (scene.references.roll(5, -1) + 0.2 * scene.mixture).roll(1, 0)
    after, before = (
        np.array(fast_bss_eval.bss_eval_sources(scene.references.double(), y.double())[:3])
        for y in (estimates, scene.mixture[[0] * n_src])
    )
    expected = pytest.approx((after - before).mean(axis=1), abs=1e-3)
    assert scoring.gains(scene, estimates) == expected
    assert scoring.library_gains(scene, estimates) == expected


def test_scorer_notices_a_disagreement(monkeypatch):
    scene = bursts()
    monkeypatch.setattr(scoring, "gains", lambda *_: scoring.Gains(99.0, 99.0, 99.0))
    with pytest.raises(ArithmeticError, match="fast_bss_eval gives"):
        scoring.Scorer(check_every=1)(scene, scene.mixture)


@pytest.mark.parametrize("value", [0.0, math.nan])
def test_a_broken_source_is_a_failure_and_is_reported(value):
    scene = bursts()
    estimates = scene.references.clone()
    estimates[1] = value
    failed = scoring.gains(scene, estimates).sdr
    assert scoring.summary([1.0, 3.0, failed]) == "2.00 (1.00), 1 failed"


def test_worst_tenth():
    assert scoring.worst_tenth([*range(30, 0, -1)]) == 2
    assert scoring.worst_tenth([4, 3, 5]) == 3


def test_a_scene_follows_its_description(data_dir, scene):
    first = scene("paper2", 0)
    speech = soundfile.read(data_dir / "speech/librispeech_4406_m.flac")[0][:160000]
    rir = soundfile.read(data_dir / "rirs/reverb_small1_nearA.wav")[0][:, 1]
    image = np.convolve(speech, rir)[:160000]
    np.testing.assert_allclose(first.references[0], 0.03 * image / image.std(), atol=1e-6)
    noise = first.mixture[0] - first.references.sum(0)
    assert 20 * math.log10(first.mixture.std() / noise.std()) == pytest.approx(30, abs=0.1)


def test_quick_and_tuning_draws_split_a_suite(data_dir):
    quick, tuning = (scenes.load_suite("linear2", data_dir, d) for d in ("quick", "tuning"))
    assert [int(s.name.split("/")[-1]) for s in quick + tuning] == list(range(20))
    assert len(quick) == 5


def test_simulated_talkers_arrive_from_the_papers_directions():
    for degrees, rir in zip((40, 90, 140), simulation.room_responses(0.2, 1.0, 3), strict=True):
        first, last = np.abs(np.fft.irfft(np.fft.rfft(rir[::2, :256]), 256 * 32)).argmax(-1) / 32
        expected = 2 * 0.042 * math.cos(math.radians(degrees)) / 343 * 16000
        assert first - last == pytest.approx(expected, abs=0.1)


def test_timers_take_turns_and_the_warm_up_does_not_count():
    readings = iter([0, 0, 5, 7, 6, 3])
    assert timing.best_of(dict.fromkeys("ab", lambda: next(readings)), 2) == {"a": 5, "b": 3}


def test_a_short_call_is_timed_by_its_mean(monkeypatch):
    readings = iter([0.01, 0.06, 0.05, 9.0])
    monkeypatch.setattr(timing, "seconds", lambda *_: next(readings))
    assert timing.timer(print)() == pytest.approx(0.04)


def test_saved_bytes_counts_a_storage_once():
    x = torch.ones(1000, requires_grad=True)
    assert timing.saved_bytes(lambda: (x * x).sin()) == 2 * 4000


@pytest.mark.skipif(not os.path.exists("/proc/self/clear_refs"), reason="needs Linux")
def test_extra_memory_of_a_known_allocation():
    X = random_spectrum(4, 2)
    threefold = torch.nn.ConstantPad1d((0, 2 * X.shape[-1]), 0)
    assert memory.extra_bytes(threefold, X) / X.nbytes == pytest.approx(3, abs=0.3)


def test_the_cache_tells_scenes_and_methods_apart():
    scene, other = bursts(), bursts()
    one, two = [scoring.Gains(1.0, 1.0, 1.0)], [scoring.Gains(2.0, 2.0, 2.0)]
    assert cached_gains(scene, "a", lambda: one) == cached_gains(scene, "a", lambda: two) == one
    assert cached_gains(scene, "b", lambda: two) == cached_gains(other, "a", lambda: two) == two


def test_peers_run_only_when_asked_and_each_setting_has_its_own_score():
    scene, peer = bursts(), Peer("pyroomacoustics", "AuxIVA", 2)
    assert peer.gains(scene, run=False) is None
    assert peer.gains(scene) == peer.gains(scene, run=False)
    for other in ({"prior": "Gauss"}, {"frame": hann(128)}, {"n_iter": 3}):
        assert replace(peer, **other).gains(scene, run=False) is None
        assert replace(peer, **other).gains(scene) != peer.gains(scene)


def test_numpy_peers_are_scored_in_double_precision_and_timed_in_single(monkeypatch):
    given = []
    monkeypatch.setattr(pyroomacoustics.bss, "auxiva", lambda X, **_: given.append(X.dtype) or X)
    monkeypatch.setattr(timing, "LEAST_SECONDS", 0)
    scene, peer = bursts(), peers.tuned_auxiva(2)
    peer.gains(scene)
    peer.waveform_timer(scene.mixture)()
    assert given == [np.complex128, np.complex64]


def test_the_search_climbs_over_frames_and_priors():
    heights = {("Gauss", 256): 2, ("Gauss", 512): 3, ("NMF", 512): 4, ("NMF", 1024): 5}
    heights["Laplace", 512] = math.nan
    start = Peer("ssspy", "IPA", 10)
    scores = tune_peers.search(start, lambda peer: heights.get((peer.prior, peer.frame.ms), 0))
    assert tune_peers.best_setting(scores) == replace(start, prior="NMF", frame=hann(1024))
    assert hann(128) not in {peer.frame for peer in scores}


def test_the_docs_give_each_peer_its_recorded_setting():
    page = (Path(__file__).parents[1] / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    assert [p.label for n in (2, 3) for p in peers.tuned(n) if f"| {p.label} |" not in page] == []


def test_the_corpus_sample_covers_every_room():
    assert [index // 5 for index in corpus.spread(30, 6)] == list(range(6))
    assert corpus.spread(30, 1000) == list(range(30))


NEEDS_PEER = pytest.mark.skipif(
    "TORCHIVA_PEER_DIR" not in os.environ, reason="needs TORCHIVA_PEER_DIR: PyPI's torchiva 0.1.1"
)


@pytest.mark.parametrize(
    "peer",
    [
        Peer("pyroomacoustics", "AuxIVA", 10),
        Peer("ssspy", "IP2", 3),
        Peer("ssspy", "IPA", 5, "NMF"),
        pytest.param(Peer("PyPI torchiva", "ISS", 30, "NMF"), marks=NEEDS_PEER),
        pytest.param(Peer("PyPI torchiva", "IP2", 3), marks=NEEDS_PEER),
        pytest.param(Peer("PyPI torchiva", "IP", 10), marks=NEEDS_PEER),
    ],
    ids=str,
)
@pytest.mark.parametrize("n_mics", [2, 3])
def test_peers_are_called_so_that_they_separate(peer, n_mics):
    scene = bursts(2, n_mics, 96000)
    y = replace(peer, frame=PAPER_FRAME).separate_waveform(scene.mixture, 2)
    assert scoring.gains(scene, y).sdr > 10


@pytest.mark.usefixtures("kernel")
def test_quality_command(data_dir, capsys):
    quality.main(["--data", str(data_dir), "--suites", "wide2", "--no-paper"])
    output = capsys.readouterr().out
    short, long = (cells(output, f'**`"ignore"`, {ms} ms**')[0].split()[0] for ms in (256, 512))
    assert short != long
    assert min(float(short), float(long)) > 12
    assert [cells(output, peer.label) for peer in peers.tuned(2)] == [["-"]] * len(peers.TUNED)


def test_quality_command_without_data(tmp_path, capsys):
    with pytest.raises(SystemExit):
        quality.main(["--data", str(tmp_path)])
    assert "holds no scenes.jsonl" in capsys.readouterr().err


@pytest.mark.usefixtures("kernel")
def test_speed_ratio_is_against_the_fastest_peer(tmp_path, monkeypatch, capsys):
    def peer_timer(peer, X):
        return lambda: (2.0 + len(peer.method)) * len(X) ** 0.5

    monkeypatch.setattr(Peer, "timer", peer_timer)
    monkeypatch.setattr(timing, "timer", lambda *_: lambda: 0.5)
    speed.main(["peers", "--mics", "2", "--data", str(tmp_path)])
    ratios = [line for line in capsys.readouterr().out.splitlines() if "**times the" in line]
    # IP takes 4 s alone. A batch of 16 takes it 16 s, which beats 64 s item by item.
    assert [cells(line, "**times the fastest peer**") for line in ratios] == [["8.0"], ["32.0"]]


@pytest.fixture
def _mock_peers(monkeypatch):
    """A peer takes a second for each iteration, and gains a tenth of a dB for each and its name."""
    monkeypatch.setattr(Peer, "timer", lambda peer, X: lambda: peer.n_iter + len(peer.name) / 100)
    monkeypatch.setattr(Peer, "mean_gain", lambda peer, _: (peer.n_iter + len(peer.name)) / 10)
    monkeypatch.setattr(timing, "timer", lambda *_: lambda: 0.5)


@pytest.mark.usefixtures("kernel", "_mock_peers")
def test_each_speed_has_a_gain_beside_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(speed, "_quick_set", lambda n_src, _: [bursts(n_src, n_src)])
    monkeypatch.setattr(speed, "speech_mixture", lambda n_src, _: bursts(n_src, n_src).mixture)
    speed.main(["peers", "waveform", "--mics", "2"])
    output = capsys.readouterr().out
    assert cells(output, "**the fastest peer**") == ["1.80"]  # ssspy IP
    assert cells(output, peers.tuned_auxiva(2).label) == ["50720.0", "101.44", "7.20"]
    assert float(cells(output, "**`separate`, 256 ms**")[-1]) > 5


@pytest.mark.usefixtures("kernel", "_mock_peers")
def test_the_race_ends_at_each_peers_recorded_setting(tmp_path):
    args = argparse.Namespace(device=torch.device("cpu"), check_every=1000, repeats=1)
    curves = paper.race([bursts()], args)
    for peer in peers.timed(2):
        curve = curves[f"{peer.name}, {peer.prior}, {peer.frame.ms} ms"]
        assert curve.gains[-1] == peer.mean_gain([])
    plots.gain_over_time({"left": curves, "right": curves}, tmp_path / "race.png")


@pytest.mark.slow
@pytest.mark.usefixtures("kernel")
def test_paper_command_without_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(simulation, "ROOM_SIZES", {0.2: simulation.ROOM_SIZES[0.2]})
    monkeypatch.setattr(simulation, "DISTANCES", (1.0,))
    monkeypatch.setattr(simulation, "N_DRAWS", 1)
    paper.main(["--simulate", "--only", "gains", "--out", str(tmp_path)])
    measure, *gains = cells(capsys.readouterr().out, "pairwise")
    assert measure == "ΔSDR"
    assert float(gains[-1]) > 5
    assert (tmp_path / "simulated_iterations.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("heard", "count"), [("The cat, sat.", 0), ("the sat", 1), ("a cat sat down", 2), ("", 3)]
)
def test_word_errors(heard, count):
    assert recognition.word_errors(["the", "cat", "sat"], recognition.words(heard)) == count


@pytest.mark.slow
def test_stream_command_beside_another_checkout(data_dir, monkeypatch, capsys):
    monkeypatch.setattr(stream, "COMMAND", (3, 5))
    options = ["command", "--data", str(data_dir), "--suites", "2x2", "--draws", "0"]
    stream.main([*options, "--latency", "none"])
    ours = cells(capsys.readouterr().out, "2x2")
    stream.main([*options, "--release", str(Path(__file__).parents[1])])
    assert cells(capsys.readouterr().out, "2x2") == ours
    assert 0 < float(ours[0].split()[0]) < float(ours[1].split()[0])
