"""Audio of any length, read a span at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from ..base.errors import as_value_error
from ..base.limits import check_audio
from ..base.names import public
from ..base.samples import as_float

_BLOCK = 2**17  # Samples. Long, yet small in memory.
_SPAN_EXCESS = 0.05  # So much of a span is spread over the others, and makes no further one.


@public("torchiva.steps")
@dataclass(frozen=True)
class Signal:
    """Audio of any length, as the pipeline's steps receive it.

    Attributes:
        source: Gives ``(channels, stop - start)`` for a ``start`` and ``stop`` within the audio.
    """

    source: Callable[[int, int], np.ndarray]
    n_channels: int
    n_samples: int
    sample_rate: float

    @staticmethod
    def of(audio: np.ndarray, sample_rate: float) -> "Signal":
        """For ``(channels, samples)`` of any real type. Nothing is copied until it is read."""
        with as_value_error():
            check_audio(sample_rate, 1)  # A result may have any number of tracks.
        is_ready = audio.dtype == np.float32 and audio.flags.c_contiguous and audio.flags.writeable
        convert = np.asarray if is_ready else as_float
        return Signal(lambda a, b: convert(audio[:, a:b]), len(audio), audio.shape[1], sample_rate)

    @staticmethod
    def stacked(signals: Sequence["Signal"]) -> "Signal":
        """The channels of all ``signals``, which share a rate, at the length of the first."""
        if len(signals) == 1:
            return signals[0]
        return replace(
            signals[0],
            source=lambda a, b: np.concatenate([signal.read(a, b) for signal in signals]),
            n_channels=sum(signal.n_channels for signal in signals),
        )

    @staticmethod
    def chained(signals: Sequence["Signal"]) -> "Signal":
        """One after another. They share a rate and a number of channels."""
        if len(signals) == 1:
            return signals[0]
        edges = [0, *accumulate(signal.n_samples for signal in signals)]

        def read(start: int, stop: int) -> np.ndarray:
            pieces = [
                signal.read(max(start, first) - first, min(stop, last) - first)
                for signal, (first, last) in zip(signals, pairwise(edges), strict=True)
                if first < stop and start < last
            ]
            return np.hstack(pieces)

        return replace(signals[0], source=read, n_samples=edges[-1])

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sample_rate

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Float32 ``(channels, stop - start)``, with zeros outside the audio. Do not change it."""
        stop = self.n_samples if stop is None else stop
        first, last = max(start, 0), min(stop, self.n_samples)
        if first >= last:
            return np.zeros((self.n_channels, stop - start), np.float32)
        audio = self.source(first, last)
        is_inside = (first, last) == (start, stop)
        return audio if is_inside else np.pad(audio, ((0, 0), (first - start, stop - last)))

    def blocks(self, size: int = _BLOCK) -> Iterator[np.ndarray]:
        for start in range(0, self.n_samples, size):
            yield self.read(start, min(start + size, self.n_samples))

    def levels(self) -> np.ndarray:
        """Each channel's standard deviation."""
        blocks = (block.astype(float) for block in self.blocks())
        power = sum(np.einsum("ct,ct->c", x, x) - x.sum(1) ** 2 / x.shape[1] for x in blocks)
        return np.sqrt(np.maximum(power, 0) / self.n_samples)

    def spans(self, seconds: float) -> list[tuple[int, int]]:
        """Equal spans of at most about ``seconds`` that cover the audio."""
        count = max(math.ceil(self.seconds / seconds - _SPAN_EXCESS), 1)
        return list(pairwise(k * self.n_samples // count for k in range(count + 1)))

    def channels(self, rows: Sequence[int]) -> "Signal":
        if list(rows) == list(range(self.n_channels)):
            return self
        # A single row is given without a copy.
        index = slice(rows[0], rows[0] + 1) if len(rows) == 1 else [*rows]
        return replace(self, source=lambda a, b: self.source(a, b)[index], n_channels=len(rows))

    def split(self) -> list["Signal"]:
        return [self.channels([row]) for row in range(self.n_channels)]

    def between(self, start: int, stop: int) -> "Signal":
        return replace(
            self, source=lambda a, b: self.read(start + a, start + b), n_samples=stop - start
        )


def resample(
    blocks: Iterator[np.ndarray], n_channels: int, old_rate: float, new_rate: float
) -> Iterator[np.ndarray]:
    """Consecutive ``(channels, samples)`` at another rate, without delay."""
    import soxr  # `separate` does without it.

    stream = soxr.ResampleStream(old_rate, new_rate, n_channels)
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block.T)).T
    yield stream.resample_chunk(np.zeros((0, n_channels), np.float32), last=True).T
