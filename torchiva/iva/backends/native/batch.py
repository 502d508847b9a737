"""Describes tensors to the kernel, which trusts every pointer and size that it is given."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from . import interface
from .library import declines, kernel


def address(tensor: Tensor | None) -> int | None:
    """A pointer that is valid while the tensor lives."""
    return None if tensor is None else tensor.data_ptr()


def strided(tensor: Tensor | None) -> interface.Strided:
    """A view of a four-dimensional tensor, valid while the tensor lives."""
    if tensor is None:
        return interface.Strided()
    return interface.Strided(tensor.data_ptr(), *tensor.stride())


class KernelBatch:
    """A mixture ``(B, M, F, T)`` with any strides, and the calls that the kernel makes on it."""

    _declines = staticmethod(declines)

    def __init__(self, mixture: Tensor, lengths: Tensor | None, mask: Tensor | None) -> None:
        if mixture.ndim != 4 or 0 in mixture.shape[2:]:
            found = tuple(mixture.shape)
            raise ValueError(f"The kernel needs (batch, mics, freq, frames), not {found}.")
        if reason := self._declines(mixture):
            raise RuntimeError(f"The native kernel cannot run: {reason}.")
        self.n_items, self.n_mics, self.n_bins, self.n_frames = mixture.shape
        self.device = mixture.device
        if lengths is not None:
            lengths = self.checked("lengths", lengths, torch.int64, (self.n_items,)).contiguous()
        if mask is not None:
            shape = (self.n_items, 1, 1, self.n_frames)
            mask = self.checked("the mask", mask, torch.bool, shape).contiguous()
        # The description holds bare addresses, so these references keep the memory alive.
        self.mixture, self.lengths, self.mask = mixture.resolve_neg(), lengths, mask
        self.description = interface.BatchArgs(
            strided(self.mixture),
            *mixture.shape,
            self.mixture.is_conj(),
            address(lengths),
        )

    @cached_property
    def functions(self) -> dict[str, Any]:
        """Those of one instruction set, in whose layout the state then is."""
        return kernel().functions

    def call(self, name: str, *arguments: Any, masked: bool = True) -> None:
        """Run one of the kernel's functions. ctypes releases the GIL meanwhile."""
        description = interface.BatchArgs.from_buffer_copy(self.description)
        description.mask = address(self.mask) if masked else None
        description.n_threads = torch.get_num_threads()
        if self.functions[name](description, *arguments):
            raise MemoryError("The native kernel ran out of memory. Use fewer or shorter items.")

    def checked(
        self, name: str, tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]
    ) -> Tensor:
        """``tensor`` with its values as they stand in memory, if it is what the kernel expects."""
        if tensor.shape != shape or tensor.dtype != dtype or tensor.device != self.device:
            raise ValueError(
                f"The kernel needs {name} as {dtype} {shape} on {self.device}, "
                f"not {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}."
            )
        return (
            tensor.resolve_conj().resolve_neg() if tensor.is_conj() or tensor.is_neg() else tensor
        )

    def check_selection(self, n_src: int, ref_mic: int = 0) -> None:
        """Refuse sources or a reference that the microphones cannot supply."""
        if not (1 <= n_src <= self.n_mics and 0 <= ref_mic < self.n_mics):
            raise ValueError(
                f"With {self.n_mics} microphones, n_src must be 1 to {self.n_mics} and ref_mic "
                f"0 to {self.n_mics - 1}, not {n_src} and {ref_mic}."
            )

    def new_matrices(self, rows: int, columns: int) -> Tensor:
        """Room for ``(B, F, rows, columns)``."""
        return self.mixture.new_empty((self.n_items, self.n_bins, rows, columns))

    def new_filters(self, n_src: int) -> tuple[Tensor, Tensor, Tensor]:
        """Room for the separating, mixing and demixing matrices."""
        wide, tall = (n_src, self.n_mics), (self.n_mics, n_src)
        return self.new_matrices(*wide), self.new_matrices(*tall), self.new_matrices(*wide)

    def new_sources(self, n_src: int) -> Tensor:
        """Room for ``(B, N, F, T)``, contiguous along the frames only if the mixture is."""
        size = self.n_bins * self.n_frames
        inner = (self.n_frames, 1) if self.mixture.stride(3) == 1 else (1, self.n_bins)
        shape = (self.n_items, n_src, self.n_bins, self.n_frames)
        return self.mixture.new_empty_strided(shape, (n_src * size, size, *inner))
