"""The STFT frames and our own methods, as the benchmarks set them up."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

import torchiva
from benchmarks.common.scenes import SAMPLE_RATE, Scene
from benchmarks.common.scoring import Method
from torchiva.base.choices import REVERBS


class Frame(NamedTuple):
    """An STFT at 16 kHz."""

    n_fft: int
    hop_length: int
    window: str

    def __str__(self) -> str:
        return f"{self.window.title()} {self.n_fft}/{self.hop_length}"

    @property
    def ms(self) -> int:
        return 1000 * self.n_fft // SAMPLE_RATE


def hann(ms: int) -> Frame:
    """A frame of ``ms`` with the default's window and overlap."""
    n_fft = ms * SAMPLE_RATE // 1000
    return Frame(n_fft, n_fft // 4, "hann")


DEFAULT_FRAME, LONG_FRAME = hann(256), hann(512)
PAPER_FRAME = Frame(2048, 1024, "hamming")

# Each takes the number of iterations, then the options of a layer.
PAPER_METHODS: dict[str, Callable[..., torchiva.IVA]] = {
    "FastIVA": torchiva.FastIVA,
    "AuxIVA": torchiva.AuxIVA,
    "FasterIVA": torchiva.FasterIVA,
    "Hybrid": torchiva.HybridIVA,
    "pairwise": functools.partial(torchiva.FasterIVA, update="pairwise"),
}


def paper_separator(iva: torchiva.IVA | None = None) -> torchiva.Separator:
    return torchiva.Separator(SAMPLE_RATE, iva, **PAPER_FRAME._asdict())


def add_reverb_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--reverb", choices=REVERBS, default="keep", help="default: %(default)s")


def default_method(device: torch.device, reverb: str, **options: Any) -> Method:
    """`torchiva.separate` with ``reverb`` and ``options``, told the number of sources."""

    def separate(scene: Scene) -> torch.Tensor:
        x = scene.mixture.to(device)
        return torchiva.separate(x, scene.sample_rate, n_src=scene.n_src, reverb=reverb, **options)

    return separate


def separator_method(device: torch.device, separator: torchiva.Separator) -> Method:
    separator = separator.to(device)
    return lambda scene: separator(scene.mixture.to(device))
