"""The networks' examples, from the large arrays that a short run seldom draws."""

import numpy as np
import pytest
import torch
from rooms import overlapped

from torchiva.recording.training import fusing
from torchiva.training.examples import _SIZES, _blind_examples
from torchiva.training.simulation.scenes import Scene


@pytest.mark.parametrize("n_mics", sorted({n_mics for _, n_mics in _SIZES if n_mics > 2}))
def test_the_ratings_targets_are_in_the_frames_that_the_layer_used(n_mics, monkeypatch):
    monkeypatch.setattr("torchiva.training.examples._FRAMES", {None: 1})
    heard = overlapped(2, 4)
    mixture = torch.tensor(np.vstack([np.roll(heard.mixture, k, 1) for k in range(4)])[:n_mics])
    mixture += 0.01 * mixture.std() * torch.randn(mixture.shape)
    scene = Scene(mixture, torch.tensor(heard.images), [])
    (choice,) = _blind_examples(scene, "keep", np.random.default_rng(0)).choices
    talkers, shares = choice.gram[0, :2], choice.shares[:2]
    assert (shares * talkers).sum() > 0.8 * talkers.sum()


def test_the_fusion_network_learns_from_more_microphones_than_are_tracked(corpus, monkeypatch):
    monkeypatch.setattr(fusing, "_MICS", {8: 1})
    examples = fusing._draw_examples(corpus, np.random.default_rng(0))
    assert len(examples) > 1
    assert all(one.maps.isfinite().all() and one.products.any() for one in examples)
