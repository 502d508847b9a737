"""``torchiva live``."""

import gc
import io
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from ..base.choices import AUTO, NOISES, OWN, REVERBS, talker_range
from ..base.errors import as_flags
from ..base.limits import RATES
from .cards import opened
from .common import GroupedCommand, number_or_word, usage_errors

if TYPE_CHECKING:
    import numpy as np


class _Format(NamedTuple):
    n_bytes: int
    card_name: str


# By FFmpeg's names, with sounddevice's.
_FORMATS = {
    "s16le": _Format(2, "int16"),
    "s24le": _Format(3, "int24"),
    "s32le": _Format(4, "int32"),
    "f32le": _Format(4, "float32"),
}
# How audio and video files begin, and FFmpeg's names for the kinds that have no such mark.
_HEADER = re.compile(
    rb"RIF[FX]|riff|RF64|BW64|fLaC|OggS|FORM|caff|\.snd|wvpk|NIST|#!AMR|FLV\x01|ID3[\x02-\x04]|"
    rb"\x1aE\xdf\xa3|0&\xb2u|....ftyp",
    re.DOTALL,
)
_HEADERLESS = "mp3,aac,loas,ac3,eac3,dts,mpeg,mpegts"
# Samples can pass for a few of their frames, and those that start faintly for many.
_FEWEST_FRAMES, _FAINT, _START_BYTES = 4, 0.25, 1200
_MOST_BYTES = 2**14  # From a pipe at once, so that a file's output starts soon.
_CLIPPING = 1.001  # An input at full scale may come out just above it.
_HEADINGS = {
    "Audio in and out": "--sample-rate --n-mics --format --input-device --output-device",
    "Separation": "--n-src --noise --reverb --far-end --ref-mic --speaking",
    "Timing": "--latency --buffer --realtime",
}


@click.command(cls=GroupedCommand, headings=_HEADINGS)
@click.option(
    "-r",
    "--sample-rate",
    type=click.IntRange(*RATES),
    required=True,
    metavar="HZ",
    help="The rate, in and out.",
)
@click.option(
    "-c",
    "--n-mics",
    type=click.IntRange(min=2),
    required=True,
    metavar="N",
    help="Channels of the input.",
)
@click.option(
    "-f",
    "--format",
    "encoding",
    type=click.Choice([*_FORMATS], case_sensitive=False),
    default="s16le",
    show_default=True,
    metavar="NAME",
    help=f"The samples, in and out: {', '.join(_FORMATS)}.",
)
@click.option(
    "--latency",
    type=click.FloatRange(0.008, 10),
    default=0.016,
    show_default=True,
    metavar="SECONDS",
    help="The most that the output lags.",
)
@click.option(
    "--n-src",
    callback=number_or_word,
    metavar=f"N|A-B|{AUTO}",
    help="Number of talkers. With auto or a range, outputs that have none are silent.  "
    "[default: one per microphone]",
)
@click.option(
    "--reverb",
    type=click.Choice(REVERBS, case_sensitive=False),
    default="keep",
    show_default=True,
    metavar="MODE",
    help="keep each talker's reverberation, remove it, or ignore it, which is fastest.",
)
@click.option(
    "--noise",
    type=click.Choice(NOISES, case_sensitive=False),
    default="keep",
    show_default=True,
    metavar="MODE",
    help="keep the noise, or remove it.",
)
@click.option(
    "--far-end",
    type=click.IntRange(min=0),
    multiple=True,
    metavar="N",
    help="Cancel the echo of this channel, a loudspeaker's feed. Repeat it for a second.",
)
@click.option(
    "--ref-mic",
    type=str,
    callback=number_or_word,
    metavar=f"N|{OWN}",
    help="The channel at which the talkers are given.  "
    "[default: the first microphone, or their own if they have one each]",
)
@click.option(
    "--buffer",
    type=click.FloatRange(0.001, 10),
    metavar="SECONDS",
    help="The sound cards' buffer. It doubles when they drop out, up to 0.5.  [default: the least]",
)
@click.option("--input-device", metavar="NAME", help="Record from this sound card, or default.")
@click.option("--output-device", metavar="NAME", help="Play on this sound card, or default.")
@click.option(
    "--speaking",
    is_flag=True,
    help="Tell on standard error which outputs have speech, counted from 0.",
)
@click.option(
    "--realtime/--no-realtime",
    default=None,
    help="Never wait for a fit, or always wait and give the same result in every run.  "
    "[default: by the input's pace]",
)
def live(
    encoding: str,
    input_device: str | None,
    output_device: str | None,
    buffer: float | None,
    speaking: bool,
    **options: Any,
) -> None:
    """Separate live audio, between pipes or sound cards.

    It reads raw interleaved PCM from standard input, and writes the same to standard output, with
    a channel for each talker:

    \b
      ffmpeg -i in.mp4 -f s16le -ar 16000 -ac 2 - | torchiva live -r 16000 -c 2 |
        ffmpeg -f s16le -ar 16000 -ac 2 -i - out.wav
    """
    if input_device is None and sys.stdin.isatty():
        raise click.UsageError(
            "standard input is a terminal; connect a pipe, or give --input-device"
        )
    if output_device is None and sys.stdout.isatty():
        raise click.UsageError(
            "standard output is a terminal; connect a pipe, or give --output-device"
        )
    if input_device is not None and options["realtime"] is None:
        options["realtime"] = True
    with usage_errors():
        talker_range(options["n_src"])
    rate, n_mics = options["sample_rate"], options["n_mics"]
    stream = _stream(options)

    with ExitStack() as stack:
        stack.enter_context(_warnings_as_lines())
        read: Callable[[], bytes] = _from_stdin
        write: Callable[[bytes], None] = _to_stdout
        dtype = _FORMATS[encoding].card_name
        if output_device is not None:
            card = opened(output_device, rate, stream.n_src, dtype, buffer, records=False)
            write = stack.enter_context(card).write
        if input_device is not None:
            card = opened(input_device, rate, n_mics, dtype, buffer, records=True)
            read = stack.enter_context(card).read
        n_read, talkers = 0, stream.speaking
        try:
            for chunk in _chunks(read, n_mics, encoding):
                with _input_errors(n_read / rate):
                    sources = stream(chunk)
                write(_encoded(sources, encoding))
                n_read += chunk.shape[1]
                if speaking and stream.speaking != talkers:
                    talkers = stream.speaking
                    names = " ".join(map(str, talkers)) or "nobody"
                    click.echo(f"{n_read / rate:.2f} s: {names}", err=True)
        except KeyboardInterrupt:
            pass  # That is how a live run ends.
        finally:
            with suppress(BrokenPipeError):
                write(_encoded(stream.flush(), encoding))
    if not n_read:
        raise click.ClickException("no audio came in; check the command that should send it")


def _stream(options: dict[str, Any]) -> Any:
    is_ours = "torch" not in sys.modules  # Otherwise we run inside somebody's program.
    import torch

    from ..stream import Stream

    with usage_errors():
        stream = Stream(**options)
    if is_ours:
        # More threads would take the audio's core, and collecting torch's objects takes 50 ms.
        torch.set_num_threads(1)
        gc.freeze()
    return stream


def _chunks(read: Callable[[], bytes], n_channels: int, encoding: str) -> Iterator["np.ndarray"]:
    """``(channels, samples)``, with full scale at one."""
    frame_bytes = _FORMATS[encoding].n_bytes * n_channels
    data = read()
    if _HEADER.match(data) or _is_compressed(data, encoding):
        raise click.ClickException(
            f"the input is in a file's format; send raw samples, as `ffmpeg -f {encoding}` does"
        )
    while True:
        size = len(data) - len(data) % frame_bytes
        yield _decoded(data[:size], encoding).reshape(-1, n_channels).T
        if not (more := read()):
            break
        data = data[size:] + more
    if size < len(data):
        warnings.warn("The input ends within a sample. Check --n-mics and --format.", stacklevel=1)


def _is_compressed(data: bytes, encoding: str) -> bool:
    start = data[:_START_BYTES].ljust(_START_BYTES, b"\0")
    if abs(_decoded(start, encoding)).max() < _FAINT:
        return False
    import av

    options = {"format_whitelist": _HEADERLESS, "protocol_whitelist": "none"}
    try:
        with av.open(io.BytesIO(data), "r", container_options=options) as container:
            frames = container.decode(container.streams.audio[0])
            return len([*islice(frames, _FEWEST_FRAMES)]) == _FEWEST_FRAMES
    except (av.FFmpegError, IndexError, ValueError):
        return False


def _decoded(data: bytes, encoding: str) -> "np.ndarray":
    import numpy as np

    if encoding == "f32le":
        return np.frombuffer(data, "<f4")
    width = _FORMATS[encoding].n_bytes
    wide = np.zeros((len(data) // width, 4), np.uint8)
    wide[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
    return wide.view("<i4").astype(np.float32) / 2**31


def _encoded(sources: Any, encoding: str) -> bytes:
    import numpy as np

    from ..files.encoding import as_pcm

    samples = np.asarray(sources).T.ravel()
    if encoding == "f32le":
        return samples.astype("<f4").tobytes()
    if np.abs(samples).max(initial=0) > _CLIPPING:
        warnings.warn("The output clips. Turn the input down, or use -f f32le.", stacklevel=1)
    return as_pcm(samples, 8 * _FORMATS[encoding].n_bytes)


def _from_stdin() -> bytes:
    return sys.stdin.buffer.read1(_MOST_BYTES)  # type: ignore[union-attr]


def _to_stdout(data: bytes) -> None:
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise click.ClickException(
            f"cannot write to standard output: {error.strerror}; send it somewhere else"
        ) from error


@contextmanager
def _input_errors(seconds: float) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise click.ClickException(
            f"the input holds NaN or infinity after {seconds:.2f} s; check --format"
        ) from error


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Each is shown once."""
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := as_flags(str(message))) not in shown:
            shown.add(text)
            click.echo(f"warning: {text}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
