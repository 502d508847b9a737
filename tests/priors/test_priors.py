"""The classical priors and NMF against their formulas."""

import pytest
import torch
from helpers import error, spectra

import torchiva
from torchiva import priors
from torchiva.priors.grid import Grid


def test_classical_weights_follow_their_formulas():
    estimates = spectra(batch=(2, 3))
    norm = estimates.norm(dim=-2, keepdim=True)
    assert error(priors.Laplace()(estimates), 1 / norm) < 1e-5
    assert error(priors.Gauss()(estimates), 17 / norm**2) < 1e-5
    assert error(priors.GeneralizedGauss(0.4)(estimates), (norm / 17**0.5) ** -1.6) < 1e-5


def test_generalised_gauss_of_shape_one_separates_as_laplace(backend):
    mixture = spectra()
    iva = torchiva.AuxIVA(prior=priors.GeneralizedGauss(1), backend=backend)
    assert error(iva(mixture), torchiva.AuxIVA(backend=backend)(mixture)) < 1e-3


@pytest.mark.parametrize("shape", [0, 2])
def test_generalised_gauss_refuses_shapes_it_cannot_separate_with(shape):
    with pytest.raises(ValueError, match="shape"):
        priors.GeneralizedGauss(shape)


@pytest.mark.parametrize("width", [None, 1, 5, 16, 32])
def test_a_prior_on_powers_equals_itself_as_a_plain_callable(width, backend, device):
    class Mine(priors.Prior):
        band = width

        def weigh(self, power, grid, state):
            return 1 / (power + power.mean(-2, keepdim=True)), state

    mixture = spectra(3, 37).to(device)
    fast = torchiva.AuxIVA(3, prior=Mine(), backend=backend).solve(mixture)
    plain = torchiva.AuxIVA(3, prior=Mine().forward, backend=backend).solve(mixture)
    assert error(fast.sources, plain.sources) < 1e-3
    assert error(fast.cost, plain.cost) < 1e-3


def test_nmf_converges_to_a_variance_of_low_rank(device):
    power = (torch.rand(1, 2, 30, 2) ** 2 @ torch.rand(1, 2, 2, 50) ** 2 + 1e-3).to(device)
    prior, state, divergences = priors.NMF(3), (), []
    for _ in range(300):
        weights, state = prior.weigh(power, Grid(30, 1.0), state)
        divergences.append((power * weights - (power * weights).log() - 1).mean())
    assert torch.stack(divergences).diff().max() < 1e-6
    assert divergences[-1] < 0.05 * divergences[0]


def test_nmf_follows_its_seed_and_leaves_torchs_alone():
    mixture, before = spectra(), torch.get_rng_state()
    first, same, other = (torchiva.AuxIVA(3, prior=priors.NMF(seed=s)) for s in (1, 1, 2))
    assert torch.equal(first(mixture), same(mixture))
    assert torch.equal(first(mixture), first(mixture))
    assert not torch.equal(first(mixture), other(mixture))
    assert torch.equal(before, torch.get_rng_state())
