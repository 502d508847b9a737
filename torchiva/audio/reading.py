"""Opens a recording, from one file or one for each microphone, for reading in any order."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .decoding import Header, blocks, open_seekable, read_header
from .scratch import Scratch
from .signal import Signal

_IN_MEMORY_SECONDS = 30


@dataclass(frozen=True)
class AudioLayout:
    """The audio to separate, at the rate and length of the first of ``channels``.

    ``channels`` count through all the files. Arrays have no ``paths`` and no ``headers``.
    """

    sample_rate: Any
    n_samples: int
    channels: tuple[int, ...]
    paths: tuple[Path, ...] = ()
    headers: tuple[Header, ...] = ()

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sample_rate

    @property
    def files(self) -> list[int]:
        """The number of each channel's file."""
        every = [file for file, header in enumerate(self.headers) for _ in range(header.n_channels)]
        return [every[channel] for channel in self.channels if every]


def select(count: int, channels: Sequence[int] | None, ref_mic: object) -> tuple[int, ...]:
    """The numbers of the channels to use, of ``count``."""
    chosen = tuple(range(count) if channels is None else channels)
    for option, channel in (("channels", max(chosen)), ("ref_mic", ref_mic)):
        if isinstance(channel, int | np.integer) and channel >= count:
            raise InputError(
                f"`{option}` names channel {channel}, which is not one of the {count}: the "
                f"channels are 0 to {count - 1}"
            )
    return chosen


def read_layout(
    paths: tuple[Path, ...], channels: Sequence[int] | None, ref_mic: int | str | None
) -> AudioLayout:
    """Check all that can be checked from the headers alone."""
    headers: tuple[Header, ...] = ()
    for path in paths:
        with _naming_file(path, paths):
            headers += (read_header(path),)
    every = [header for header in headers for _ in range(header.n_channels)]
    if len(every) == 1:
        raise InputError(
            "mono: separation needs two or more microphones; if each has a file of its own, give "
            "them all, with `mono_files=True`"
            + "".join(f" ({warning})" for warning in headers[0].warnings)
        )
    chosen = select(len(every), channels, ref_mic)
    first = every[chosen[0]]
    return AudioLayout(first.sample_rate, first.n_samples, chosen, paths, headers)


def open_channels(layout: AudioLayout, scratch: Scratch) -> list[Signal]:
    """Each at its own rate and length. What cannot be read in any order is decoded first."""
    every: list[Signal] = []
    for path, header in zip(layout.paths, layout.headers, strict=True):
        every += _open(path, header, layout.paths, scratch).split()
    return [_finite(every[channel], channel) for channel in layout.channels]


def _open(path: Path, header: Header, paths: Sequence[Path], scratch: Scratch) -> Signal:
    source: Callable[[int, int], np.ndarray]
    shape = header.n_channels, header.n_samples
    with _naming_file(path, paths):
        if header.is_seekable:
            sound = scratch.enter_context(open_seekable(path))
            source = lambda start, stop: sound.take(stop - start, start)  # noqa: E731
        else:
            source = scratch.store(blocks(path), shape, header.sample_rate).read
        if header.n_samples <= _IN_MEMORY_SECONDS * header.sample_rate:
            return Signal.of(source(0, header.n_samples), header.sample_rate)

    @functools.lru_cache(maxsize=1)  # Its channels ask for the same span in turn.
    def read(start: int, stop: int) -> np.ndarray:
        scratch.on_read()
        with _naming_file(path, paths):
            return source(start, stop)

    return Signal(read, *shape, header.sample_rate)


def _finite(signal: Signal, channel: int) -> Signal:
    def read(start: int, stop: int) -> np.ndarray:
        audio = signal.source(start, stop)
        if not (is_finite := np.isfinite(audio[0])).all():
            first = int(is_finite.argmin())
            raise InputError(
                f"{'NaN' if np.isnan(audio[0, first]) else 'infinity'} in channel {channel} at "
                f"{(start + first) / signal.sample_rate:.3f} s; repair the file or export it again"
            )
        return audio

    return Signal(read, 1, signal.n_samples, signal.sample_rate)


@contextmanager
def _naming_file(path: Path, paths: Sequence[Path]) -> Iterator[None]:
    """Say which file an error is about, where a recording has several."""
    try:
        yield
    except InputError as error:
        if len(paths) == 1:
            raise
        raise InputError(f"{path.name}: {error}") from error
