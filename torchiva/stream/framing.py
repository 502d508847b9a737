"""Cuts a stream into equal blocks of frames, and joins the filtered blocks up again."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..stft import inverse_rfft, overlap_add

BLOCK_FRAMES = 4
HOPS_PER_FRAME = 4


class Framer:
    """Runs ``process`` on spectra ``(mics, BLOCK_FRAMES, freq)`` as the samples come in.

    The blocks lie at fixed places in the stream, so the arithmetic is the same to the last bit
    however the input is cut up.

    Attributes:
        delay: The longest that a sample waits for its block, in samples. Every sample is held
            this long, so the output comes as steadily as the input.
    """

    def __init__(
        self, window: Tensor, process: Callable[[Tensor], Tensor], n_mics: int, n_src: int
    ) -> None:
        self._window, self._process = window, process
        self._hop = len(window) // HOPS_PER_FRAME
        tapers = window.view(HOPS_PER_FRAME, self._hop)
        self._tapers = (tapers / tapers.square().sum(0)).unbind()
        overlap = len(window) - self._hop
        self.delay = BLOCK_FRAMES * self._hop + overlap - 1

        # Zeros go first, so that the first sample lies in as many frames as any other.
        self._waiting, self._n_waiting = [window.new_zeros(n_mics, overlap)], overlap
        self._n_to_skip = overlap
        self._tail = window.new_zeros(n_src, HOPS_PER_FRAME - 1, self._hop)
        self._ready = window.new_zeros(n_src, 0)
        self._n_held = 0

    def push(self, samples: Tensor) -> Tensor:
        """Take ``(mics, samples)``; give the output that is now ``delay`` samples old."""
        n_samples = samples.shape[-1]
        if self._n_waiting + n_samples > self.delay:
            self._run_blocks(torch.cat([*self._waiting, samples], dim=-1))
        elif n_samples:
            self._waiting.append(samples.clone())
            self._n_waiting += n_samples
        due = max(self._n_held + n_samples - self.delay, 0)
        self._n_held += n_samples - due
        output, self._ready = self._ready.tensor_split([due], dim=-1)
        if due > self.delay:
            self._ready = self._ready.clone()  # A view would keep all of a long chunk alive.
        return output.clone(memory_format=torch.contiguous_format)

    def drain(self) -> Tensor:
        """Push silence through, and give the output that was still held."""
        return self.push(self._window.new_zeros(len(self._waiting[0]), self.delay))

    def _run_blocks(self, samples: Tensor) -> None:
        ready = [self._ready]
        while samples.shape[-1] > self.delay:
            frames = samples[:, : self.delay + 1].unfold(-1, len(self._window), self._hop)
            sources = self._process(torch.fft.rfft((frames * self._window).contiguous()))
            ready.append(
                self._overlap_add(inverse_rfft(sources, len(self._window)))[:, self._n_to_skip :]
            )
            samples, self._n_to_skip = samples[:, BLOCK_FRAMES * self._hop :], 0
        self._waiting, self._n_waiting = [samples.clone()], samples.shape[-1]
        self._ready = torch.cat(ready, dim=-1)

    def _overlap_add(self, frames: Tensor) -> Tensor:
        """The samples that ``(sources, BLOCK_FRAMES, n_fft)`` complete."""
        total = overlap_add(frames, self._tapers, self._tail)
        self._tail = total[:, BLOCK_FRAMES:]
        return total[:, :BLOCK_FRAMES].flatten(1)
