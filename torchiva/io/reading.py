"""Opens a recording, from all the streams and files that hold it, for reading in any order."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.limits import check_audio
from .cache import DecodedCache
from .continuations import joined
from .decoding import audio_streams, blocks, open_sound, read_header, read_samples
from .header import Header
from .scratch import Scratch
from .signal import Signal

# A file within both of these is read once and kept, since the steps go over it many times.
_IN_MEMORY_SECONDS, _IN_MEMORY_SAMPLES = 30, 2**25
_OVERHANG_SECONDS = 0.5  # Decoders differ on the length of a compressed file.


@dataclass(frozen=True)
class AudioStream:
    """Channels on one clock: the audio stream ``number`` of ``paths``, which follow each other.

    ``number`` is None in a file that has only one. ``parts`` are the paths' headers.
    """

    paths: tuple[Path, ...]
    parts: tuple[Header, ...]
    number: int | None = None

    @functools.cached_property
    def header(self) -> Header:
        warnings = tuple(line for part in self.parts for line in part.warnings)
        n_samples = sum(part.n_samples for part in self.parts)
        return replace(self.parts[0], n_samples=n_samples, warnings=warnings)

    @property
    def names(self) -> list[str]:
        """Of its channels: as the file notes them, or else after the file."""
        stem = self.paths[0].stem + ("" if self.number is None else f"_{self.number}")
        return [self.header.names.get(row) or stem for row in range(self.header.n_channels)]

    def __str__(self) -> str:
        return self.paths[0].name + ("" if self.number is None else f", stream {self.number}")


@dataclass(frozen=True)
class AudioLayout:
    """The audio to separate, at the rate and length of the channel that sets the time.

    ``channels`` count through all the ``streams``, and the first sets the time, unless the
    channel ``filmed`` does. Arrays have no ``streams``. ``span`` are the seconds of the files to
    use, if not all.
    """

    sample_rate: Any
    n_samples: int
    channels: tuple[int, ...]
    streams: tuple[AudioStream, ...] = ()
    filmed: int | None = None
    span: tuple[float, float] | None = None

    @property
    def anchor(self) -> int:
        """The channel that sets the time. It need not be a chosen one."""
        return self.channels[0] if self.filmed is None else self.filmed

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sample_rate

    @property
    def longest_seconds(self) -> float:
        """At least so long will the results be, if all recorders started together."""
        headers = (self.streams[k].header for k in self.of_channels(self.owners))
        lengths = [len(self.taken(header)) / header.sample_rate for header in headers]
        return max([self.seconds, *lengths])

    def taken(self, audio: Header | Signal) -> range:
        """The samples of one stream's ``audio`` that lie in the span."""
        if self.span is None:
            return range(audio.n_samples)
        start, end = (seconds * audio.sample_rate for seconds in self.span)
        first = round(start)
        return range(audio.n_samples)[first : first + round(end - start)]

    def cut_to(self, span: tuple[float, float]) -> "AudioLayout":
        part = replace(self, span=span)
        taken = part.taken(self.streams[self.owners[self.anchor]].header)
        if span[1] > self.longest_seconds + _OVERHANG_SECONDS or not taken:
            raise InputError(
                f"its cut lasts from {span[0]:.2f} to {span[1]:.2f} s, but the audio ends at "
                f"{self.seconds:.2f} s; check that the list is for this audio"
            )
        return replace(part, n_samples=len(taken))

    @property
    def owners(self) -> list[int]:
        """The stream of every channel, chosen or not."""
        return [k for k, one in enumerate(self.streams) for _ in range(one.header.n_channels)]

    @property
    def names(self) -> list[str]:
        """Of the chosen channels. Those that would share one get their number too."""
        names = self.of_channels([name for stream in self.streams for name in stream.names])
        pairs = zip(names, self.channels, strict=True)
        return [f"{name}_{number}" if names.count(name) > 1 else name for name, number in pairs]

    @property
    def n_files(self) -> int:
        """Not counting continuations."""
        return len({stream.paths for stream in self.streams})

    def label(self, number: int) -> str:
        """A channel, for a message."""
        if len(self.streams) <= 1:
            return f"channel {number}"
        return f"channel {number} ({self.streams[self.owners[number]]})"

    def of_channels(self, every: Sequence[Any]) -> list[Any]:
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
    paths: tuple[Path, ...],
    channels: Sequence[int] | None,
    ref_mic: int | str | None,
    numbers: Sequence[int] | None = None,
    cache: DecodedCache | None = None,
) -> AudioLayout:
    """Check all that can be checked from the headers alone. ``numbers`` select audio streams."""
    streams = [
        stream for parts in joined(paths) for stream in _streams(parts, numbers, paths, cache)
    ]
    every = [one.header for one in streams for _ in range(one.header.n_channels)]
    if len(every) == 1:
        raise InputError(
            "mono: separation needs two or more microphones; if each has a file of its own, give "
            "them all, with `mono_files=True`"
            + "".join(f" ({warning})" for warning in every[0].warnings)
        )
    check_audio(every[0].sample_rate, len(every))
    chosen = select(len(every), channels, ref_mic)
    pictures = [k for k, header in enumerate(every) if header.picture_start is not None]
    # To name a video's channel after another is to ask for the other's time.
    is_overruled = channels is not None and not set(pictures).isdisjoint(chosen)
    filmed = pictures[0] if pictures and not is_overruled else None
    first = every[chosen[0] if filmed is None else filmed]
    return AudioLayout(first.sample_rate, first.n_samples, chosen, tuple(streams), filmed)


def _streams(
    parts: tuple[Path, ...],
    numbers: Sequence[int] | None,
    paths: Sequence[Path],
    cache: DecodedCache | None,
) -> Iterator[AudioStream]:
    with _naming_file(parts[0], paths):
        usable, count = audio_streams(parts[0])
        # Among several files, the choice is for those that offer one.
        is_chosen = numbers is not None and (count > 1 or parts == tuple(paths))
        if numbers and is_chosen and max(numbers) >= count:
            raise InputError(
                f"`streams` names stream {max(numbers)}, but its audio streams are 0 to {count - 1}"
            )
    for number in numbers if numbers and is_chosen else usable:
        headers = []
        for path in parts:
            with _naming_file(path, paths):
                headers.append(read_header(path, number, cache))
        if len({(one.sample_rate, one.n_channels) for one in headers}) > 1:
            raise InputError(
                f"{parts[1].name} is named as the rest of {parts[0].name}, but their rates or "
                "channels differ; rename it"
            )
        if number == usable[0] and not is_chosen and len(usable) < count:
            lacking = f"{count - len(usable)} of its {count} audio streams cannot be decoded"
            headers[0].warn(lacking)
        yield AudioStream(parts, tuple(headers), number if count > 1 else None)


def open_channels(
    layout: AudioLayout, scratch: Scratch, cache: DecodedCache | None = None
) -> list[Signal]:
    """Every one, chosen or not, at its own rate and length. Nothing is decoded until it is read."""
    every: list[Signal] = []
    paths = list({path for stream in layout.streams for path in stream.paths})
    for stream in layout.streams:
        parts = [
            _open(path, stream.number or 0, header, paths, scratch, cache)
            for path, header in zip(stream.paths, stream.parts, strict=True)
        ]
        for signal in Signal.chained(parts).split():
            span = layout.taken(signal)
            every.append(_finite(signal, channel=len(every)).between(span.start, span.stop))
    return every


def _open(
    path: Path,
    stream: int,
    header: Header,
    paths: Sequence[Path],
    scratch: Scratch,
    cache: DecodedCache | None,
) -> Signal:
    n_channels, n_samples, rate = header.n_channels, header.n_samples, header.sample_rate
    lock = threading.Lock()  # A decoder has one position.

    @functools.cache
    def source() -> Callable[[int, int], np.ndarray]:
        if cache is not None and (kept := cache.reader(path, stream)) is not None:
            return kept
        if not header.is_seekable:
            return scratch.store(blocks(path, stream), (n_channels, n_samples), rate).read
        sound = scratch.enter_context(open_sound(path))
        if n_samples > _IN_MEMORY_SECONDS * rate or n_channels * n_samples > _IN_MEMORY_SAMPLES:
            return functools.partial(read_samples, sound)
        return Signal.of(read_samples(sound, 0, n_samples), rate).read

    @functools.lru_cache(maxsize=1)  # Its channels ask for the same span in turn.
    def read(start: int, stop: int) -> np.ndarray:
        scratch.on_read()
        with lock, _naming_file(path, paths):
            return source()(start, stop)

    return Signal(read, n_channels, n_samples, rate)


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
