"""Tunes glibc in the command's own process, where fresh pages cost more than the work on them.

The library never does this to its host. On other C libraries nothing here has any effect.
"""

import ctypes
import platform

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # Of mallopt(3).


def keep_freed_memory(is_long: bool = False) -> None:
    """Keep a whole batch's buffers for the next one.

    A long recording's buffers have ever new sizes, so the larger of them are not worth keeping.
    """
    if _GLIBC is not None:
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
        _GLIBC.mallopt(_M_TOP_PAD, 64 * 2**20)
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, (12 if is_long else 32) * 2**20)


def release_free_memory() -> None:
    """Buffers of ever new sizes leave holes in a kept heap."""
    if _GLIBC is not None:
        _GLIBC.malloc_trim(0)
