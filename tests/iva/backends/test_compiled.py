"""Compiled models keep the kernels; exported ones do without."""

import pytest
import torch
from helpers import SmallNet, error, loss, slow_but, spectra, waveform

from torchiva import IVA, AuxIVA, FasterIVA, Separator, Stage, priors
from torchiva.frontend.reverb.regression import Regression
from torchiva.iva.backends import tensor
from torchiva.iva.recipes import default_iva

pytestmark = pytest.mark.usefixtures("untraced_compiler")


@pytest.fixture(params=["native", "cuda"])
def kernels(request, device):
    if request.param == "native":
        request.getfixturevalue("kernel")
    elif device.type != "cuda":
        request.getfixturevalue("host")
    torch.compiler.reset()
    return request.param, device if request.param == "cuda" else "cpu"


def every_step(backend):
    stages = [Stage("evd", 1, SmallNet(), repair=True), Stage("ip2", 1, priors.Banded())]
    return IVA(stages, n_src=2, start="principal", backend=backend)


LAYERS = {"whole": default_iva, "step by step": every_step}


@pytest.mark.parametrize("kind", slow_but(LAYERS, "whole"))
def test_a_compiled_layer_keeps_the_kernel_forward_and_backward(kind, kernels, monkeypatch):
    backend, device = kernels
    layer, lengths = LAYERS[kind](backend=backend).to(device), torch.tensor([60, 41])
    mixture = spectra(3, 33, batch=(2,)).to(device).requires_grad_()

    def run(call):
        sources = call(mixture, lengths)
        grads = torch.autograd.grad(loss(sources), [mixture, *layer.parameters()])
        return sources, grads[0], torch.cat([grad.flatten() for grad in grads[::-1][:2]])

    expected = run(layer)
    monkeypatch.delattr(tensor.OuterProductEngine, "power")
    monkeypatch.delattr(tensor.DirectEngine, "power")
    actual = run(torch.compile(layer, fullgraph=True, backend="aot_eager"))
    assert max(map(error, actual, expected)) < 2e-3


@pytest.mark.parametrize("reverb", slow_but(["remove", "keep"], "remove"))
def test_compiled_dereverberation_keeps_the_kernel(reverb, kernel, monkeypatch):
    separator = Separator(4000, FasterIVA(1), reverb=reverb)
    signal = waveform(2, 8000, batch=(2,)).requires_grad_()

    def run(call):
        sources = call(signal)
        return sources, torch.autograd.grad(loss(sources), signal)[0]

    expected = run(separator)
    monkeypatch.delattr(Regression, "_fit_part")
    torch.compiler.reset()
    actual = run(torch.compile(separator, fullgraph=True, backend="aot_eager"))
    assert max(map(error, actual, expected)) < 1e-4


def test_a_holder_that_was_copied_gives_the_same_gradient(kernel):
    layer, mixture = AuxIVA(2), spectra().requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
        sources = torch.compile(layer, fullgraph=True, backend="eager")(mixture)
    actual, expected = (torch.autograd.grad(loss(x), mixture)[0] for x in (sources, layer(mixture)))
    assert torch.equal(actual, expected)


@pytest.mark.slow
def test_one_graph_serves_any_batch_and_length(kernel):
    separator = Separator(16000, n_fft=64)
    torch.compiler.reset()
    compiled = torch.compile(separator, fullgraph=True, dynamic=True, backend="aot_eager")
    for stance, batch, n_samples in ("default", 5, 4000), ("fail_on_recompile", 3, 2501):
        signal = waveform(2, n_samples, batch=(batch,)).requires_grad_()
        with torch.compiler.set_stance(stance):
            results = compiled(signal), separator(signal)
        assert error(*results) < 1e-5
        assert error(*(torch.autograd.grad(loss(x), signal)[0] for x in results)) < 1e-4


def test_an_exported_program_holds_no_kernel():
    program = torch.export.export(FasterIVA(1), (spectra(),))
    assert "opaque" not in program.graph_module.code
