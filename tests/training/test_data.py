"""The mixtures and losses that priors and denoisers are trained on."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import spectra
from hypothesis import given
from hypothesis import strategies as st
from rooms import RATE

from torchiva import priors
from torchiva.frontend.denoise.bands import ShortSTFT, as_pairs, weighted_sum
from torchiva.frontend.denoise.networks import Networks
from torchiva.frontend.stft import STFT
from torchiva.recording.training.tasks import DenoiserTask
from torchiva.training import batches, examples, mixtures
from torchiva.training.denoising import errors_db
from torchiva.training.group import ProcessGroup
from torchiva.training.objective import best_order, iteration_loss, recipe_loss
from torchiva.training.settings import TrainingSettings
from torchiva.training.simulation.corpus import Corpus, hold_out
from torchiva.training.trainer import Trainer

CPU = torch.device("cpu")


@pytest.fixture
def short_mixtures(monkeypatch):
    monkeypatch.setattr(mixtures, "N_SAMPLES", 49152)
    monkeypatch.setattr(mixtures, "_QUIET_SHARE", 1)
    monkeypatch.setattr(mixtures, "_TALKERS", {2: 1.0})
    monkeypatch.setattr(mixtures, "_SPARE_MICS", {0: 0.5, 1: 0.5})


@pytest.mark.usefixtures("short_mixtures")
@pytest.mark.parametrize("dry_share", [0, 1])
def test_a_mixture_is_its_references_plus_some_noise(corpus, rng, monkeypatch, dry_share):
    monkeypatch.setattr(mixtures, "_DRY_SHARE", dry_share)
    monkeypatch.setattr(mixtures, "_QUIET_SNR_DB", (30, 30))
    for microphones, references in mixtures.draw_mixtures(Corpus(corpus.speech), 3, rng):
        speech = references.sum(0)
        snr = 20 * (speech.norm() / (microphones[0] - speech).norm()).log10()
        # Dereverberation takes speech away, and leaves the noise.
        assert 29.9 - 10 * dry_share < snr < 30.1 + 3 * dry_share


def test_validation_speech_is_never_trained_on():
    training, held_out = hold_out(range(200))
    assert (training, held_out) == (list(range(192)), list(range(192, 200)))


@given(st.permutations(range(4)))
def test_references_are_matched_to_the_sources(order):
    references = spectra(4, batch=(1,))
    sources = references[:, order] + 0.02 * torch.randn_like(references)
    assert best_order(sources, references, torch.ones(17))[0, order].tolist() == [0, 1, 2, 3]


@pytest.mark.usefixtures("short_mixtures")
@pytest.mark.parametrize("joint", [True, False])
def test_the_loss_ignores_the_talkers_order_and_falls_in_training(corpus, rng, monkeypatch, joint):
    monkeypatch.setattr(batches, "_UNCOUNTED_SHARE", 0)
    prior = priors.Neural(n_bands=24, width=16, channels=4, joint=joint)
    pool = mixtures.draw_mixtures(Corpus(corpus.speech), 1, rng)
    batch = batches.draw_batch(pool, 2, prior, rng)
    assert batch.rules[0] == ("evd" if joint else "ip2")
    swapped = replace(batch, references=batch.references.flip(1))
    trainer = Trainer(prior, partial(iteration_loss, prior), CPU, bf16=False)
    expected = iteration_loss(prior, swapped).item()
    losses = [trainer.step(copy.copy(batch), 3e-3) for _ in range(10)]
    assert losses[0] == pytest.approx(expected, abs=1e-4)
    assert losses[-1] < losses[0] - 0.1


@pytest.mark.usefixtures("short_mixtures")
def test_any_priors_loss_ignores_the_talkers_order_and_falls_in_training(corpus, rng):
    prior = priors.Neural(n_bands=8, width=4, channels=2)
    pool = mixtures.draw_mixtures(Corpus(corpus.speech), 1, rng)
    mixture, talkers = batches.draw_spectra(pool, 2, STFT(RATE, 1024), rng)
    expected = recipe_loss(prior, mixture, talkers.flip(1)).item()
    trainer = Trainer(prior, partial(recipe_loss, prior, mixture), CPU, bf16=False)
    losses = [trainer.step(talkers, 1e-2) for _ in range(6)]
    assert losses[0] == pytest.approx(expected, abs=1e-4)
    assert losses[-1] < losses[0] - 0.05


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
    networks, pool = Networks(channels=4, width=8), []
    settings = TrainingSettings(talkers_per_step=2)
    task = DenoiserTask(networks, corpus, corpus, settings, ProcessGroup(0, 1, CPU))
    for route in list(examples._ROUTES):
        monkeypatch.setattr(examples, "_ROUTES", {route: 1.0})
        pool += task.draw(corpus, 1, rng)
        assert pool[-1].talkers
    choices = [choice for scene in pool for choice in scene.choices]
    assert [int(choice.quality.isnan().sum()) for choice in choices] == [1, 1]
    batch = task.batch(pool, rng)

    def losses():
        alone = task.loss(batch._replace(choices=[])).item()
        return np.array([alone, task.loss(batch).item() - alone])

    before, trainer = losses(), Trainer(networks, task.loss, CPU, bf16=False)
    for _ in range(8):
        trainer.step(batch, 0.01)
    assert (losses() < before - 0.1).all()
