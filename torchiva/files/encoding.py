"""Writes a mono signal as WAV, RF64 where WAV is too small, or FLAC.

WAV is written here. soundfile has no time reference, and turns a full disk into "System error".
FFmpeg writes the extensible form, which Python's `wave` and other simple readers refuse.
"""

import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..io.broadcast import TimeOfDay
from ..io.signal import Signal

_LARGEST_RIFF = 2**32 - 1  # Its sizes have 32 bits.
_PCM, _IEEE_FLOAT = 1, 3  # The codings that the `fmt ` chunk names.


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
    width = bits // 8
    data_bytes = n_samples * width
    coding = _IEEE_FLOAT if bits == 32 else _PCM
    form = struct.pack("<HHIIHH", coding, 1, sample_rate, sample_rate * width, width, bits)
    chunks = _chunk(b"fmt ", form if coding == _PCM else form + bytes(2))
    if time is not None:
        chunks += _chunk(b"bext", time.as_bext(sample_rate))
    fact = b"" if coding == _PCM else _chunk(b"fact", _size(n_samples))
    data = b"data" + _size(data_bytes)
    riff_bytes = len(b"WAVE" + chunks + data) + data_bytes + data_bytes % 2
    if riff_bytes + len(fact) <= _LARGEST_RIFF:
        return b"RIFF" + _size(riff_bytes + len(fact)) + b"WAVE" + chunks + fact + data
    sizes = struct.Struct("<QQQI")
    ds64 = _chunk(b"ds64", sizes.pack(riff_bytes + 8 + sizes.size, data_bytes, n_samples, 0))
    unknown = _size(_LARGEST_RIFF)
    return b"RF64" + unknown + b"WAVE" + ds64 + chunks + b"data" + unknown


def wav_samples(samples: np.ndarray, bits: int = 32) -> bytes:
    return samples.astype("<f4", copy=False).tobytes() if bits == 32 else as_pcm(samples, bits)


def as_pcm(samples: np.ndarray, bits: int) -> bytes:
    """Little-endian integers. What lies beyond full scale is clipped."""
    wide = _integers(samples, bits).astype("<i4").view(np.uint8).reshape(-1, 4)
    return wide[:, : bits // 8].tobytes()


def _integers(samples: np.ndarray, bits: int) -> np.ndarray:
    """There is no dither, which would fill the silence between turns."""
    most = 2 ** (bits - 1)
    return np.rint(samples.astype(float) * most).clip(-most, most - 1).astype(np.int32)


def _chunk(name: bytes, body: bytes) -> bytes:
    return name + _size(len(body)) + body


def _size(count: int) -> bytes:
    return min(count, _LARGEST_RIFF).to_bytes(4, "little")
