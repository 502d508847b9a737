"""Separation quality on measured rooms, against figures from independent scripts and the peers."""

import functools

import numpy as np
import pytest
import torch
from helpers import slow

import torchiva
from benchmarks import conditions
from benchmarks.common.methods import PAPER_METHODS, paper_separator
from benchmarks.common.scenes import load_suite, shortened
from benchmarks.common.scoring import gains

pytestmark = pytest.mark.usefixtures("kernel")

CPU = torch.device("cpu")

# Mean SDR gain on the quick sets after 1, 4, 10 and 30 iterations, from a separate implementation.
ITERATIONS = (1, 4, 10, 30)
REFERENCE_GAINS = {
    "paper2": {
        "FastIVA": (-0.72, 1.88, 4.28, 5.83),
        "AuxIVA": (-0.81, -0.40, 2.43, 5.37),
        "FasterIVA": (-0.37, 2.68, 4.41, 4.52),
        "Hybrid": (-0.37, 2.64, 5.05, 6.05),
        "pairwise": (3.87, 6.03, 6.47, 6.75),
    },
    "paper3": {
        "FastIVA": (0.19, 2.71, 5.29, 6.11),
        "AuxIVA": (0.02, 1.44, 3.48, 5.14),
        "FasterIVA": (0.23, 3.19, 4.31, 4.46),
        "Hybrid": (0.23, 3.21, 5.07, 5.88),
        "pairwise": (3.39, 6.16, 6.68, 6.48),
    },
}


@pytest.fixture(scope="module")
def suite(data_dir):
    return functools.lru_cache(maxsize=2)(lambda name: load_suite(name, data_dir))


@pytest.mark.parametrize(("name", "parity"), [("paper2", 0), slow("paper3", 1)])
def test_the_papers_methods_match_the_reference_figures(suite, name, parity):
    """The suites share a method's four figures: a later one passes through the earlier ones."""
    layers, expected = [], []
    for index, (method, figures) in enumerate(REFERENCE_GAINS[name].items()):
        share = slice((index + parity) % 2, None, 2)
        layers += [PAPER_METHODS[method](n, backend="native") for n in ITERATIONS[share]]
        expected += figures[share]
    if name == "paper2":
        layers.append(torchiva.FasterIVA(10, backend="reference"))
        expected.append(REFERENCE_GAINS[name]["FasterIVA"][ITERATIONS.index(10)])
    separators = [paper_separator(layer) for layer in layers]
    scores = [[gains(scene, sep(scene.mixture)).sdr for sep in separators] for scene in suite(name)]
    np.testing.assert_allclose(np.mean(scores, axis=0), expected, atol=0.1)


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("paper2", {"ignore": 10.2, "keep": 17}),
        slow("paper3", {"ignore": 9.3, "keep": 16.5}),
        ("wide2", {"ignore": 12.0, "keep": 16.4}),
        slow("over2x4", {"ignore": 9.0}),
        # From here on, at least the best peer's gain in benchmarks.quality.
        slow("over2x8", {"ignore": 9.0}),
        slow("four", {"ignore": 7.5}),
        ("linear2", {"ignore": 5.1}),
        ("linear3", {"ignore": 3.2}),
    ],
)
def test_the_default_recipe_reaches_its_targets(suite, name, targets):
    scores = {reverb: [] for reverb in targets}
    for scene in suite(name):  # Outermost, as the scorer keeps only the last scene's factors.
        for reverb in targets:
            scores[reverb].append(conditions.default_gain(scene, CPU, reverb))
    for reverb, least in targets.items():
        assert np.mean(scores[reverb]) >= least, reverb
    assert min(scores["ignore"]) > 0, "a scene came out worse than it went in"


@pytest.fixture(scope="module")
def gain_in(suite):
    @functools.cache
    def mean_gain(condition, reverb):
        gain = conditions.CONDITIONS[condition]
        return np.mean([gain(scene, CPU, reverb) for scene in suite("paper2")[1::8]])

    return mean_gain


@pytest.mark.parametrize(
    ("condition", "reverb"),
    [(name, "ignore") for name in conditions.CONDITIONS if name != "16 kHz"]
    + [(name, "keep") for name in conditions.CONDITIONS if name.startswith(("8", "44", "after"))],
)
def test_the_default_holds_in_other_conditions(gain_in, condition, reverb):
    yardstick = "more noise" if condition.startswith("more noise, ") else "16 kHz"
    assert gain_in(condition, reverb) > gain_in(yardstick, reverb) - 1.1


def test_the_default_separates_short_clips(suite):
    clips = [shortened(scene, 3) for scene in suite("paper2")[::3]]
    assert np.mean([conditions.default_gain(clip, CPU, "keep") for clip in clips]) > 7


def test_the_default_is_repeatable_and_draws_no_random_numbers(scene):
    mixture, state = scene("paper3").mixture, torch.get_rng_state()
    first = torchiva.separate(mixture, 16000)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    assert torch.equal(torchiva.separate(mixture, 16000), first)
