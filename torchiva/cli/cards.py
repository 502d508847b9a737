"""The sound cards of ``torchiva live``."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import click

_READ_SECONDS = 0.004  # At once, which is well under any latency.
_BUFFER_SECONDS = 0.02, 0.5  # The bounds on one that has grown.


class Card:
    """Reads from a card or writes to it, and doubles its ``buffer`` whenever it drops out.

    ``stream`` makes one of sounddevice's for a buffer in seconds. None is the card's least.
    """

    def __init__(self, stream: Any, buffer: float | None) -> None:
        self._new_stream = stream
        self._open(buffer)

    def read(self) -> bytes:
        if not self._stream.active:
            self._stream.start()
        data, has_overflowed = self._stream.read(int(self._stream.samplerate * _READ_SECONDS))
        data = bytes(data)
        if has_overflowed:
            self._grow("The sound card lost input, as it was read too late.")
        return data

    def write(self, data: bytes) -> None:
        if not data:
            return
        stream = self._stream
        if not stream.active:
            stream.start()  # Only now, or it would run dry at once.
            # Audio comes no faster than it is played, so only silence can fill the buffer.
            n_frames = round((self._buffer or 0) * stream.samplerate)
            data = bytes(n_frames * stream.channels * stream.samplesize) + data
        if stream.write(data):
            self._grow("The sound card ran out of audio to play.")

    def close(self) -> None:
        self._stream.stop()
        self._stream.close()

    def _open(self, buffer: float | None) -> None:
        self._stream, self._buffer = self._new_stream(buffer or "low"), buffer

    def _grow(self, problem: str) -> None:
        least, most = _BUFFER_SECONDS
        if (now := self._buffer or self._stream.latency) < most:
            self.close()
            self._open(min(max(2 * now, least), most))
            problem += f" It now has --buffer {self._buffer:.3f}."
        warnings.warn(problem, stacklevel=1)


@contextmanager
def opened(
    name: str, rate: int, n_channels: int, dtype: str, buffer: float | None, records: bool
) -> Iterator[Card]:
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise click.ClickException(
            f"{error}; a sound card needs PortAudio and `pip install sounddevice`"
        ) from error
    kind = sounddevice.RawInputStream if records else sounddevice.RawOutputStream
    device = None if name == "default" else int(name) if name.isdecimal() else name
    try:
        with closing(Card(partial(kind, rate, 0, device, n_channels, dtype), buffer)) as card:
            yield card
    except (sounddevice.PortAudioError, ValueError) as error:
        raise click.ClickException(
            f"cannot {'record' if records else 'play'} {n_channels} channels at {rate} Hz on "
            f"{name!r}: {error}; `python -m sounddevice` lists the cards and their channels"
        ) from error
