"""Loads the compiled kernel and picks its instruction set, or says why there is none."""

import ctypes
import functools
import os
import platform
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ....base.limits import MOST_MICS
from . import interface

# setup.py writes one of these two.
LIBRARY = Path(__file__).with_name("kernel.ctypes.so")
BUILD_FAILURE = Path(__file__).with_name("build-failure.txt")

_REINSTALL = "install GCC or Clang, then install torchiva again"
_TITLES = {"avx512": "AVX-512", "avx2": "AVX2"}
_BASELINES = {"x86_64": "SSE2", "aarch64": "NEON", "arm64": "NEON"}


class Kernel(NamedTuple):
    """The functions for one instruction set, or none and the reason."""

    functions: dict[str, Any]
    status: str
    instruction_sets: tuple[str, ...] = ()
    """All that this processor can run, best first."""


@functools.cache
def kernel() -> Kernel:
    """Load the kernel on first use. ``TORCHIVA_ISA`` overrides the choice of instruction set."""
    if not LIBRARY.exists():
        cause = f" ({BUILD_FAILURE.read_text().strip()})" if BUILD_FAILURE.exists() else ""
        return Kernel({}, f"the kernel is not built{cause}; {_REINSTALL}")
    try:
        library = ctypes.CDLL(str(LIBRARY))
    except OSError as error:
        return Kernel({}, f"the kernel does not load ({error}); {_REINSTALL}")
    if library.torchiva_interface_version() != interface.VERSION:
        return Kernel({}, "the kernel was built from other sources; install torchiva again")

    library.torchiva_instruction_sets.restype = ctypes.c_char_p
    usable = tuple(library.torchiva_instruction_sets().decode().split())
    chosen = os.environ.get("TORCHIVA_ISA") or usable[0]
    if chosen not in usable:
        choices = ", ".join(usable)
        return Kernel({}, f"TORCHIVA_ISA is {chosen!r}, but this processor runs only {choices}")

    functions = {name: library[f"torchiva_{name}_{chosen}"] for name in interface.SIGNATURES}
    for name, function in functions.items():
        function.argtypes = [ctypes.POINTER(interface.BatchArgs), *interface.SIGNATURES[name]]
        function.restype = ctypes.c_int64
    title = _TITLES.get(chosen) or f"baseline ({_BASELINES.get(platform.machine(), 'generic')})"
    return Kernel(functions, title, usable)


def status() -> str:
    """One line: the instruction set in use, or why there is no kernel."""
    return kernel().status


def declines(mixture: Tensor) -> str | None:
    """Why the kernel cannot separate ``mixture`` ``(..., M, F, T)``, or None if it can."""
    if not kernel().functions:
        return status()
    if not mixture.is_cpu:
        return f"it runs on the CPU, and the input is on {mixture.device}"
    return interface.misfit(mixture, MOST_MICS)
