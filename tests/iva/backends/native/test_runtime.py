"""The kernel as a citizen of the process: threads, forks, the GIL, memory and linkage."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from helpers import spectra

import torchiva
from torchiva.iva.backends import native
from torchiva.iva.backends.native import library
from torchiva.iva.core.loop import Plan
from torchiva.iva.recipes import default_iva
from torchiva.priors.grid import Grid

pytestmark = pytest.mark.usefixtures("kernel")

WHOLE = torchiva.FasterIVA(4, backend="native")
STEPWISE = torchiva.HybridIVA(4, backend="native")


@pytest.fixture
def use_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def large_mixture(batch=1):
    """Large enough for every step to start threads."""
    return torch.randn(batch, 200, 5, 1300, dtype=torch.complex64).permute(0, 2, 3, 1)


def samples_during(call, sample):
    """What ``sample`` returns in another thread while a call into the kernel is under way."""
    samples, running = [], threading.Event()
    finished = False

    def watch():
        while not finished:
            if running.wait(0.001):
                samples.append(sample())
                threading.Event().wait(0.001)

    interval, watcher = sys.getswitchinterval(), threading.Thread(target=watch)
    solve = library.kernel().functions["solve"]

    def watched_solve(*arguments):
        running.set()
        status = solve(*arguments)
        running.clear()
        return status

    # With so long an interval, the watcher only ever runs when the GIL is given up.
    sys.setswitchinterval(100)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(library.kernel().functions, "solve", watched_solve)
            watcher.start()
            call()
    finally:
        finished = True
        sys.setswitchinterval(interval)
        watcher.join()
    return samples


@pytest.mark.parametrize("layer", [WHOLE, STEPWISE], ids=["whole", "stepwise"])
def test_the_number_of_threads_changes_no_bit(layer, use_threads):
    # Three items: two threads take one each and share the last; five share them all.
    mixture, lengths = large_mixture(3), torch.tensor([200, 90, 171])
    use_threads(1)
    expected = layer(mixture, lengths)
    for n_threads in (2, 5):
        use_threads(n_threads)
        assert torch.equal(layer(mixture, lengths), expected)


def default_on_all_bins():
    """With coarse stages, the gradients of relative weights and of the hand-over are torch's."""
    stages = [replace(stage, spacing_hz=None) for stage in default_iva().stages]
    return torchiva.IVA(
        stages, n_src=3, backend="native", start="principal", sort=True, skip_pauses=True
    )


@pytest.mark.parametrize(
    "layer", [WHOLE, STEPWISE, default_on_all_bins()], ids=["whole", "stepwise", "default"]
)
@pytest.mark.parametrize("batch", [1, 3])
def test_the_number_of_threads_changes_no_bit_of_the_gradient(layer, batch, use_threads):
    mixture, lengths = large_mixture(batch).requires_grad_(), [171, 90, 200][:batch]
    results = []
    for n_threads in (1, 2, 5):
        use_threads(n_threads)
        sources = layer(mixture, lengths, sample_rate=10150)
        results.append(
            torch.autograd.grad(sources, mixture, mixture.detach()[:, : sources.shape[1]])[0]
        )
    assert all(torch.equal(result, results[0]) for result in results[1:])


def test_python_threads_can_call_at_once():
    jobs = [(layer, spectra(3, 200)) for layer in (WHOLE, STEPWISE) * 6]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: job[0](job[1]), jobs))
    for (layer, mixture), result in zip(jobs, results, strict=True):
        assert torch.equal(result, layer(mixture))


def test_the_gil_is_released():
    mixture, layer = large_mixture(), torchiva.FasterIVA(30, backend="native")
    assert samples_during(lambda: layer(mixture), lambda: True)


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
@pytest.mark.parametrize("n_threads", [1, 3])
def test_it_uses_as_many_threads_as_torch(n_threads, use_threads):
    mixture, layer = large_mixture(), torchiva.FasterIVA(30, backend="native")
    use_threads(n_threads)
    before = set(os.listdir("/proc/self/task"))

    def new_threads():
        return len(set(os.listdir("/proc/self/task")) - before - {str(threading.get_native_id())})

    assert max(samples_during(lambda: layer(mixture), new_threads)) == n_threads - 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_it_survives_a_fork(use_threads):
    use_threads(2)
    mixture = large_mixture()
    expected = WHOLE(mixture).numpy()

    def in_child():
        # NumPy compares, because torch's own thread pool does not survive.
        sys.exit(0 if (WHOLE(mixture).numpy() == expected).all() else 1)

    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_the_floating_point_mode_is_restored():
    WHOLE(spectra())
    assert sys.float_info.min / 4 > 0


@pytest.mark.parametrize("layer", [WHOLE, STEPWISE], ids=["whole", "stepwise"])
def test_every_output_is_written(layer):
    mixture, lengths = spectra(3, 21, 50, batch=(2,)), torch.tensor([50, 31])
    expected = layer.solve(mixture, lengths)
    torch.set_deterministic_debug_mode("warn")  # Fills fresh tensors with NaN.
    try:
        actual = layer.solve(mixture, lengths)
        for name in ("sources", "demixing", "mixing", "cost"):
            assert torch.equal(getattr(actual, name), getattr(expected, name)), name
    finally:
        torch.set_deterministic_debug_mode("default")


def test_an_empty_batch_gives_empty_results():
    mixture = torch.zeros(0, 2, 5, 9, dtype=torch.complex64)
    plan = Plan([torchiva.Stage()], 1, 0, "whitened", False, False, None)
    result = native.solve(mixture, Grid.of(mixture, None, 16000), None, plan, keep=True)
    assert result.sources.shape == (0, 1, 5, 9)
    engine = native.NativeEngine(mixture)
    assert engine.power(engine.colouring, None).shape == (0, 2, 1, 9)


def test_tensors_that_do_not_fit_never_reach_the_kernel():
    mixture = spectra(2, 17, 60, batch=(1,))
    engine, weights = native.NativeEngine(mixture), torch.ones(1, 2, 1, 60)
    rows = engine.colouring
    for message, call in {
        "W as": lambda: engine.power(rows[:, :-1], None),
        "W as torch.complex64": lambda: engine.apply(rows.to(torch.complex128)),
        "n_src must": lambda: engine.estimates(rows.repeat(1, 1, 2, 1)),
        "and ref_mic": lambda: engine.invert(rows, 2),
        "the weights": lambda: engine.update(rows, weights, 16, "ip"),
        "the slope": lambda: engine.update(rows, weights, None, "ip", slope=weights[..., 1:]),
        "settled": lambda: engine.update(rows, weights, None, "ip", settled=torch.ones(1)),
        "lengths": lambda: native.NativeEngine(mixture, torch.tensor([60, 60])),
        "batch, mics": lambda: native.NativeEngine(mixture[0]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_running_out_of_memory_is_an_exception():
    # An expanded view takes no memory, but the kernel's workspace for it would.
    batch = native.batch.KernelBatch(
        spectra(batch=(1,))[..., :1].expand(-1, -1, -1, 2**50), None, None
    )
    with pytest.raises(MemoryError, match="shorter items"):
        batch.call("power", 2, None, 0, native.interface.Strided())


@pytest.mark.parametrize(
    ("mixture", "reason"),
    [
        (torch.zeros(2, 3, 4, dtype=torch.complex128), "complex64"),
        (torch.zeros(17, 3, 4, dtype=torch.complex64), "2 to 16 microphones"),
        (torch.zeros(2, 3, 4, dtype=torch.complex64, device="meta"), "on the CPU"),
    ],
)
def test_it_says_why_it_declines(mixture, reason):
    assert reason in native.declines(mixture)
    with pytest.raises(RuntimeError, match=reason):
        native.NativeEngine(mixture[None])


@pytest.mark.skipif(not shutil.which("readelf"), reason="needs readelf")
def test_it_links_neither_torch_nor_openmp_and_shares_no_code_between_builds():
    def readelf(*options):
        return subprocess.check_output(["readelf", "-W", *options, library.LIBRARY], text=True)

    needed = " ".join(line for line in readelf("-d").splitlines() if "NEEDED" in line)
    assert "libc." in needed
    assert not any(name in needed for name in ("torch", "c10", "omp", "python"))
    # The linker would merge a function of the standard library across instruction sets.
    symbols = [line.split() for line in readelf("--syms").splitlines() if " FUNC " in line]
    assert not [
        s[7] for s in symbols if s[6] != "UND" and s[7].startswith(("_ZSt", "_ZNSt", "_ZNKSt"))
    ]
