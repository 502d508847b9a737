import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[1] / "examples" / "front_end.py"


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLE))


def test_the_loss_falls(example):
    losses = list(example["train"](example["FrontEnd"](), 12))
    assert losses[-1] < 0.9 * losses[0]


def test_the_prior_alone_lowers_it_through_the_separator(example):
    model = example["FrontEnd"]()
    # An untrained detector hardly cares how well the talkers are separated, so it learns first.
    model.prior.requires_grad_(False)
    list(example["train"](model, 12))
    model.prior.requires_grad_()
    model.detector.requires_grad_(False)
    losses = list(example["train"](model, 10))
    assert losses[-1] < losses[0] - 0.012
