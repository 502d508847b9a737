"""The separator that :class:`Remix` uses unless it is given a layer or a prior."""

import torch

from ..checks import check_count, check_positive
from ..layers import IVA
from ..priors import Gauss
from ..stage import Stage
from ..stft import Window, default_n_fft
from ..waveform import Separator


def light_separator(
    sample_rate: float,
    *,
    n_fft: int | None = None,
    hop_length: int | None = None,
    window: Window = torch.signal.windows.cosine,
    n_src: int | None = None,
    ref_mic: int = 0,
    backend: str = "auto",
) -> Separator:
    """A :class:`Separator` that is cheap enough for a data loader.

    Its frames of about 128 ms overlap by half, which halves the spectra. It has no banded prior,
    repair or sorting, so the native kernel runs it from end to end in one call.
    """
    check_positive("sample_rate", sample_rate)
    n_fft = default_n_fft(sample_rate / 2) if n_fft is None else n_fft
    check_count("n_fft", n_fft, least=4)
    hop_length = n_fft // 2 if hop_length is None else hop_length
    stages = [Stage("pairwise", 4, Gauss()), Stage("ip2", 5, Gauss(), normalize=True)]
    iva = IVA(stages, n_src=n_src, ref_mic=ref_mic, backend=backend, start="principal")
    return Separator(sample_rate, iva, n_fft=n_fft, hop_length=hop_length, window=window)
