"""Writes a mono signal as WAV, RF64 where WAV is too small, or FLAC.

soundfile would do, but it has no time reference, and turns a full disk into "System error".
"""

import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..io.broadcast import TimeOfDay
from ..io.signal import Signal

_LARGEST_RIFF = 2**32 - 1
_PCM, _IEEE_FLOAT = 1, 3


@dataclass(frozen=True)
class Encoding:
    """32 ``bits`` are floats, which cannot clip. Integers hold up to `full_scale`."""

    format: str = "wav"
    bits: int = 32

    @property
    def full_scale(self) -> float:
        return 1 - 2.0 ** (1 - self.bits)

    def write(self, file: BinaryIO, signal: Signal, time: TimeOfDay | None) -> None:
        rate = int(signal.sample_rate)
        if self.format == "flac":
            self._write_flac(file, signal, time)
            return
        file.write(wav_header(rate, signal.n_samples, self.bits, time))
        file.writelines(wav_samples(block, self.bits) for block in signal.blocks())
        file.write(bytes(signal.n_samples * self.bits // 8 % 2))

    def _write_flac(self, file: BinaryIO, signal: Signal, time: TimeOfDay | None) -> None:
        import av

        rate, kind = int(signal.sample_rate), "s16" if self.bits == 16 else "s32"
        with av.open(file, "w", "flac") as output:
            if time is not None:
                output.metadata["TIME_REFERENCE"] = str(time.samples(rate))
            stream: Any = output.add_stream("flac", rate=rate, layout="mono", format=kind)
            for block in signal.blocks():
                whole = _integers(block, self.bits)
                samples = whole.astype(np.int16) if self.bits == 16 else whole << 8
                frame = av.AudioFrame.from_ndarray(samples, kind, "mono")
                frame.sample_rate = rate
                output.mux(stream.encode(frame))
            output.mux(stream.encode(None))


def wav_header(
    sample_rate: int, n_samples: int, bits: int = 32, time: TimeOfDay | None = None
) -> bytes:
    size = bits // 8
    data_bytes, form = n_samples * size, (1, sample_rate, sample_rate * size, size, bits)
    fmt, fact = _riff_chunk(b"fmt ", "HHIIHH", _PCM, *form), b""
    if bits == 32:
        fmt = _riff_chunk(b"fmt ", "HHIIHHH", _IEEE_FLOAT, *form, 0)
        fact = _riff_chunk(b"fact", "I", min(n_samples, _LARGEST_RIFF))
    if time is not None:
        fmt += _tag(b"bext", len(bext := time.as_bext(sample_rate))) + bext
    riff_bytes = len(b"WAVE" + fmt + fact) + 8 + data_bytes + data_bytes % 2
    if riff_bytes <= _LARGEST_RIFF:
        return _tag(b"RIFF", riff_bytes) + b"WAVE" + fmt + fact + _tag(b"data", data_bytes)
    ds64 = _riff_chunk(b"ds64", "QQQI", riff_bytes - len(fact) + 36, data_bytes, n_samples, 0)
    return _tag(b"RF64", _LARGEST_RIFF) + b"WAVE" + ds64 + fmt + _tag(b"data", _LARGEST_RIFF)


def wav_samples(samples: np.ndarray, bits: int = 32) -> memoryview:
    if bits == 32:
        return np.ascontiguousarray(samples, dtype="<f4").data
    wide = _integers(samples, bits).astype("<i4").view(np.uint8).reshape(-1, 4)
    return np.ascontiguousarray(wide[:, : bits // 8]).data


def _integers(samples: np.ndarray, bits: int) -> np.ndarray:
    """There is no dither, which would fill the silence between turns."""
    most = 2 ** (bits - 1)
    return np.rint(samples.astype(float) * most).clip(-most, most - 1).astype(np.int32)


def _riff_chunk(name: bytes, fields: str, *values: int) -> bytes:
    body = struct.pack(f"<{fields}", *values)
    return _tag(name, len(body)) + body


def _tag(name: bytes, size: int) -> bytes:
    return name + struct.pack("<I", size)
