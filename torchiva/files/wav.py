"""Write mono 32-bit float WAV, which cannot clip, and RF64 where WAV is too small.

soundfile would do, but it turns a full disk into "System error" or a failed assertion.
"""

import struct

import numpy as np

_LARGEST_RIFF = 2**32 - 1
_SAMPLE_BYTES = 4
_IEEE_FLOAT = 3


def header(sample_rate: int, n_samples: int) -> bytes:
    data_bytes = n_samples * _SAMPLE_BYTES
    byte_rate = sample_rate * _SAMPLE_BYTES
    fmt = _chunk(b"fmt ", "HHIIHHH", _IEEE_FLOAT, 1, sample_rate, byte_rate, _SAMPLE_BYTES, 32, 0)
    fact = _chunk(b"fact", "I", min(n_samples, _LARGEST_RIFF))
    riff_bytes = len(b"WAVE" + fmt + fact) + 8 + data_bytes
    if riff_bytes <= _LARGEST_RIFF:
        return _tag(b"RIFF", riff_bytes) + b"WAVE" + fmt + fact + _tag(b"data", data_bytes)
    ds64 = _chunk(b"ds64", "QQQI", riff_bytes - len(fact) + 36, data_bytes, n_samples, 0)
    return _tag(b"RF64", _LARGEST_RIFF) + b"WAVE" + ds64 + fmt + _tag(b"data", _LARGEST_RIFF)


def encode(samples: np.ndarray) -> memoryview:
    return np.ascontiguousarray(samples, dtype="<f4").data


def _chunk(name: bytes, fields: str, *values: int) -> bytes:
    body = struct.pack(f"<{fields}", *values)
    return _tag(name, len(body)) + body


def _tag(name: bytes, size: int) -> bytes:
    return name + struct.pack("<I", size)
