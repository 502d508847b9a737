"""The parts of the diariser, against formulas and brute force."""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from rooms import RATE, overlapped

from torchiva.cli.demo import RECORDING
from torchiva.recording.talkers import clustering, masks, tracklets
from torchiva.recording.talkers.direct_sound import Window, fit_directions
from torchiva.recording.talkers.linker import Relations
from torchiva.recording.talkers.speech import speech_probabilities
from torchiva.recording.talkers.tracker import TRACKER_FILE, Evidence, evidence_of
from torchiva.recording.talkers.turns import Trajectory


def delayed(signal, delays):
    phases = -2j * np.pi * np.fft.rfftfreq(len(signal)) * np.asarray(delays)[:, None]
    return np.fft.irfft(np.fft.rfft(signal) * np.exp(phases))


@given(st.integers(2, 8), st.integers(0, 999))
def test_a_direction_is_the_delays_and_gains_of_the_sound(n_mics, seed):
    rng = np.random.default_rng(seed)
    delays, gains = rng.uniform(-40, 40, n_mics), rng.uniform(0.3, 1, n_mics)
    audio = gains[:, None] * delayed(rng.standard_normal(8192), delays)
    window = Window.of(torch.from_numpy(audio).float())
    (found,) = fit_directions(window.scatter(torch.ones_like(window.power))[None])
    assert found[0].tolist() == pytest.approx(delays - delays[0], abs=0.06)
    assert found[1].tolist() == pytest.approx(gains / np.linalg.norm(gains), abs=0.06)


@given(st.integers(0, 999))
def test_the_best_path_is_that_of_a_full_search(seed):
    rng = np.random.default_rng(seed)
    scores, costs = rng.normal(0.2, 1, (5, 3)), rng.uniform(0, 1, (3, 3))

    def total(start, path):
        gains = sum(scores[start + k, candidate] for k, candidate in enumerate(path))
        return gains - sum(costs[b, a] for a, b in itertools.pairwise(path))

    every = (
        total(start, path)
        for start, stop in itertools.combinations(range(6), 2)
        for path in itertools.product(range(3), repeat=stop - start)
    )
    start, path, found = tracklets._best_path(scores, costs)
    assert found == pytest.approx(max(every)) == total(start, path)


def test_the_tracker_takes_its_candidates_in_any_order():
    own, shared, nearness, matches = evidence_of(Window.of(20 * torch.tensor(overlapped().mixture)))
    order = torch.randperm(len(own))
    first, second = (
        TRACKER_FILE.shared()(Evidence(*(part[None] for part in parts)))[-1][0]
        for parts in (
            (own, shared, nearness, matches),
            (own[order], shared, nearness[order][:, order], matches),
        )
    )
    torch.testing.assert_close(second, first[order], atol=1e-3, rtol=1e-3)


def clustered(monkeypatch, owners, same, counts=(1, 8), voices=(0, 1, 2), doubted=()):
    """Tracklets of a second each, and a linker that gives ``same`` for their ``owners``."""

    def relations(found, _):
        own = torch.tensor([owners[one.path.start // 16] for one in found])
        return Relations(own, torch.tensor(same)[own][:, own], torch.full(own.shape, 16.0))

    monkeypatch.setattr(clustering, "relations_of", relations)
    monkeypatch.setattr(clustering, "seat_mates", lambda _, same: same > 0.9)
    monkeypatch.setattr(clustering, "far_apart", lambda found: found.pairs >= 0)
    monkeypatch.setattr(clustering, "steadiness_of", lambda found, _: found.blocks)

    def linker(found):
        return found.pairs.logit(), torch.tensor(
            [-1.0 if k in doubted else 1.0 for k in range(len(found.traits))]
        )

    found = clustering.Clustering(linker, *counts, 20)
    for k in range(len(owners)):
        path = Trajectory(16 * k, torch.zeros(16, 2, 2), np.ones(16))
        found.add(
            [tracklets.Tracklet(path, None, [torch.eye(3)[voices[owners[k]]]], torch.ones(12))]
        )
    verdict = found.finish()
    assert sum(group.n_blocks for group in found.groups) == 16 * len(owners)
    return [{owners[path.start // 16] for path in group.paths} for group in found.groups], verdict


def test_confusion_is_the_share_of_links_that_cross_between_two_talkers(monkeypatch):
    def noting(self, finish=clustering.Clustering.finish):
        verdict = finish(self)
        confusions.extend(path.confusion for group in self.groups for path in group.paths)
        return verdict

    confusions = []
    monkeypatch.setattr(clustering.Clustering, "finish", noting)
    clustered(monkeypatch, [0, 1] * 20, 0.2 + 0.6 * np.eye(2))
    assert confusions == pytest.approx([0.2] * 40, abs=0.01)


def test_talkers_are_kept_through_many_sections_and_long_silences(monkeypatch):
    owners = [2] * 10 + [0, 0, 1] * 90 + [2] * 5
    groups, verdict = clustered(monkeypatch, owners, 0.05 + 0.9 * np.eye(3))
    assert (groups, verdict) == ([{0}, {1}, {2}], (False, False))


@pytest.mark.parametrize(
    ("link", "counts", "wanted", "verdict"),
    [
        (0.8, (1, 8), [{0, 1}, {2}], (False, False)),
        (0.55, (1, 8), [{0, 1}, {2}], (True, False)),
        (0.4, (1, 8), [{0}, {1}, {2}], (True, False)),
        (0.8, (3, 3), [{0}, {1}, {2}], None),
        (0.1, (1, 2), [{0, 1}, {2}], (False, True)),
    ],
)
def test_a_close_call_and_the_cap_are_told(monkeypatch, link, counts, wanted, verdict):
    same = [[0.99, link, 0.01], [link, 0.99, 0.01], [0.01, 0.01, 0.99]]
    groups, found = clustered(monkeypatch, [0] * 9 + [1] * 7 + [2] * 5, same, counts)
    assert groups == wanted
    assert verdict in (None, found)


def test_speech_from_a_seat_that_has_spoken_is_never_dropped(monkeypatch):
    groups, _ = clustered(monkeypatch, [0, 0, 1] * 4, 0.02 + 0.96 * np.eye(2), doubted=(5, 8, 11))
    assert groups == [{0}, {1}]


def test_a_voice_that_stops_in_one_place_and_goes_on_in_another_is_one_talker(monkeypatch):
    same, voices = 0.1 + 0.89 * np.eye(3), (0, 0, 2)
    moved, twins = [0, 2] * 9 + [1, 2] * 8, [0, 1, 0, 2] * 9
    assert clustered(monkeypatch, moved, same, voices=voices)[0] == [{0, 1}, {2}]
    assert len(clustered(monkeypatch, twins, same, voices=voices)[0]) == 3


def test_masks_follow_two_sources_that_trade_places():
    rng, hz = np.random.default_rng(0), torch.linspace(500, 4000, 40)
    sweep = torch.linspace(-6, 6, 256)[:, None] * torch.tensor([0, 1.0, -0.5])
    rotations = masks.rotations_for(torch.stack([sweep + torch.tensor([0, 0, 3]), -sweep]), hz)
    is_first = torch.from_numpy(rng.random((40, 256)) < 0.5)
    points = torch.where(is_first[..., None], *rotations) + 0.2 * torch.randn_like(rotations[0])
    points = masks.unit_points(points.permute(2, 0, 1))
    start = masks.direct_fits(points, rotations).softmax(0)
    found = masks.posteriors(points * rotations.conj(), start, torch.zeros(()), 5, 2)
    fixed = masks.posteriors(points, start, torch.zeros(()), 5, np.inf)
    errors = [float((x[0] - is_first.float()).abs().mean()) for x in (found, fixed)]
    assert errors[0] < 0.1 < 0.25 < errors[1]


def test_speech_is_detected_as_by_the_detectors_own_interface():
    n_threads = torch.get_num_threads()
    import silero_vad

    torch.set_num_threads(n_threads)
    audio = torch.tensor(soundfile.read(RECORDING, 4 * RATE, dtype="float32")[0][:, 2])
    audio[RATE : 2 * RATE] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = silero_vad.load_silero_vad().audio_forward(0.05 * audio[None] / audio.std(), RATE)
    assert 0.3 < theirs.mean() < 0.8
    assert (speech_probabilities(audio / audio.std()) - theirs[0]).abs().mean() < 0.03


def test_the_speech_detector_leaves_the_threads_alone_and_says_nothing():
    code = f"""
import sys, torch
from torchiva.recording.talkers.speech import speech_probabilities
torch.set_num_threads(3)
speech_probabilities(torch.randn({RATE}))
sys.exit(torch.get_num_threads())
"""
    run = subprocess.run([sys.executable, "-W", "always", "-c", code], capture_output=True)
    assert (run.returncode, run.stderr) == (3, b"")
