"""The paper's methods and STFT, as the benchmarks set them up."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path

import torchiva
from benchmarks.common.scenes import SAMPLE_RATE

PAPER_N_FFT, PAPER_HOP_LENGTH = 2048, 1024

# Each takes the number of iterations, then the options of a layer.
PAPER_METHODS: dict[str, Callable[..., torchiva.IVA]] = {
    "FastIVA": torchiva.FastIVA,
    "AuxIVA": torchiva.AuxIVA,
    "FasterIVA": torchiva.FasterIVA,
    "Hybrid": torchiva.HybridIVA,
    "pairwise": functools.partial(torchiva.FasterIVA, update="pairwise"),
}


def paper_separator(iva: torchiva.IVA | None = None) -> torchiva.Separator:
    return torchiva.Separator(
        SAMPLE_RATE, iva, n_fft=PAPER_N_FFT, hop_length=PAPER_HOP_LENGTH, window="hamming"
    )


@functools.cache
def source_version() -> str:
    """A digest of the package's source, so that cached scores never outlive a change to it."""
    package = Path(torchiva.__file__).parent
    sources = sorted(p for p in package.rglob("*") if p.suffix in (".py", ".cpp", ".hpp", ".h"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
