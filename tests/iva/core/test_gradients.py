"""Gradients are right, finite, and never dropped."""

import pytest
import torch
from helpers import (
    LAYERS,
    SmallNet,
    degenerate_waveforms,
    error,
    input_gradient,
    loss,
    paper_stft,
    parameter_gradient,
    slow,
    spectra,
    waveform,
)
from torch.autograd import gradcheck
from torch.func import functional_call

from benchmarks.common.tracing import peak_bytes
from torchiva import IVA, FasterIVA, Separator, Stage, priors
from torchiva.iva.recipes import default_iva


def check(function, *inputs):
    return gradcheck(
        function, [x.requires_grad_() for x in inputs], atol=1e-6, rtol=1e-4, fast_mode=True
    )


def assert_slope_matches(function, x, step=1e-6):
    """`check` in three calls, not a dozen: one random direction, on real and imaginary parts."""
    result = function(x.requires_grad_())
    direction, weights = torch.randn_like(x), torch.randn_like(result)
    direction, weights = direction / direction.norm(), weights / weights.norm()
    (gradient,) = torch.autograd.grad(result, x, weights)
    with torch.no_grad():
        change = function(x + step * direction) - function(x - step * direction)
    expected = (change * weights.conj()).real.sum() / (2 * step)
    assert expected.abs() > 1e-5
    actual = (gradient * direction.conj()).real.sum()
    torch.testing.assert_close(actual, expected, atol=1e-8, rtol=1e-4)


@pytest.mark.parametrize(("n_mics", "n_src"), [(2, 2), (3, 3), (4, 4), (2, 1), (4, 2)])
@pytest.mark.parametrize("rule", LAYERS)
def test_gradcheck_of_every_rule(rule, n_mics, n_src, torch_backend, device):
    iva = LAYERS[rule](3, n_src=n_src, backend=torch_backend)
    mixture = spectra(n_mics, 5, 20, batch=(2,), dtype=torch.complex128).to(device)
    assert_slope_matches(lambda x: iva(x, [20, 15]), mixture)


@pytest.mark.parametrize("prior", [priors.Gauss(), priors.NMF(), priors.Banded(), SmallNet()])
@pytest.mark.parametrize("start", ["microphones", "principal"])
def test_gradcheck_of_priors_and_starts(prior, start, torch_backend, device):
    stages = [Stage("ip", 2, prior, normalize=True), Stage("pairwise", 1, prior)]
    iva = IVA(stages, n_src=2, start=start, backend=torch_backend).to(device, torch.float64)
    assert_slope_matches(iva, spectra(3, 20, 20, dtype=torch.complex128).to(device))


@pytest.mark.parametrize("rule", LAYERS)
def test_gradcheck_of_a_priors_parameters(rule, torch_backend, device):
    iva = LAYERS[rule](2, prior=SmallNet(), backend=torch_backend).to(device, torch.float64)
    mixture = spectra(3, 5, 20, dtype=torch.complex128).to(device)
    weight = iva.prior.layers[0].weight.detach()
    assert check(lambda w: functional_call(iva, {"prior.layers.0.weight": w}, (mixture,)), weight)


def test_gradcheck_of_the_separator(torch_backend, device):
    separator = Separator(16000, n_fft=32, backend=torch_backend)
    signal = waveform(2, 1000, batch=(2,), dtype=torch.float64).to(device)
    assert check(lambda x: separator(x, [1000, 801]), signal)


@pytest.mark.parametrize("suite", ["paper2", "paper3"])
@pytest.mark.parametrize("rule", ["evd", "ip2"])
def test_single_precision_gradients_on_real_scenes(scene, suite, rule, torch_backend, device):
    mixture = paper_stft(scene(suite).mixture)[:, ::4].to(device)
    iva = LAYERS[rule](backend=torch_backend)
    expected = input_gradient(iva, mixture.to(torch.complex128))
    assert error(input_gradient(iva, mixture), expected) < 0.05


@pytest.mark.parametrize("n_mics", [2, slow(3)])
@pytest.mark.parametrize("method", [*LAYERS, "default"])
def test_gradients_of_degenerate_audio_are_finite(method, n_mics, every_build, device):
    cases = degenerate_waveforms(n_mics, 2000)
    batch = torch.stack(list(cases.values())).to(device)
    for n_src in (n_mics, n_mics - 1):
        iva = LAYERS.get(method, default_iva)(n_src=n_src, backend=every_build)
        gradient = input_gradient(Separator(16000, iva, n_fft=64), batch, scale=65536)
        assert not [name for name, x in zip(cases, gradient, strict=True) if not x.isfinite().all()]


@pytest.mark.parametrize("rule", ["fixed_point", "ip", "ip2"])
def test_gradients_do_not_explode_over_many_iterations(rule, every_build, device):
    cases = degenerate_waveforms(3)
    batch = torch.stack([cases[name] for name in ("pure tone", "one click", "scaled copy")])
    separator = Separator(16000, LAYERS[rule](40, n_src=2, backend=every_build), n_fft=64)
    assert input_gradient(separator, batch.to(device), scale=65536).abs().max() < 1e10


class SteepPrior(priors.Prior):
    """Laplace's weights, with a hundred times their derivative."""

    def weigh(self, power, grid, state):
        weights = (power + 1e-3).rsqrt()
        return weights + 99 * (weights - weights.detach()), state


@pytest.mark.parametrize("rule", ["evd", "fixed_point", "ip", "ip2"])
def test_a_gradient_that_every_iteration_multiplies_stops_growing(rule, every_build, device):
    # Whether degenerate audio explodes depends on rounding. This does on every backend.
    def largest(n_iter):
        iva = LAYERS[rule](n_iter, n_src=2, prior=SteepPrior(), backend=every_build)
        return input_gradient(Separator(16000, iva, n_fft=64), signal).abs().max()

    signal = waveform(3).to(device)
    assert largest(20) < 100 * largest(10)


def test_gradcheck_of_the_cost_of_a_converged_solve(torch_backend, device):
    iva = FasterIVA(30, update="pairwise", backend=torch_backend)
    mixture = spectra(2, 5, 20, dtype=torch.complex128).to(device)
    assert_slope_matches(lambda x: iva.solve(x).cost, mixture)


# Each rule meets both sizes and both levels, and each size both levels.
@pytest.mark.parametrize(
    ("rule", "level", "n_mics"),
    [(rule, (k + n_mics) % 2, n_mics) for k, rule in enumerate(LAYERS) for n_mics in (2, 3)],
)
def test_gradients_under_constant_weights_are_finite(rule, level, n_mics, every_build, device):
    # Constant weights make every eigenvalue of every V the same; white input does that to C too.
    net = SmallNet().to(device)
    torch.nn.init.zeros_(net.layers[-1].weight)
    torch.nn.init.constant_(net.layers[-1].bias, level)
    iva = LAYERS[rule](
        prior=lambda y: net.layers(y.real.flatten(0, 1)[:, None]).view(y.shape),
        backend=every_build,
    )
    white = torch.eye(n_mics, dtype=torch.complex64).repeat(1, 60 // n_mics)[:, None]
    batch = torch.stack([spectra(n_mics), white.expand(-1, 17, -1)]).to(device).requires_grad_()
    sources = iva(batch)
    (65536 * loss(sources)).backward()
    assert error(sources.sum(1), batch[:, 0]) < 1e-4
    assert all(x.grad.isfinite().all() for x in (batch, *net.parameters()))


def test_padded_frames_get_no_gradient(every_build, device):
    batch = spectra(batch=(2,)).to(device)
    batch[1, ..., 40:] = torch.nan
    gradient = input_gradient(FasterIVA(3, backend=every_build), batch, [60, 40])
    alone = input_gradient(FasterIVA(3, backend=every_build), batch[1, ..., :40])
    assert not gradient[1, ..., 40:].any()
    assert (
        error(gradient[1, ..., :40] * 3, alone) < 1e-3
    )  # The loss is a mean over 3 times as much.


def test_a_trainable_tensor_hidden_in_a_closure_gets_its_gradient(every_build, device):
    exponent = torch.tensor(-1.0, requires_grad=True)
    mixture = spectra().to(device)

    def gradient(backend):
        iva = FasterIVA(
            2, prior=lambda y: y.norm(dim=-2, keepdim=True) ** exponent, backend=backend
        )
        return torch.autograd.grad(loss(iva(mixture)), exponent)[0]

    assert error(gradient(every_build), gradient("reference")) < 1e-3


@pytest.mark.parametrize(
    ("make", "name"), [(priors.GeneralizedGauss, "exponent"), (priors.Banded, "broadband")]
)
def test_a_built_in_priors_constant_can_be_made_trainable(make, name, backend, device):
    prior, mixture = make(), spectra(2, 70).to(device)
    setattr(
        prior, name, torch.nn.Parameter(torch.tensor(0.8 * getattr(prior, name), device=device))
    )
    actual, expected = (
        parameter_gradient(FasterIVA(2, prior=prior, backend=b), mixture)
        for b in (backend, "reference")
    )
    assert error(actual, expected) < 1e-2


@pytest.mark.parametrize("rule", ["evd", "hybrid"])
def test_a_second_derivative_raises_instead_of_being_wrong(rule, every_build, device):
    mixture = spectra().to(device).requires_grad_()
    sources = LAYERS[rule](2, backend=every_build)(mixture)
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.autograd.grad(loss(sources), mixture, create_graph=True)


@pytest.mark.parametrize("rule", ["evd", "hybrid"])
def test_checkpointing_keeps_the_gradients_dropout_included(rule, every_build, device):
    net, mixture, gradients = SmallNet(dropout=0.3).to(device), spectra().to(device), []
    for checkpoint in (False, True):
        torch.manual_seed(1)
        iva = LAYERS[rule](5, prior=net, checkpoint=checkpoint, backend=every_build)
        gradients.append(parameter_gradient(iva, mixture))
    assert error(*gradients) < 1e-5


@pytest.mark.slow
def test_checkpointing_keeps_memory_flat(backend):
    net, mixture = SmallNet(width=8), spectra(2, 65, 150)

    def peak(n_iter, checkpoint):
        iva = FasterIVA(n_iter, prior=net, checkpoint=checkpoint, backend=backend)
        return peak_bytes(lambda: loss(iva(mixture)).backward())

    assert peak(30, True) < 1.3 * peak(3, True)
    assert peak(12, False) > 2 * peak(3, False)


def test_grad_iters_backpropagates_through_the_last_iterations_only(every_build, device):
    net, mixture = SmallNet().to(device), spectra().to(device)
    with torch.no_grad():
        early = LAYERS["ip"](4, prior=net, backend=every_build).solve(mixture)
    late = LAYERS["ip"](2, prior=net, backend=every_build)
    expected = torch.autograd.grad(loss(late.solve(mixture, init=early).sources), net.parameters())
    truncated = LAYERS["ip"](6, prior=net, grad_iters=2, backend=every_build)
    assert (
        error(parameter_gradient(truncated, mixture), torch.cat([x.flatten() for x in expected]))
        < 1e-3
    )
