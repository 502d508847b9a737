"""What CUDA would wait for, refuse or get wrong, shown on the CPU."""

import pytest
import torch
from helpers import error, spectra
from rooms import RATE, overlapped

import torchiva
from benchmarks.common.tracing import Trace
from torchiva import WPE, FasterIVA, Separator, priors
from torchiva.iva.backends.cuda import driver
from torchiva.linalg import lapack
from torchiva.recording.talkers.masks import posteriors, unit_points

WAITING = ("_local_scalar", "nonzero", "_linalg_solve", "linalg_lu", "linalg_inv", "check_errors")
# From the documentation of `torch.use_deterministic_algorithms`.
REFUSED = (
    "median.dim", "kthvalue", "histc", "bincount", "put_.", "adaptive_avg_pool2d_backward",
    "upsample_linear1d_backward", "reflection_pad1d_backward", "reflection_pad2d_backward",
)  # fmt: skip


def among(trace, words):
    return [name for name in trace.operations if any(word in name for word in words)]


@pytest.fixture
def off_the_cpu(monkeypatch):
    return lambda: monkeypatch.setattr(torch.Tensor, "is_cpu", False)


@pytest.mark.parametrize("prior", [None, priors.speech])
def test_the_default_neither_waits_nor_is_refused(prior, off_the_cpu):
    separator = Separator(RATE, prior=prior and prior(), reverb="keep", n_fft=64, backend="tensor")
    x = torch.randn(2, 2, 12000, requires_grad=True)
    off_the_cpu()
    with Trace() as trace:
        separator(x, torch.tensor([12000, 11000])).sum().backward()
    assert among(trace, ["cholesky"])
    assert not among(trace, WAITING + REFUSED)


def test_a_devices_regression_agrees_with_lapacks(off_the_cpu):
    def run():
        result = WPE(backend="tensor")(x)
        return result, torch.autograd.grad(result[0].abs().sum(), x)[0]

    x = spectra(2, 8, 200).requires_grad_()
    expected = run()
    off_the_cpu()
    assert all(0 < error(*pair) < 1e-4 for pair in zip(run(), expected, strict=True))


def test_a_devices_regression_survives_a_singular_system(off_the_cpu):
    x = spectra(2, 8, 200)[[0, 0]]
    off_the_cpu()
    assert WPE(loading=1e-12, backend="tensor")(x).norm() < 2 * x.norm()


def test_hum_is_found_without_a_refused_operation_and_under_autocast():
    x = torch.tensor(overlapped().mixture[:, : 3 * RATE])
    hum = 0.05 * torch.sin(0.04 * torch.arange(x.shape[1]))
    with Trace() as trace, torch.autocast("cpu", torch.bfloat16):
        found = torchiva.steps.ToneFinder()(x + hum, RATE)
    assert error(found[0], hum) < 0.1
    assert not among(trace, REFUSED)


def test_autocast_changes_no_mask():
    points, masks = unit_points(spectra(2, 8, 100)), torch.rand(2, 8, 100)
    expected = posteriors(points, masks, masks.log(), 2, 2)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(posteriors(points, masks, masks.log(), 2, 2), expected)


@pytest.mark.filterwarnings("ignore")
def test_autocast_changes_no_talker():
    x = torch.tensor(overlapped().mixture[:, : 2 * RATE])
    expected = torchiva.separate_talkers(x, RATE)
    with torch.autocast("cpu", torch.bfloat16):
        actual = torchiva.separate_talkers(x, RATE)
    assert actual.turns == expected.turns
    assert error(actual.tracks, expected.tracks) < 1e-5


@pytest.mark.parametrize("stretch", [1, 1.01])
def test_eigh_is_checked_once_on_cuda(stretch, monkeypatch):
    def eigh(matrices, eigh=torch.linalg.eigh):
        sizes.append(len(matrices))
        values, vectors = eigh(matrices)
        return values, vectors * stretch

    sizes, matrices = [], torch.eye(3, dtype=torch.complex64)[None]
    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    lapack._check_eigh.cache_clear()
    if stretch == 1:
        lapack.eigh(matrices), lapack.eigh(matrices)
        assert sizes[1:] == [1, 1]
    else:
        with pytest.raises(RuntimeError, match="Upgrade torch"):
            lapack.eigh(matrices)


def test_a_stream_loads_the_kernels_for_its_subsets_at_the_start(host, monkeypatch):
    def module(device, n_mics):
        loaded.add(n_mics)
        return host.module(device, n_mics)

    loaded = set()
    monkeypatch.setattr(driver, "module", module)
    torchiva.Stream(8000, 3, FasterIVA(1, n_src=2, backend="cuda"), realtime=False)
    assert loaded == {2, 3}
