"""What can be shown about the GPU path without a GPU."""

import os
from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import LAYERS, SmallNet, error, slow, slow_but, spectra, waveform
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.common.tracing import Trace
from torchiva import IVA, FasterIVA, Separator, Stage, priors
from torchiva.augment import Separate
from torchiva.frontend.stft import inverse_rfft
from torchiva.iva.recipes import default_iva
from torchiva.training.objective import best_order


def brief_default(**options):
    """The default recipe with two iterations a stage at most: the same operations, less often."""
    iva = default_iva(**options)
    stages = [replace(stage, n_iter=min(stage.n_iter, 2)) for stage in iva.stages]
    names = "n_src", "backend", "start", "sort", "skip_pauses"
    return IVA(stages, **{name: getattr(iva, name) for name in names})


METHODS = {
    **{name: partial(make, 2) for name, make in LAYERS.items()},
    "nmf": partial(FasterIVA, 2, prior=priors.NMF(), repair=True),
    "default": brief_default,
}


class Watch(TorchDispatchMode):
    """Fails on anything that would stall a GPU or that Apple's cannot do."""

    def __init__(self, host_tensors=False):
        super().__init__()
        self.host_tensors = host_tensors

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert not any(
            word in str(func)
            for word in ("linalg_eig", "linalg_inv", "linalg_svd", "_local_scalar", "nonzero")
        )
        name, inputs = func.overloadpacket.__name__, [*filter(torch.is_tensor, tree_leaves(args))]
        if name.startswith(("gather", "scatter", "index", "_index", "take")):
            assert not any(tensor.is_complex() for tensor in inputs), func
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            assert not any(tensor.is_conj() for tensor in inputs), func
        result = func(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            assert tensor.dtype not in (torch.float64, torch.complex128), func
            # Autograd cannot run on fake CUDA tensors without a GPU, so backward is checked here.
            assert tensor.is_meta or tensor.ndim == 0 or self.host_tensors, func
        return result


@pytest.mark.parametrize(("n_mics", "n_src"), [(2, None), slow(3, 2)])
@pytest.mark.parametrize("method", METHODS)
def test_nothing_is_read_on_the_host_or_needs_float64(method, n_mics, n_src):
    separator = Separator(16000, METHODS[method](n_src=n_src), n_fft=64)
    signal = torch.empty(2, n_mics, 1000, device="meta", requires_grad=True)
    with Watch():
        separator(signal, torch.empty(2, dtype=torch.int64, device="meta")).sum().backward()
    assert signal.grad.shape == signal.shape


def test_augmentations_and_the_loss_need_nothing_that_apples_gpus_lack():
    signal = torch.empty(2, 3, 1000, device="meta", requires_grad=True)
    sources = torch.empty(2, 2, 9, 20, dtype=torch.complex64, device="meta")
    with Watch(host_tensors=True):  # The draws are made there.
        Separate(16000, FasterIVA(1), n_fft=64, source="random")(signal).sum().backward()
        best_order(sources, sources, torch.empty(9, device="meta"))


@pytest.mark.parametrize("n_fft", [16, 15])
def test_off_the_cpu_irfft_gets_no_imaginary_parts_at_dc_and_nyquist(n_fft, monkeypatch):
    bins = torch.randn(3, n_fft // 2 + 1, dtype=torch.complex128)
    cleaned = torch.fft.rfft(torch.fft.irfft(bins, n_fft))
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.fft, "irfft", lambda spectra, n: spectra)
    assert error(inverse_rfft(bins, n_fft), cleaned) < 1e-12


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of torch")
@pytest.mark.parametrize("method", METHODS)
def test_every_tensor_is_made_on_the_inputs_device(method):
    separator = Separator(16000, METHODS[method](), n_fft=64)
    with FakeTensorMode(allow_non_fake_inputs=True):
        signal = torch.empty(2, 3 if method == "evd" else 2, 1000, device="cuda")
        sources = separator(signal, torch.empty(2, dtype=torch.int64, device="cuda"))
    assert sources.device.type == "cuda"


@pytest.mark.parametrize("method", METHODS)
def test_the_operation_count_does_not_grow_with_the_input(method):
    def count(batch, n_bins, n_frames):
        mixture = spectra(2, n_bins, n_frames, batch=(batch,)).requires_grad_()
        with Trace() as trace:
            METHODS[method]()(mixture).abs().sum().backward()
        return trace.operations.total()

    assert count(5, 513, 40) <= count(2, 129, 20)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("method", ["evd", "ip2", "nmf", "default"])
def test_autocast_leaves_the_solver_alone(method, dtype, torch_backend, device):
    separator = Separator(16000, METHODS[method](backend=torch_backend), n_fft=64).to(device)
    signal = waveform(3).to(device).requires_grad_()

    def run():
        sources = separator(signal)
        return sources, torch.autograd.grad(sources[0].square().sum(), signal)[0]

    expected = run()
    with torch.autocast(device.type, dtype):
        actual = run()
    assert error(actual[0], expected[0]) < 1e-6
    assert error(actual[1], expected[1]) < 1e-5


def test_the_prior_may_run_in_low_precision(device):
    iva, mixture = LAYERS["ip2"](3, prior=SmallNet()).to(device), spectra().to(device)
    with torch.autocast(device.type, torch.bfloat16):
        sources = iva(mixture)
    assert 0 < error(sources, iva(mixture)) < 0.05
    assert error(sources.sum(0), mixture[0]) < 1e-5


def test_lowered_matmul_precision_leaves_the_solver_alone(torch_backend, device):
    mixture = spectra(3, 129, 160, batch=(2,)).to(device).requires_grad_()

    def run():
        sources = FasterIVA(3, backend=torch_backend)(mixture)
        return sources, torch.autograd.grad(sources.abs().sum(), mixture)[0]

    expected = run()
    torch.set_float32_matmul_precision("medium")
    try:
        actual = run()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert error(actual[0], expected[0]) < 1e-6
    assert error(actual[1], expected[1]) < 1e-5


def short_default():
    """The default recipe with one iteration a stage, which traces sooner."""
    stages = [Stage(**{**vars(stage), "n_iter": 1}) for stage in default_iva().stages]
    return IVA(stages, sort=True, skip_pauses=True)


def is_dynamic(method):
    """Symbolic sizes take several times as long to trace, so the other methods do on request."""
    return method == "default" or "ALL_DYNAMIC" in os.environ


TRACED = {
    "evd": (lambda: FasterIVA(2), 2),
    "evd, 3 microphones": (lambda: FasterIVA(1), 3),
    "hybrid, neural": (lambda: LAYERS["hybrid"](2, prior=SmallNet(), checkpoint=True), 2),
    "fixed point, nmf": (lambda: LAYERS["fixed_point"](1, prior=priors.NMF()), 2),
    "default": (short_default, 2),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_inductor_gives_what_eager_gives(device):
    iva, mixture = FasterIVA(2, backend="tensor"), spectra(batch=(2,)).to(device)
    assert error(torch.compile(iva, fullgraph=True)(mixture), iva(mixture)) < 1e-3


# The hybrid starts with "evd" on two microphones, so that by itself adds only dynamic sizes.
@pytest.mark.slow
@pytest.mark.usefixtures("untraced_compiler")
@pytest.mark.parametrize("method", [name for name in TRACED if name != "evd" or is_dynamic(name)])
def test_forward_and_backward_trace_as_one_graph(method, device):
    make, n_mics = TRACED[method]
    separator = Separator(16000, make(), n_fft=64).to(device)
    separator.iva.backend = "tensor"
    torch.compiler.reset()
    dynamic = is_dynamic(method)
    backend = "eager" if dynamic else "aot_eager"
    compiled = torch.compile(separator, fullgraph=True, dynamic=dynamic, backend=backend)
    # Torch ties sizes that are equal at first, so that batch differs from the microphones.
    calls = {"default": [4000, 3000, 3500, 2500, 4000], "fail_on_recompile": [2501, 2000]}
    for stance, sizes in calls.items() if dynamic else [("default", [4000, 3000])]:
        signal = waveform(n_mics, sizes[0], batch=(len(sizes),)).to(device).requires_grad_()
        lengths, results = torch.tensor(sizes, device=device), []
        for layer in (compiled, separator):
            with torch.compiler.set_stance(stance):
                sources = layer(signal, lengths)
            results.append((sources, torch.autograd.grad(sources[:, 0].square().sum(), signal)[0]))
        assert error(results[0][0], results[1][0]) < 1e-3
        assert error(results[0][1], results[1][1]) < 1e-2


@pytest.mark.usefixtures("untraced_compiler")
@pytest.mark.parametrize("method", slow_but(TRACED, "evd", "fixed point, nmf"))
def test_exports(method, device):
    make, n_mics = TRACED[method]
    separator = Separator(16000, make(), n_fft=64).to(device)
    example = waveform(n_mics, batch=(2,)).to(device)
    dynamic = is_dynamic(method)
    shapes = ({0: torch.export.Dim("batch"), 2: torch.export.Dim.DYNAMIC},) if dynamic else None
    exported = torch.export.export(separator, (example,), dynamic_shapes=shapes).module()
    for batch, n_samples in [(1, 2501), (5, 6007)] if dynamic else [(2, 4000)]:
        signal = waveform(n_mics, n_samples, batch=(batch,)).to(device)
        assert error(exported(signal), separator(signal)) < 1e-3
