"""Finds filters for remembered blocks, afresh or from the last solution."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..layers import IVA
from ..solution import Solution

_WARM_ITERATIONS = 3
# Frames overlap so much that, once there are plenty, every other one fits nearly as well.
_SUBSAMPLE_ABOVE_BLOCKS = 40


class Fit(NamedTuple):
    """A solution, and its filters ``(mics, sources, 1, freq)`` in the order of the outputs."""

    solution: Solution
    filters: Tensor


class Fitter:
    """Runs the whole layer for a cold start, and a little of its last stage for a warm one."""

    def __init__(self, iva: IVA, sample_rate: float) -> None:
        self._cold, self._sample_rate = copy(iva), sample_rate
        # The stream has left the pauses out already, and made the other blocks equally loud.
        self._cold.skip_pauses = False
        stage = replace(iva.stages[-1], n_iter=_WARM_ITERATIONS, repair=False)
        self._warm = IVA([stage], n_src=iva.n_src, ref_mic=iva.ref_mic, backend=iva.backend)

    @torch.no_grad()
    def __call__(self, blocks: list[Tensor], init: Fit | None = None) -> Fit:
        """Fit blocks ``(mics, frames, freq)``."""
        if len(blocks) > _SUBSAMPLE_ABOVE_BLOCKS:
            blocks = [block[:, ::2] for block in blocks]
        layer, start = (self._cold, None) if init is None else (self._warm, init.solution)
        spectra = torch.cat(blocks, dim=1).mT
        solution = layer.solve(spectra, init=start, sample_rate=self._sample_rate)
        return Fit(solution, solution.demixing.permute(2, 1, 0).unsqueeze(2).contiguous())


def apply(filters: Tensor, spectra: Tensor) -> Tensor:
    """Filter ``(mics, frames, freq)`` into ``(sources, frames, freq)``."""
    sources = filters[0] * spectra[0]
    for mic in range(1, len(spectra)):
        sources.addcmul_(filters[mic], spectra[mic])
    return sources
