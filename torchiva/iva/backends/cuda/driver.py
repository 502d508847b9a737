"""Loads and launches the kernels through CUDA's driver, in torch's context and on its stream."""

import ctypes
import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import torch

from .compiler import call, device_code, kernel_names

_LEAST_MAJOR = 7  # Of the compute capability. Older devices lack __grid_constant__.


def why_not(device: torch.device) -> str | None:
    """Why no kernel can be launched on ``device``, or None."""
    if device.type != "cuda" or torch.version.hip:
        return f"it runs on NVIDIA GPUs, and the input is on {device}" + " (ROCm)" * (
            device.type == "cuda"
        )
    major, minor = torch.cuda.get_device_capability(device)
    if major < _LEAST_MAJOR:
        return f"it needs compute capability {_LEAST_MAJOR}.0, and {device} has {major}.{minor}"
    if find_spec("cuda") is None or find_spec("cuda.bindings") is None:
        release = str(torch.version.cuda).partition(".")[0]
        return f"it needs NVIDIA's bindings: pip install 'cuda-bindings=={release}.*'"
    return None


class Module:
    """The kernels for one number of microphones, or with None the regressions', on one device."""

    def __init__(self, device: torch.device, n_mics: int | None) -> None:
        from cuda.bindings import driver

        self._driver, self._device = driver, device
        major, minor = torch.cuda.get_device_capability(device)
        code = device_code(n_mics, 10 * major + minor)
        call(driver.cuInit, 0)
        # Torch works in the primary context. It and the module last as long as the process.
        self._context = call(
            driver.cuDevicePrimaryCtxRetain, call(driver.cuDeviceGet, device.index)
        )
        with self._current():
            module = call(driver.cuModuleLoadData, code)
            # All at once: the driver loads lazily, and must not while a graph is being captured.
            self._functions = {
                name: call(driver.cuModuleGetFunction, module, name.encode())
                for name in kernel_names(n_mics)
            }

    def launch(self, name: str, n_blocks: int, n_threads: int, arguments: Sequence[Any]) -> None:
        """Queue a kernel. The driver copies the ctypes ``arguments`` before this returns."""
        pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        stream = self._driver.CUstream(torch.cuda.current_stream(self._device).cuda_stream)
        grid, block = (n_blocks, 1, 1), (n_threads, 1, 1)
        with self._current():
            call(
                self._driver.cuLaunchKernel,
                self._functions[name],
                *grid,
                *block,
                0,
                stream,
                ctypes.addressof(pointers),
                0,
            )

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The thread may be on another device, or have no context yet, as autograd's do."""
        call(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            call(self._driver.cuCtxPopCurrent)


@functools.cache
def module(device: torch.device, n_mics: int | None) -> Module:
    return Module(device, n_mics)
