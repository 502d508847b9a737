"""Import torch, and tune a process that is ours alone for a long run of short jobs."""

import ctypes
import gc
import importlib
import platform
import sys

# By default glibc hands each batch's buffers back to the system, and the next batch has to fault
# them in again. These are M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD of mallopt(3).
_KEEP_FREED_MEMORY = {-1: 128 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}


def warm_up() -> None:
    if "torch" in sys.modules:  # Then we run inside somebody's program.
        return
    # The garbage collector would walk torch's objects many times over, now and at exit.
    gc.disable()
    importlib.import_module("torch")
    gc.freeze()
    gc.enable()
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in _KEEP_FREED_MEMORY.items():
            ctypes.CDLL(None).mallopt(parameter, value)
