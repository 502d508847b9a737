"""NVRTC compiles the kernels, and the driver is called as its bindings and its manual say."""

import ctypes
import functools
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import slow_but

from benchmarks.common import cuda_host
from benchmarks.common.cuda_log import reserved_gigabytes, resources
from torchiva.iva.backends.cuda import compiler

nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="needs a CUDA build of torch")
KNOWN = nvrtc.nvrtcGetSupportedArchs()[1]

# Every family of GPU once, and every size that must not spill on the oldest or the newest.
TARGETS = [
    (2, 75),
    (2, 86),
    (2, 89),
    (2, 90),
    (2, 100),
    (3, 120),
    (4, 75),
    (4, 120),
    (8, 80),
]
TARGETS += [(None, 75), (None, 120)]  # The regressions.


compile_once = functools.cache(compiler.compile_kernels)


@pytest.mark.parametrize("target", slow_but(TARGETS, (2, 75)), ids=str)
def test_it_compiles_without_spills_or_warnings(target):
    n_mics, capability = target
    if capability not in KNOWN:
        pytest.skip(f"this NVRTC does not know sm_{capability}")
    code, log = compile_once(n_mics, capability)
    assert code.startswith(b"\x7fELF")
    assert "warning" not in log
    used = resources(log)
    assert sorted(used) == sorted(compiler.kernel_names(n_mics))
    assert not {name: each for name, each in used.items() if each.spilled}
    assert reserved_gigabytes(used.values()) < 0.5


@pytest.mark.slow
def test_a_device_newer_than_the_compiler_gets_ptx():
    code, _ = compiler.compile_kernels(8, 990)
    assert all(f".entry {name}(".encode() in code for name in compiler.kernel_names(8))


def test_a_device_that_is_too_old_is_told_so():
    with pytest.raises(RuntimeError, match=r"device has 3\.5\. Use backend='tensor'"):
        compiler.compile_kernels(2, 35)


def test_the_cache_is_used_and_survives_damage(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(
        compiler, "compile_kernels", lambda *key: (calls.append(key) or repr(key).encode(), "")
    )
    assert [compiler.device_code(*key) for key in [(2, 80), (2, 80), (3, 80), (2, 90)]] == [
        b"(2, 80)",
        b"(2, 80)",
        b"(3, 80)",
        b"(2, 90)",
    ]
    assert len(calls) == 3
    for path in tmp_path.rglob("*.bin"):
        path.write_bytes(path.read_bytes()[:-1])
    assert compiler.device_code(2, 80) == b"(2, 80)"
    monkeypatch.setenv("XDG_CACHE_HOME", __file__)  # No folder can be made there.
    assert compiler.device_code(2, 80) == b"(2, 80)"


THROUGH_THE_BINDINGS = """
import ctypes, sys, types, torch, torchiva
from unittest import mock
from torchiva.iva.backends import self_check
from torchiva.iva.backends.cuda import driver

mixture = torch.randn(2, 2, 40, 50, dtype=torch.complex64)
expected = torchiva.AuxIVA(2, backend="tensor")(mixture)
libcuda, gpu = ctypes.CDLL(sys.argv[1]), torch.device("cuda:1")
torch.cuda.get_device_capability = lambda device: {gpu: (7, 5)}[device]
torch.cuda.current_stream = lambda device: {gpu: types.SimpleNamespace(cuda_stream=0x1234)}[device]
module = driver.Module(gpu, 2)
self_check._PASSED.add((mixture.device, 2, False))  # The comparison below stands in for it.
with mock.patch.multiple(driver, why_not=lambda _: None, module=lambda *_: module):
    layer = torchiva.AuxIVA(2, backend="cuda")
    torch.testing.assert_close(layer(mixture), expected, atol=1e-3, rtol=0)
    torch.cuda.current_stream = lambda device: types.SimpleNamespace(cuda_stream=0)
    try:
        layer(mixture)
    except RuntimeError as error:
        print(error, libcuda.contexts_left())
"""


def test_the_real_bindings_reach_a_mock_driver(host_builds, tmp_path, monkeypatch):
    try:
        ctypes.CDLL("libcuda.so.1")
        pytest.skip("a real driver is installed, and the bindings would take that")
    except OSError:
        pass
    libcuda, source = tmp_path / "libcuda.so.1", Path(__file__).with_name("mock_driver.cpp")
    flags = ["-std=c++17", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
    subprocess.run(["c++", *flags, source, "-o", libcuda, "-ldl"], check=True)
    monkeypatch.setenv("HOST_BUILD", str(cuda_host.build(2, host_builds)))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "compile_kernels", compile_once)
    compiler.device_code(2, 75)  # The child finds it in the cache.
    printed = subprocess.check_output(
        [sys.executable, "-c", THROUGH_THE_BINDINGS, libcuda], text=True
    )
    assert printed.startswith("cuLaunchKernel failed with CUDA_ERROR_INVALID_HANDLE")
    assert printed.endswith(" 0\n")
