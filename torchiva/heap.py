"""Lets the C library reuse large blocks, since fresh pages can cost more than the work on them."""

from functools import cache

import numpy as np

_LARGEST_REUSED = 31 << 20  # glibc maps every block of 32 MiB or more anew.


@cache
def reuse_large_blocks() -> None:
    """glibc keeps freed blocks of up to the largest size that it has seen freed, so free one.

    The block is never touched. This changes no setting, and does nothing on other C libraries.
    """
    np.empty(_LARGEST_REUSED, np.uint8)
