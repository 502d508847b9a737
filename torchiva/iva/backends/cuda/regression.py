"""The kernel's regressions as launches: one for a fit, and one for its backward pass."""

from ctypes import Structure, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor

from ..native.batch import KernelBatch
from ..native.interface import RegressionArgs, fields
from . import driver

_THREADS = 128
# Enough to fill a large GPU. Each block has a workspace, and takes further bins in turn.
_MOST_BLOCKS = 2048
_CHUNK_FRAMES, _ALIGNMENT = 64, 64


class Workspace(Structure):
    _fields_ = (("data", c_void_p), *fields(c_int64, "n_blocks bytes"))


def declines_regression(mixture: Tensor) -> str | None:
    """Why the device's kernels cannot fit ``mixture``, or None. Any number of channels will do."""
    if mixture.dtype != torch.complex64:
        return f"it computes in complex64, and the input is {mixture.dtype}"
    return driver.why_not(mixture.device)


class RegressionBatch(KernelBatch):
    """Takes the calls ``"regress"`` and ``"regress_backward"`` to the device."""

    _declines = staticmethod(declines_regression)

    def call(self, name: str, *arguments: Any, masked: bool = True) -> None:
        n_blocks = min(self.n_items * self.n_bins, _MOST_BLOCKS)
        size = self._workspace_bytes(arguments[0], backward=name == "regress_backward")
        memory = torch.empty((n_blocks, size), dtype=torch.uint8, device=self.device)
        if n_blocks:
            first = Workspace(memory.data_ptr(), n_blocks, size), self.description
            driver.module(self.device, None).launch(name, n_blocks, _THREADS, [*first, *arguments])

    def _workspace_bytes(self, job: RegressionArgs, backward: bool) -> int:
        """What the constructors in ``regression.h`` and ``regression_backward.h`` take for a bin.

        The host cannot ask them without a read. A kernel that takes more aborts.
        """
        channels, frames = self.n_mics, self.n_frames
        inputs, targets = (channels - 1, 1) if job.one_target else (channels, channels)
        padded, size = (frames + 2 * (abs(job.delay) + job.most_taps)) | 1, inputs * job.most_taps
        system = size * (size + 1) // 2 + targets * size
        complexes = [channels * padded, _CHUNK_FRAMES, channels * frames, system]
        reals = [frames, padded, padded]
        if backward:
            earlier = max(job.n_iter - 1, 0)
            complexes += earlier * [targets * frames, system]
            complexes += [channels * frames, channels * padded, targets * size, frames, padded]
            reals += [*earlier * [padded], frames + 2, frames]
        pieces = [8 * count for count in complexes] + [4 * count for count in reals]
        return sum(-(-piece // _ALIGNMENT) * _ALIGNMENT for piece in pieces)
