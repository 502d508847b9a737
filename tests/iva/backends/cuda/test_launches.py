"""How backend="cuda" is chosen, and what it asks of a device. The layers' tests check results."""

from functools import partial

import pytest
import torch
from helpers import LAYERS, SmallNet, error, input_gradient, slow, spectra
from torch.utils.checkpoint import checkpoint

from benchmarks.common.tracing import Trace
from torchiva import WPE, FasterIVA, priors, separate
from torchiva.iva.backends import self_check
from torchiva.iva.backends.cuda import steps
from torchiva.iva.backends.cuda.driver import why_not
from torchiva.iva.recipes import default_iva


def work(host, call):
    """The launches and torch's operations in a call, once the self-check is behind it."""
    call()
    host.launches.clear()
    with Trace() as trace:
        call()
    return len(host.launches), trace.launching()


@pytest.mark.parametrize("trains", [False, True])
@pytest.mark.parametrize("n_mics", [2, 3, 8])
def test_ten_iterations_take_at_most_50_launches(n_mics, trains, host):
    mixture = spectra(n_mics).requires_grad_(trains)
    launches, operations = work(host, partial(FasterIVA(10, backend="cuda"), mixture))
    assert 40 < launches + operations <= 50


@pytest.mark.parametrize("n_mics", [2, 4, slow(8)])
def test_separate_takes_at_most_500_launches_and_operations(n_mics, host):
    call = partial(separate, torch.randn(n_mics, 25000), 16000, backend="cuda")
    assert sum(work(host, call)) <= 500
    # Dereverberation, each talker's crosstalk, and the projection.
    assert [each.name for each in host.launches].count("regress") == n_mics + 2


def test_the_regressions_leave_other_input_to_tensors(host):
    mixture = spectra(dtype=torch.complex128)
    assert torch.equal(WPE(backend="cuda")(mixture), WPE(backend="tensor")(mixture))
    assert not host.launches


@pytest.mark.parametrize("method", [*LAYERS, "default"])
def test_nothing_is_read_on_the_host(method, host):
    layer, mixture = LAYERS.get(method, default_iva)(backend="cuda"), spectra(3, batch=(2,))
    input_gradient(layer, mixture)
    with Trace() as trace:
        input_gradient(layer, mixture)
    assert not [name for name in trace.operations if "_local_scalar" in name or "nonzero" in name]


@pytest.mark.parametrize("prior", [None, priors.Banded(), priors.NMF()], ids=str)
def test_reads_are_coalesced_and_one_clip_fills_a_large_gpu(prior, host):
    layer, mixture = (
        FasterIVA(1, prior=prior, backend="cuda"),
        spectra(2, 1025, 157),
    )
    layer(spectra().requires_grad_())  # Both self-checks.
    host.launches.clear()
    host.counting = True
    input_gradient(layer, mixture)
    for name, _, _, traffic in host.launches:
        if traffic.needed > 1025 * 157 // 8:  # The others handle a few values for each bin.
            # Rows of 1025 bins start anywhere, so a request can straddle one more sector.
            assert traffic.requested < 1.25 * traffic.needed, name
    loops = [
        each for each in host.launches if each.name in ("covariances", "powers", "filter", "whiten")
    ]
    assert min(each.n_blocks for each in loops) >= 2 * 132


def test_the_count_of_requests_notices_scattered_reads(host, monkeypatch):
    monkeypatch.setattr(steps, "_bins_innermost", lambda values: values)
    layer, mixture = FasterIVA(0, backend="cuda"), spectra(2, 65, 40).contiguous()
    layer(mixture)
    host.counting = True
    layer(mixture)
    assert host.launches[-1].traffic.requested > 3 * host.launches[-1].traffic.needed


def test_auto_never_takes_it(host):
    assert FasterIVA().solve(spectra()).backend != "cuda"
    assert not host.launches


def test_it_says_why_it_cannot_run(request):
    with pytest.raises(RuntimeError, match="NVIDIA GPUs, and the input is on cpu"):
        FasterIVA(backend="cuda")(spectra())
    request.getfixturevalue("host")
    with pytest.raises(RuntimeError, match="complex64"):
        FasterIVA(backend="cuda")(spectra(dtype=torch.complex128))
    with pytest.raises(RuntimeError, match="2 to 8 microphones"):
        FasterIVA(backend="cuda")(spectra(9))


def test_a_gpu_older_than_sm_70_is_told_so(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", None)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (6, 1))
    assert "needs compute capability 7.0, and cuda:1 has 6.1" in why_not(torch.device("cuda:1"))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 0))
    assert "capability" not in str(why_not(torch.device("cuda:1")))


@pytest.mark.parametrize("broken", ["update", "banded", "term_gradients", "form_values"])
def test_the_self_check_catches_a_kernel_that_misbehaves(broken, host, monkeypatch):
    launch = steps.CudaBatch._launch

    def half_the_frames_or_bins(self, name, n_blocks, *arguments, **options):
        launch(self, name, n_blocks // 2 if name == broken else n_blocks, *arguments, **options)

    monkeypatch.setattr(self_check, "_PASSED", set())
    monkeypatch.setattr(steps.CudaBatch, "_launch", half_the_frames_or_bins)
    # Otherwise fresh memory could still hold the right values from an earlier test.
    torch.set_deterministic_debug_mode("warn")
    try:
        for _ in range(2):
            with pytest.raises(RuntimeError, match="failed its self-check"):
                FasterIVA(backend="cuda")(spectra().requires_grad_(broken != "update"))
    finally:
        torch.set_deterministic_debug_mode("default")


@pytest.mark.parametrize("kernel_name", ["measure_level", "weigh", "weigh_backward", "update"])
def test_the_self_check_needs_the_barriers(kernel_name, host, monkeypatch):
    monkeypatch.setattr(self_check, "_PASSED", set())
    host.without_barriers = kernel_name
    with pytest.raises(RuntimeError, match="failed its self-check"):
        FasterIVA(backend="cuda")(spectra().requires_grad_("backward" in kernel_name))


@pytest.mark.parametrize("kernel_name", ["regress", "regress_backward"])
def test_the_regressions_self_check_needs_the_barriers(kernel_name, host, monkeypatch):
    monkeypatch.setattr(self_check, "_PASSED", set())
    host.without_barriers = kernel_name
    with pytest.raises(RuntimeError, match=r"failed its self-check .* for the regressions"):
        WPE(backend="cuda")(spectra().requires_grad_("backward" in kernel_name))


def test_the_self_check_runs_backward_only_for_those_who_train(host, monkeypatch):
    monkeypatch.setattr(self_check, "_PASSED", set())
    FasterIVA(1, backend="cuda")(spectra())
    assert not [each.name for each in host.launches if "backward" in each.name]
    FasterIVA(1, prior=SmallNet(), backend="cuda")(spectra())
    assert "update_backward" in [each.name for each in host.launches]


def test_the_self_check_never_waits_for_autograds_threads(host, monkeypatch):
    monkeypatch.setattr(self_check, "_PASSED", set())
    grad, uses_threads = torch.autograd.grad, set()

    def noting(*arguments):
        uses_threads.add(torch.autograd.is_multithreading_enabled())
        return grad(*arguments)

    monkeypatch.setattr(torch.autograd, "grad", noting)
    FasterIVA(1, backend="cuda")(spectra().requires_grad_())
    assert uses_threads == {False}
    assert torch.autograd.is_multithreading_enabled()


def test_a_kernel_aborts_rather_than_overrun_its_pool(host, monkeypatch):
    monkeypatch.setitem(steps._POOL_SLOTS, "find_factors", (5, 0))
    with pytest.raises(MemoryError, match="find_factors"):
        steps.CudaBatch(spectra(batch=(1,)), None, None)


@pytest.mark.parametrize("inside", ["inference mode", "a checkpoint"])
def test_the_self_check_leaves_its_caller_alone(inside, host, monkeypatch):
    monkeypatch.setattr(self_check, "_PASSED", set())
    layer, mixture = LAYERS["ip"](2, prior=SmallNet(), backend="cuda"), spectra()
    random_state = torch.get_rng_state()
    if inside == "a checkpoint":
        first = input_gradient(partial(checkpoint, layer, use_reentrant=False), mixture)
        assert torch.equal(first, input_gradient(layer, mixture))
    else:
        with torch.inference_mode():
            assert torch.equal(layer(mixture), layer(mixture))
    assert torch.equal(torch.get_rng_state(), random_state)


def test_a_copied_microphone_stays_dead_in_a_long_recording(host):
    mono = torch.randn(1, 1, 3, 100_000, dtype=torch.complex64)
    batch = steps.CudaBatch(mono * torch.tensor([1, 0.7])[:, None, None], None, None)
    assert torch.linalg.svdvals(batch.factor("whitening")).max() < 1


def test_a_cuda_graph_captures_it_on_a_side_stream(device):
    if device.type != "cuda":
        pytest.skip("needs a GPU, and --device cuda")
    layer, graph = default_iva(backend="cuda"), torch.cuda.CUDAGraph()
    mixture, other = (spectra(3, 257, batch=(2,)).to(device) for _ in range(2))
    expected = layer(other)
    with torch.cuda.graph(graph):
        sources = layer(mixture)
    mixture.copy_(other)
    graph.replay()
    assert error(sources, expected) < 1e-5
