"""Runs ``backend="cuda"`` without a GPU: the same kernels, grids and Python, on CPU tensors."""

import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from filelock import FileLock

from benchmarks.common import timing
from torchiva.iva.backends.cuda import compiler, driver
from torchiva.iva.backends.native.interface import fields

FOLDERS = (Path(__file__).parent, compiler.SOURCES, compiler.SHARED_SOURCES)
SECTOR_BYTES = 32


class Traffic(ctypes.Structure):
    """See ``host.cpp``."""

    _fields_ = tuple(fields(ctypes.c_int64, "touched requested needed"))


class HostGrid(ctypes.Structure):
    _fields_ = (
        *fields(ctypes.c_int64, "n_blocks n_threads n_arguments"),
        *fields(ctypes.c_void_p, "arguments sizes traffic"),
        ("skips_barriers", ctypes.c_int64),
    )


class Launch(NamedTuple):
    name: str
    n_blocks: int
    n_threads: int
    traffic: Traffic


class HostDevice:
    """Keeps a list of its ``launches``. While ``counting`` is set, it counts their traffic too.

    In the kernel named by ``without_barriers``, no thread waits for another.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.launches: list[Launch] = []
        self.counting = False
        self.without_barriers: str | None = None

    def module(self, device: object, n_mics: int | None) -> Any:
        return mock.NonCallableMock(["launch"], launch=functools.partial(self._launch, n_mics))

    def _launch(
        self, n_mics: int | None, name: str, n_blocks: int, n_threads: int, arguments: Sequence[Any]
    ) -> None:
        pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        sizes = (ctypes.c_int64 * len(arguments))(*map(ctypes.sizeof, arguments))
        traffic = Traffic()
        addresses = map(ctypes.addressof, (pointers, sizes, traffic)[: 2 + self.counting])
        grid = HostGrid(n_blocks, n_threads, len(arguments), *addresses)
        grid.skips_barriers = name == self.without_barriers
        status = _library(n_mics, self._folder)[f"launch_{name}"](ctypes.byref(grid))
        if status == 2:
            raise MemoryError(f"{name} aborted: it needs more workspace than it was given")
        if status:
            raise TypeError(f"{name} declares other arguments than these, of sizes {list(sizes)}")
        self.launches.append(Launch(name, n_blocks, n_threads, traffic))


@contextmanager
def on_the_host(folder: Path | None = None) -> Iterator[HostDevice]:
    """Within this, ``backend="cuda"`` takes CPU tensors. The builds are kept in ``folder``."""
    device = HostDevice(folder or timing.cache_dir())
    with mock.patch.multiple(driver, why_not=lambda _: None, module=device.module):
        yield device


def build(n_mics: int | None, folder: Path) -> Path:
    """The host build, from ``folder`` if it is there. It heeds CXX and CXXFLAGS.

    ``n_mics`` is as for ``compiler.compile_kernels``.
    """
    flags = ["-std=c++17", "-O1", *shlex.split(os.environ.get("CXXFLAGS", ""))]
    flags += [f"-DMICS={n_mics}"] if n_mics else []
    command = [os.environ.get("CXX", "c++"), *flags, "-shared", "-fPIC", "-pthread"]
    sources = [path for each in FOLDERS for path in sorted(each.iterdir()) if path.is_file()]
    digest = hashlib.sha256(repr((command, [path.read_bytes() for path in sources])).encode())
    library = folder / f"cuda-host-{digest.hexdigest()[:16]}.so"
    with FileLock(library.with_suffix(".lock")):
        if not library.exists():
            inputs = [FOLDERS[0] / "host.cpp", compiler.SHARED_SOURCES / "system.cpp"]
            draft, includes = library.with_suffix(".part"), [f"-I{each}" for each in FOLDERS]
            subprocess.run([*command, *includes, *map(str, inputs), "-o", str(draft)], check=True)
            draft.replace(library)
    return library


@functools.cache
def _library(n_mics: int | None, folder: Path) -> ctypes.CDLL:
    return ctypes.CDLL(str(build(n_mics, folder)))
