"""Peak memory of one call, native allocations included."""

import ctypes
import gc
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

_STATUS = Path("/proc/self/status")


def extra_bytes(layer: torch.nn.Module, X: torch.Tensor) -> int | None:
    """How far ``layer(X)`` raises the peak, output included. None where that cannot be seen."""
    if X.is_cuda:
        torch.cuda.reset_peak_memory_stats(X.device)
        before = torch.cuda.memory_allocated(X.device)
        layer(X)
        return torch.cuda.max_memory_allocated(X.device) - before
    if not X.is_cpu or not _STATUS.exists():
        return None
    # A fresh process has no freed memory or kept workspace that could hide an allocation.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        return child.submit(_resident_growth, layer, X.mT.numpy()).result()


@torch.no_grad()
def _resident_growth(layer: torch.nn.Module, frames_first: object) -> int:
    torch.set_num_threads(1)
    X = torch.as_tensor(frames_first).mT
    layer(X[:1, :, :64, :32])  # Loads the code, which is not the call's memory.
    return peak_growth(lambda: layer(X))


def peak_growth(call: Callable[[], object]) -> int:
    """How far ``call()`` raises this process's resident memory, whoever allocates it. For Linux."""
    gc.collect()  # An earlier call's garbage would make room for this one.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _status_bytes("VmRSS")
    call()
    return _status_bytes("VmHWM") - before


def _status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", _STATUS.read_text())[0])
