import contextlib
import functools
import gc
import json
import logging
import os
import shutil

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import HealthCheck, settings

from benchmarks.common import scenes
from benchmarks.common.cuda_host import on_the_host
from benchmarks.common.scenes import DEFAULT_DATA_DIR, has_data, load_suite
from torchiva.cli.allocator import keep_freed_memory
from torchiva.cli.demo import RECORDING
from torchiva.iva.backends import native
from torchiva.training.simulation.corpus import find_corpus

INSTRUCTION_SETS = ["avx512", "avx2", "baseline"]
NO_DATA = "needs the evaluation data in ../shared/data"
NO_INSTRUCTIONS = "this processor lacks"

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=20,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="run the layers' tests here, such as cuda")
    parser.addoption("--no-skips", action="store_true", help="fail a test that lacks software")


def pytest_configure(config):
    if getattr(config.option, "numprocesses", None):
        # The workers and their children inherit this. Spinning threads would halve their speed.
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)
    # Page faults and the collector's walks through torch would take a fifth of the time.
    keep_freed_memory()
    gc.set_threshold(200_000, 50, 100)


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and item.config.getoption("--no-skips"):
        reason = report.longrepr[2]
        if NO_DATA not in reason and NO_INSTRUCTIONS not in reason:  # No install mends those.
            report.outcome, report.longrepr = "failed", f"{reason} (under --no-skips)"
    return report


def _missing(reason):
    """Skip for a user; in CI, where everything must be there, fail."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_dir():
    if not has_data(DEFAULT_DATA_DIR):
        _missing(NO_DATA)
    # Many tests take the same scenes, and none changes them.
    render = scenes._render
    once = functools.lru_cache(128)(lambda entry, folder: render(json.loads(entry), folder))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scenes, "_render", lambda entry, folder: once(json.dumps(entry), folder))
        yield DEFAULT_DATA_DIR


@pytest.fixture(scope="session")
def scene(data_dir):
    """scene("paper2", 3) is that suite's fourth quick scene."""

    @functools.cache
    def load(suite="paper2", index=0):
        return load_suite(suite, data_dir, limit=index + 1)[index]

    return load


@pytest.fixture(scope="session")
def kernel():
    """Ask for this in a test that needs the native kernel."""
    reason = native.declines(torch.zeros(1, 2, 2, 2, dtype=torch.complex64))
    if reason:
        _missing(f"needs the native kernel: {reason}")


@pytest.fixture(scope="session")
def device(request):
    device = torch.device(request.config.getoption("--device"))
    if device.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return device


@pytest.fixture(params=["reference", "tensor"])
def torch_backend(request):
    return request.param


@pytest.fixture(params=["reference", "tensor", "native", "cuda"])
def backend(request):
    return _usable(request.param, request)


@pytest.fixture(
    params=["reference", "tensor", "cuda", *(f"native-{name}" for name in INSTRUCTION_SETS)]
)
def every_build(request):
    """As `backend`, with the kernel on each of its instruction sets."""
    name, _, instructions = request.param.partition("-")
    _usable(name, request)
    with on_instruction_set(instructions) if instructions else contextlib.nullcontext():
        yield name


def _usable(name, request):
    if name == "native":
        if request.getfixturevalue("device").type != "cpu":
            pytest.skip("the native kernel runs on the CPU only")
        request.getfixturevalue("kernel")
    if name == "cuda" and request.getfixturevalue("device").type != "cuda":
        request.getfixturevalue("host")
    return name


@pytest.fixture(scope="session")
def host_builds(request, tmp_path_factory):
    """The folder for host builds of the device's kernels, which workers and runs share."""
    if not shutil.which(os.environ.get("CXX", "c++")):
        _missing("needs a C++ compiler")
    cache = getattr(request.config, "cache", None)
    return cache.mkdir("cuda-host") if cache else tmp_path_factory.mktemp("cuda-host")


@pytest.fixture
def host(host_builds):
    """With this, backend="cuda" runs its kernels on the CPU."""
    with on_the_host(host_builds) as device:
        yield device


@pytest.fixture(scope="module", params=INSTRUCTION_SETS)
def instruction_set(request, kernel):
    with on_instruction_set(request.param):
        yield


@contextlib.contextmanager
def on_instruction_set(name):
    if name not in native.library.kernel().instruction_sets:
        pytest.skip(f"{NO_INSTRUCTIONS} {name}")
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TORCHIVA_ISA", name)
            native.library.kernel.cache_clear()
            yield
    finally:
        native.library.kernel.cache_clear()


@pytest.fixture
def untraced_compiler(monkeypatch):
    """Pytest's log capture switches on torch's structured trace, which slows tracing down."""
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "addHandler", lambda handler: None)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """The demo's voices and their reverses, a rumble, and decaying noise for responses."""
    root, rng = tmp_path_factory.mktemp("corpus"), np.random.default_rng(0)
    voices = soundfile.read(RECORDING)[0].T[2:]
    echoes = rng.standard_normal((5, 2000, 2)) * 0.02 * np.exp(-np.arange(2000) / 400)[:, None]
    echoes[:, 20] = 0.9
    rumble = np.diff(rng.standard_normal(40000).cumsum().reshape(-1, 2), axis=0) / 20
    files = {"speech": 2 * [*voices, *voices[:, ::-1]], "noise": [rumble], "responses": echoes}
    for name, signals in files.items():
        (root / name).mkdir()
        for index, signal in enumerate(signals):
            soundfile.write(root / name / f"{index}.wav", signal, 16000)
    return find_corpus([root / "speech"], root / "noise", root / "responses", pytest.fail)
