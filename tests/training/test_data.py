"""The mixtures and losses that priors and denoisers are trained on."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import spectra
from hypothesis import given
from hypothesis import strategies as st
from rooms import RATE

from torchiva import priors
from torchiva.denoise.bands import ShortSTFT, as_pairs, weighted_sum
from torchiva.denoise.networks import Networks
from torchiva.simulation.corpus import Corpus, hold_out
from torchiva.training import examples
from torchiva.training.batches import draw_batch
from torchiva.training.denoising import DenoisingObjective, batch_of, errors_db
from torchiva.training.mixtures import draw_mixtures
from torchiva.training.objective import Objective, best_order
from torchiva.training.trainer import Trainer

CPU = torch.device("cpu")


def test_a_mixture_is_its_references_plus_some_noise(corpus, rng):
    mixture, references = draw_mixtures(Corpus(corpus.speech), 4, 3, 32768, rng)
    speech = references.sum(1)
    snr = 20 * (speech.norm(dim=-1) / (mixture[:, 0] - speech).norm(dim=-1)).log10()
    assert ((snr > 14.9) & (snr < 40.1)).all()


def test_validation_speech_is_never_trained_on():
    training, held_out = hold_out(range(200))
    assert (training, held_out) == (list(range(192)), list(range(192, 200)))


@given(st.permutations(range(4)))
def test_references_are_matched_to_the_sources(order):
    references = spectra(4, batch=(1,))
    sources = references[:, order] + 0.02 * torch.randn_like(references)
    assert torch.equal(best_order(references, sources, torch.ones(17)), references[:, order])


def test_the_loss_ignores_the_talkers_order_and_falls_in_training(corpus, rng):
    prior = priors.Neural(n_bands=24, width=16, channels=4)
    batch = draw_batch(Corpus(corpus.speech), 2, prior.n_bands, CPU, rng)
    swapped = replace(batch, references=batch.references.flip(1))
    trainer = Trainer(prior, Objective(prior), CPU, bf16=False)
    expected = Objective(prior)(swapped).item()
    losses = [trainer.step(copy.copy(batch), 3e-3) for _ in range(10)]
    assert losses[0] == pytest.approx(expected, abs=1e-4)
    assert losses[-1] < losses[0] - 0.1


def test_the_denoisers_loss_is_the_error_of_the_spectra_that_its_gains_give():
    outputs, images, microphone = torch.randn(5, 8000).split(2)
    gains = torch.rand(3, 2, 17, 128)
    y, truth, x = as_pairs(ShortSTFT(RATE)(torch.cat([outputs, images, microphone]))).split(2)
    parts = y, y.flip(0), x - y.sum(0)
    result = weighted_sum(gains, parts)
    error, signal, *heard = (
        z[..., :1024].square().sum((-2, -1)) for z in (result - truth, truth, *parts)
    )
    talkers = torch.stack(examples._talkers(outputs, microphone, images), 1)
    expected = 10 * (error / (signal + 0.01 * sum(heard))).log10()
    torch.testing.assert_close(errors_db(talkers, gains)[0], expected, atol=0.01, rtol=0)


def test_both_of_the_denoisers_networks_learn_from_every_route(corpus, rng, monkeypatch):
    monkeypatch.setattr(examples, "_SIZES", {(1, 2): 1.0})
    monkeypatch.setattr(examples, "_SAMPLES", {32768: 1.0})
    pool = examples.Examples([], [])
    for route in list(examples._ROUTES):
        monkeypatch.setattr(examples, "_ROUTES", {route: 1.0})
        talkers, choices = examples.draw_examples(corpus, 1, rng)
        assert talkers
        pool = examples.Examples(pool.talkers + talkers, pool.choices + choices)
    assert [int(choice.quality.isnan().sum()) for choice in pool.choices] == [1, 1]
    networks, batch = Networks(channels=4, width=8), batch_of(pool, 2, CPU, rng)
    objective = DenoisingObjective(networks)

    def losses():
        alone = objective(batch._replace(choices=[])).item()
        return np.array([alone, objective(batch).item() - alone])

    before, trainer = losses(), Trainer(networks, objective, CPU, bf16=False)
    for _ in range(8):
        trainer.step(batch, 0.01)
    assert (losses() < before - 0.1).all()
