"""Room for audio that is made on the way, in memory while it is small and otherwise on disk."""

import functools
import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack

import numpy as np

from .signal import Signal

IN_MEMORY_MIB = 16  # For each piece of audio. Clips fit, and long recordings go to disk.


class Scratch(ExitStack):
    """Holds files open until the context ends. ``on_read`` may raise to end a long pass."""

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        in_memory_mib: float = IN_MEMORY_MIB,
        on_read: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__()
        self._folder = folder
        self._most_samples = in_memory_mib * 2**20 / 4
        self.on_read = on_read

    def store(self, blocks: Iterable[np.ndarray], shape: tuple[int, int], rate: float) -> Signal:
        """Consecutive ``(channels, samples)``, cut or padded to ``shape``."""
        if shape[0] * shape[1] <= self._most_samples:
            audio = np.zeros(shape, np.float32)
            for start, block in self._placed(blocks, shape[1]):
                audio[:, start : start + block.shape[1]] = block
            return Signal.of(audio, rate)
        # Each read has a map of its own, so that only the pages in use are resident.
        mapped = self._on_disk(blocks, shape)
        return Signal(lambda start, stop: np.asarray(mapped()[:, start:stop]), *shape, rate)

    def array(self, signal: Signal) -> np.ndarray:
        """All of ``signal``, memory-mapped if it is large. It outlives the context."""
        shape = signal.n_channels, signal.n_samples
        is_small = shape[0] * shape[1] <= self._most_samples
        return signal.read() if is_small else self._on_disk(signal.blocks(), shape)()

    def _on_disk(
        self, blocks: Iterable[np.ndarray], shape: tuple[int, int]
    ) -> Callable[[], np.ndarray]:
        # Plain writes report a full disk, where writing to a map would crash.
        file = self.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        file.truncate(4 * shape[0] * shape[1])
        for start, block in self._placed(blocks, shape[1]):
            for row, samples in enumerate(block):
                file.seek(4 * (row * shape[1] + start))
                file.write(samples.astype(np.float32, copy=False).tobytes())
        file.flush()
        return functools.partial(np.memmap, file, np.float32, "c", shape=shape)

    def _placed(self, blocks: Iterable[np.ndarray], size: int) -> Iterable[tuple[int, np.ndarray]]:
        start = 0
        for block in blocks:
            self.on_read()
            yield start, block[:, : size - start]
            start = min(start + block.shape[1], size)
