"""Large arrays on the CPU, where fresh pages cost more than the work that is done on them."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_KEPT_BYTES = 31 * 2**20  # Just under the largest block that glibc ever keeps in its heap.


def new_large(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """As ``torch.empty``. NumPy asks Linux for huge pages, and torch does not."""
    room = np.empty(dtype.itemsize * int(np.prod(shape)), np.uint8)
    return torch.from_numpy(room).view(dtype).view(*shape)


@functools.cache
def reuse_pages() -> None:
    """Spare a clip's spectra their page faults, which would take a quarter of the time.

    glibc keeps freed blocks up to the size of the largest that it has seen freed. So this frees
    one, untouched, as any program with large arrays does sooner or later.
    """
    np.empty(_KEPT_BYTES, np.uint8)
