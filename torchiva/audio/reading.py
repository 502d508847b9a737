"""Opens a recording, from one file or one for each microphone, for reading in any order."""

import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from .decoding import Header, blocks, open_seekable, read_header
from .signal import Signal

_IN_MEMORY_SECONDS, _IN_MEMORY_BYTES = 30, 2**24


@dataclass(frozen=True)
class AudioLayout:
    """The audio to separate, at the rate and length of the first of ``channels``.

    ``channels`` count through all the files, and ``ref_mic`` is a position among them.
    """

    sample_rate: int
    n_samples: int
    channels: tuple[int, ...]
    ref_mic: int
    headers: tuple[Header, ...] = ()

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sample_rate

    @property
    def files(self) -> list[int]:
        """The number of each channel's file."""
        return _files(self.headers, self.channels)


def _files(headers: tuple[Header, ...], channels: tuple[int, ...]) -> list[int]:
    every = [file for file, header in enumerate(headers) for _ in range(header.n_channels)]
    return [every[channel] for channel in channels]


def read_layout(
    paths: Sequence[Path], channels: Sequence[int] | None, ref_mic: int | str | None
) -> AudioLayout:
    """Check all that can be checked from the headers alone."""
    headers: tuple[Header, ...] = ()
    for path in paths:
        with _naming_file(path, paths):
            headers += (read_header(path),)
    n_channels = sum(header.n_channels for header in headers)
    if n_channels == 1:
        raise InputError(
            "mono: separation needs two or more microphones; "
            "if each has a file of its own, give them all, with --mono-files"
            + "".join(f" ({warning})" for warning in headers[0].warnings)
        )
    channels = tuple(channels or range(n_channels))
    ref_channel = ref_mic if isinstance(ref_mic, int) else channels[0]
    for option, channel in (("--channels", max(channels)), ("--ref-mic", ref_channel)):
        if channel >= n_channels:
            raise InputError(
                f"{option} names channel {channel}, but the channels are 0 to {n_channels - 1}"
            )
    first = headers[_files(headers, channels)[0]]
    row = channels.index(ref_channel)
    return AudioLayout(first.sample_rate, first.n_samples, channels, row, headers)


class OpenFiles(ExitStack):
    """Holds the files of signals open. What cannot be read in any order is decoded to ``scratch``.

    ``on_read`` is called now and then, and may raise to end a long pass.
    """

    def __init__(self, scratch: Path, on_read: Callable[[], None]) -> None:
        super().__init__()
        self._scratch, self._on_read = scratch, on_read

    def channels(self, paths: Sequence[Path], layout: AudioLayout) -> list[Signal]:
        """The layout's channels, each at its own rate and length."""
        every: list[Signal] = []
        for path, header in zip(paths, layout.headers, strict=True):
            every += self._open(path, header, paths).split()
        return [_finite(every[channel], channel) for channel in layout.channels]

    def _open(self, path: Path, header: Header, paths: Sequence[Path]) -> Signal:
        source: Callable[[int, int], np.ndarray]
        with _naming_file(path, paths):
            if header.is_seekable:
                sound = self.enter_context(open_seekable(path))
                source = lambda start, stop: sound.take(stop - start, start)  # noqa: E731
            else:
                source = self.store(blocks(path), header.sample_rate).read
            if header.n_samples <= _IN_MEMORY_SECONDS * header.sample_rate:
                return Signal.of(source(0, header.n_samples), header.sample_rate)

        @functools.lru_cache(maxsize=1)  # Its channels ask for the same span in turn.
        def read(start: int, stop: int) -> np.ndarray:
            self._on_read()
            with _naming_file(path, paths):
                return source(start, stop)

        return Signal(read, header.n_channels, header.n_samples, header.sample_rate)

    def store(self, blocks: Iterator[np.ndarray], sample_rate: float) -> Signal:
        """Keeps consecutive ``(channels, samples)``: in memory while they are small."""
        spool = functools.partial(tempfile.SpooledTemporaryFile, dir=self._scratch)
        file = self.enter_context(spool(_IN_MEMORY_BYTES))
        n_channels = n_samples = 0
        for block in blocks:
            self._on_read()
            file.write(block.T.tobytes())
            n_channels, n_samples = len(block), n_samples + block.shape[1]

        def read(start: int, stop: int) -> np.ndarray:
            file.seek(4 * n_channels * start)
            samples = np.frombuffer(file.read(4 * n_channels * (stop - start)), np.float32)
            return samples.reshape(-1, n_channels).T.copy()

        return Signal(read, n_channels, n_samples, sample_rate)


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
