"""Stages that run on a subset of the bins, and hand their weights on."""

import pytest
import torch
from helpers import SmallNet, error, input_gradient, loss, parameter_gradient, spectra, waveform

from torchiva import IVA, FasterIVA, Separator, Stage, priors
from torchiva.iva.backends import native
from torchiva.iva.recipes import default_iva

RATE, N_BINS = 1024, 129  # The bins are 4 Hz apart.


def coarse_to_fine(prior=None, rule="ip2", spacing_hz=16, **options):
    stages = [
        Stage("pairwise", 2, spacing_hz=spacing_hz),
        Stage(rule, 2, prior, normalize=True, repair=True, spacing_hz=spacing_hz),
        Stage("ip2", 1, priors.Banded(), normalize=True),
    ]
    return IVA(stages, **options)


def at_rate(layer):
    return lambda *inputs: layer(*inputs, sample_rate=RATE)


def test_the_last_update_is_fasteriva_with_the_weights_of_every_fourth_bin(backend):
    mixture, seen = spectra(3, N_BINS), []

    def spy(estimates):
        seen.append(priors.Relative()(estimates))
        return seen[-1]

    FasterIVA(4, prior=spy)(mixture[:, ::4])
    expected = FasterIVA(1, prior=lambda _: seen[-1])(mixture)
    layer = IVA([Stage("evd", 3, priors.Relative(), spacing_hz=19)], backend=backend)
    assert error(layer(mixture, sample_rate=RATE), expected) < 2e-3


@pytest.mark.parametrize(
    ("prior", "spacing_hz"),
    [(priors.Gauss, 8), (priors.Banded, 8), (priors.Banded, 32), (priors.NMF, 32)],
)
def test_a_padded_item_gives_on_every_backend_what_it_gives_alone(prior, spacing_hz, backend):
    prior, mixture = prior(), spectra(3, N_BINS, batch=(2,))
    mixture[1, ..., 41:] = torch.nan
    layer, exact = (
        at_rate(coarse_to_fine(prior, spacing_hz=spacing_hz, backend=name))
        for name in (backend, "reference")
    )
    with torch.no_grad():
        assert error(layer(mixture, [60, 41])[1, ..., :41], exact(mixture[1, ..., :41])) < 5e-3
    gradient = input_gradient(layer, mixture, [60, 41])[1]
    assert error(gradient[..., :41], input_gradient(exact, mixture[1, ..., :41]) * 41 / 120) < 2e-2
    assert not gradient[..., 41:].any()


@pytest.mark.parametrize("rule", ["evd", "ip2"])
def test_gradients_match_finite_differences(rule):
    layer = at_rate(coarse_to_fine(priors.Relative(priors.Banded()), rule, spacing_hz=64))
    mixture = spectra(2, 17, 20, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: loss(layer(x)), mixture, fast_mode=True)


def test_a_prior_learns_through_the_hand_over_alone_and_under_checkpoint():
    prior, mixture = SmallNet(), spectra(2, 33)
    gradients = [
        parameter_gradient(IVA([Stage("evd", n, prior, spacing_hz=600)], checkpoint=kept), mixture)
        for n, kept in ((0, False), (2, False), (2, True))
    ]
    assert gradients[0].any()
    assert error(gradients[2], gradients[1]) < 1e-4


@pytest.mark.usefixtures("kernel")
def test_the_kernels_fused_calls_give_the_stepwise_solution(monkeypatch):
    mixture, layer = spectra(3, N_BINS, batch=(2,)), default_iva(n_src=2)
    stepwise = layer.solve(mixture.clone().requires_grad_(), [60, 44], sample_rate=RATE)
    with monkeypatch.context() as patch:
        patch.delattr(native, "NativeEngine")
        fused = layer.solve(mixture, [60, 44], sample_rate=RATE)
    assert error(fused.sources, stepwise.sources) < 5e-3
    assert error(fused.cost, stepwise.cost) < 5e-3
    assert torch.equal(fused.iterations, stepwise.iterations)


def test_a_guide_and_a_start_set_the_order_through_coarse_stages():
    loud = torch.rand(2, 1, 60) ** 3 + 0.02
    images = torch.randn(2, N_BINS, 60, dtype=torch.complex64) * loud
    mixture = torch.stack([images.sum(0), 0.5j * images[0] - 0.8 * images[1]])
    for order in ([0, 1], [1, 0]):
        guided = coarse_to_fine().solve(mixture, guide=loud[order], sample_rate=RATE)
        assert error(guided.sources, images[order]) < 0.2
        started = coarse_to_fine()(mixture, init=guided.demixing, sample_rate=RATE)
        assert error(started, images[order]) < 0.2


def test_bins_that_are_no_closer_than_the_spacing_all_take_part():
    signal = waveform()
    coarse, plain = (Separator(16000, coarse_to_fine(spacing_hz=x), n_fft=512) for x in (60, None))
    assert torch.equal(coarse(signal), plain(signal))


@pytest.mark.parametrize("spacings", [(None, 16), (16, 8), (16, None, 16)])
def test_coarse_stages_must_come_first_and_share_their_spacing(spacings):
    with pytest.raises(ValueError, match="coarse stages first"):
        IVA([Stage(spacing_hz=spacing) for spacing in spacings])


@pytest.mark.parametrize(("n_src", "counts"), [(2, [0, 1]), (3, [2, 1])])
def test_a_stage_for_more_sources_is_skipped(n_src, counts, backend):
    early, late = Stage("evd", 2, repair=True, min_sources=3), Stage("ip2", 1)
    mixture, options = spectra(3), {"n_src": n_src, "backend": backend}
    found = IVA([early, late], **options).solve(mixture)
    assert found.iterations.reshape(-1, 2)[0].tolist() == counts
    plain = IVA([Stage("evd", 2, repair=True), late][-1 if n_src == 2 else 0 :], **options)
    assert error(found.sources, plain(mixture)) < 1e-4
