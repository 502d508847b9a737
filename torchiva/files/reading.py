"""Read the chosen channels of a recording, whether it is one file or one per microphone."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .decoding import TRUNCATED, Header, decoder, read_header
from .recording import InputError, Recording
from .settings import Settings

Read = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Layout:
    """The audio to separate. ``ref_mic`` is a position in ``channels``, the channels to read."""

    sample_rate: int
    n_samples: int
    channels: tuple[int, ...]
    ref_mic: int

    @property
    def seconds(self) -> float:
        return self.n_samples / self.sample_rate


def read_layout(recording: Recording, settings: Settings) -> Layout:
    """Check all that can be checked from the headers alone."""
    headers = {}
    for path in recording.paths:
        with _blame(path, recording):
            headers[path] = read_header(path)
    _require_equal(headers, "sample_rate", "sample rates", "Hz", "resample them to one rate")
    _require_equal(headers, "n_samples", "lengths", "samples", "cut them to one span of time")

    n_channels = sum(header.n_channels for header in headers.values())
    if n_channels == 1:
        raise InputError(
            "mono: separation needs two or more microphones; "
            "if each has a file of its own, give them all, with --mono-files"
        )
    channels = settings.channels or tuple(range(n_channels))
    ref_channel = channels[0] if settings.ref_mic is None else settings.ref_mic
    for option, channel in (("--channels", max(channels)), ("--ref-mic", ref_channel)):
        if channel >= n_channels:
            raise InputError(
                f"{option} names channel {channel}, but the channels are 0 to {n_channels - 1}"
            )
    if (settings.n_src or 0) > len(channels):
        raise InputError(
            f"--n-src {settings.n_src} needs as many microphones, but there are {len(channels)}"
        )
    first = headers[recording.paths[0]]
    return Layout(first.sample_rate, first.n_samples, channels, channels.index(ref_channel))


@contextmanager
def reader(recording: Recording, layout: Layout) -> Iterator[Read]:
    """A function that returns exactly the next n samples, as float32 (mics, n)."""
    with ExitStack() as stack:
        sounds = {}
        for path in recording.paths:
            with _blame(path, recording):
                sounds[path] = stack.enter_context(decoder(path))

        def read(n_samples: int) -> np.ndarray:
            blocks = []
            for path, sound in sounds.items():
                with _blame(path, recording):
                    blocks.append(sound.take(n_samples))
                    if blocks[-1].shape[1] < n_samples:
                        raise InputError(TRUNCATED)
            audio = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
            is_whole = layout.channels == tuple(range(len(audio)))
            return audio if is_whole else audio[list(layout.channels)]

        yield read


@contextmanager
def _blame(path: Path, recording: Recording) -> Iterator[None]:
    """Say which file an error is about, where a recording has several."""
    try:
        yield
    except InputError as error:
        if len(recording.paths) == 1:
            raise
        raise InputError(f"{path.name}: {error}") from error


def _require_equal(
    headers: dict[Path, Header], field: str, what: str, unit: str, remedy: str
) -> None:
    values = [(path.name, getattr(header, field)) for path, header in headers.items()]
    if len({value for _, value in values}) > 1:
        listed = ", ".join(f"{name} has {value} {unit}" for name, value in values)
        raise InputError(f"the microphones' files have unequal {what}: {listed}; {remedy}")
