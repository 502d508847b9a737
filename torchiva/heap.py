"""Lets glibc reuse large blocks, since fresh pages can cost more than the work on them.

On other C libraries nothing here has any effect. The command's ``--help`` loads this.
"""

import ctypes
import platform
from functools import cache

import numpy as np

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # Of mallopt(3).
_LARGEST_REUSED = 31 << 20  # Every block of 32 MiB or more is mapped anew.


@cache
def reuse_large_blocks() -> None:
    """glibc keeps freed blocks of up to the largest size that it has seen freed, so free one.

    The block is never touched, and no setting changes, so this suits somebody else's process.
    """
    np.empty(_LARGEST_REUSED, np.uint8)


def keep_freed_memory(is_long: bool = False) -> None:
    """For a process of our own: keep a whole batch's buffers for the next one.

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
