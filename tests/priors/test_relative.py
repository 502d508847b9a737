"""Relative weights, on their own and in every backend."""

import pytest
import torch
from helpers import SmallNet, error, input_gradient, mixed_spectra, spectra, wide

from torchiva import IVA, FasterIVA, Stage, priors
from torchiva.iva.backends import native
from torchiva.priors import Relative

PRIORS = {
    "Laplace": priors.Laplace,
    "Gauss": priors.Gauss,
    "Banded": priors.Banded,
    "NMF": priors.NMF,
    "a network": SmallNet,
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_weights_are_the_priors_at_unit_weighted_power_over_their_sum(name):
    prior, estimates = PRIORS[name](), spectra(3, 32, batch=(1,))
    own, power = prior(estimates).detach(), estimates.abs().square()
    if name == "Banded":
        power = power.unflatten(2, (2, 16)).mean(3).repeat_interleave(16, 2)
    elif own.shape[-2] == 1:
        power = power.mean(-2, keepdim=True)
    scaled = own / (own * power).mean(-1, keepdim=True)
    assert error(Relative(prior)(estimates), scaled / scaled.sum(1, keepdim=True)) < 1e-3


def test_with_two_sources_the_rule_needs_no_orthogonalisation():
    """The eigenvectors are then orthogonal, so they are also the exact minimiser's."""
    mixture = spectra(batch=(2,))
    evd, exact = (FasterIVA(3, update=rule, prior=Relative()) for rule in ("evd", "pairwise"))
    assert error(evd(mixture), exact(mixture)) < 1e-3
    assert error(FasterIVA(3)(mixture), FasterIVA(3, update="pairwise")(mixture)) > 1e-2


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("n_src", [2, 3])
def test_every_backend_gives_the_same_sources_and_gradients(name, n_src, backend):
    prior, mixture, lengths = Relative(PRIORS[name]()), spectra(3, 40, 61, (2,)), [61, 43]
    stages = [Stage("pairwise", 1), Stage("evd", 1, prior), Stage("ip2", 1, prior)]
    layer = IVA(stages, n_src=n_src, backend=backend)
    actual = layer(mixture, lengths), input_gradient(layer, mixture, lengths)
    exact = IVA(stages, n_src=n_src, backend="reference").double()
    assert error(actual[0], exact(wide(mixture), lengths)) < 2e-3
    assert error(actual[1], input_gradient(exact, wide(mixture), lengths)) < 1e-2


def test_it_gives_what_a_prior_that_works_out_the_same_weights_gives():
    mixture, prior = spectra(3, 40), Relative(priors.Banded())
    by_hand = FasterIVA(3, prior=lambda estimates: prior(estimates))
    assert error(FasterIVA(3, prior=prior)(mixture), by_hand(mixture)) < 2e-3


def test_with_spare_microphones_the_weights_stay_as_they_are(backend):
    mixture = mixed_spectra(3, n_src=2)[0]
    plain, made = (FasterIVA(3, prior=x, n_src=2, backend=backend) for x in (None, Relative()))
    assert error(made(mixture), plain(mixture)) < 1e-5


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("name", ["Gauss", "Banded"])
def test_the_kernel_runs_it_in_one_call(name, monkeypatch):
    monkeypatch.delattr(native, "NativeEngine")
    assert input_gradient(FasterIVA(2, prior=Relative(PRIORS[name]())), spectra()).any()


def test_the_prior_within_keeps_its_context_state_and_parameters():
    seen, net = [], SmallNet()

    def prior(estimates, context, state=0):
        seen.append((float(context), state))
        return net(estimates), state + 1

    FasterIVA(2, prior=Relative(prior))(spectra(), context=torch.tensor(5.0))
    assert seen == [(5, 0), (5, 1)]
    assert len([*FasterIVA(prior=Relative(net)).parameters()]) == len([*net.parameters()])
    with pytest.raises(TypeError, match="instance"):
        Relative(priors.Gauss)
