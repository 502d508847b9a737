"""The denoiser's view of a signal: products of short spectra, summed in bands.

Frames last about 64 ms at any rate, so a bin is always about 15.6 Hz wide and bands are counted in
bins. A gain that is constant in each band makes the error a quadratic form of these sums.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg import matmul
from ...linalg.basics import TINY
from ..framing import SHORT_FRAME_SECONDS, block_samples
from ..stft import STFT, SineSTFT

# So many bands of so many bins. The narrow ones resolve a voice's harmonics.
_LAYOUT = ((48, 1), (24, 2), (24, 4), (16, 8), (16, 12))
N_BANDS = sum(count for count, _ in _LAYOUT)
N_BINS = sum(count * width for count, width in _LAYOUT)
_TREBLE = slice(-20, -4)  # About 4.5 to 7.2 kHz. Many recordings roll off above that.


class ShortSTFT(SineSTFT):
    """With frames of one block."""

    def __init__(self, sample_rate: float) -> None:
        super().__init__(sample_rate, block_samples(sample_rate))


def as_pairs(spectra: Tensor) -> Tensor:
    """``(..., freq, frames)`` as ``(..., frames, 2 freq)``, real and imaginary in turn."""
    return torch.view_as_real(spectra.mT).flatten(-2)


def from_pairs(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2))).mT


def product(first: Tensor, second: Tensor) -> Tensor:
    """``Re(x y*)`` in each band, ``(..., frames, bands)``, for two of :func:`as_pairs`."""
    groups = zip(_groups(first), _groups(second), _LAYOUT, strict=False)
    return torch.cat([_sums(x * y, 2 * width) for x, y, (_, width) in groups], -1)


def weighted_sum(gains: Iterable[Tensor], parts: Iterable[Tensor]) -> Tensor:
    """Of ``parts`` from :func:`as_pairs`, each times its ``gains`` ``(..., bands)``.

    Bins above 8 kHz follow the treble, with which a voice's highest sounds come and go.
    """
    sums: list[Tensor] = []
    for gain, part in zip(gains, parts, strict=True):
        groups = zip(gain.split([count for count, _ in _LAYOUT], -1), _LAYOUT, strict=True)
        spread = [matmul(x, _members(x, n, 2 * width).T) for x, (n, width) in groups]
        terms = zip(
            [*spread, gain[..., _TREBLE].mean(-1, keepdim=True)], _groups(part), strict=True
        )
        sums = [sums[k].addcmul_(*x) if sums else torch.mul(*x) for k, x in enumerate(terms)]
    return torch.cat(sums, -1)[..., : part.shape[-1]]


def _groups(pairs: Tensor) -> tuple[Tensor, ...]:
    """The pairs in each group of like bands, and lastly those above all bands."""
    if (size := pairs.shape[-1]) < 2 * N_BINS:
        pairs = pad(pairs, (0, 2 * N_BINS - size))
    sizes = [2 * count * width for count, width in _LAYOUT]
    return pairs.split([*sizes, max(size - 2 * N_BINS, 0)], -1)


def gram(talkers: Tensor, microphone: Tensor) -> Tensor:
    """The products among each talker y, the sum o of the others, and the remainder r.

    Args:
        talkers: ``(..., N, frames, pairs)``.
        microphone: y + o + r, ``(..., 1, frames, pairs)``.

    Returns:
        yy, oo, rr, yo, yr and or, ``(6, ..., N, frames, bands)``.
    """
    total = talkers.sum(-3, keepdim=True)
    rest = microphone - total
    yy, ys, yr = (product(talkers, other) for other in (talkers, total, rest))
    ss, sr, rr = product(total, total), product(total, rest), product(rest, rest)
    oo = (ss - 2 * ys + yy).clamp_min(0)
    return torch.stack([yy, oo, rr.expand_as(yy), ys - yy, yr, sr - yr])


def power_of(gains: Tensor, gram: Tensor) -> Tensor:
    """That of ``a y + b o + c r``, from ``gains`` ``(3, ...)`` and :func:`gram`."""
    (a, b, c), (yy, oo, rr, yo, yr, o_r) = gains, gram
    return a * (a * yy + 2 * (b * yo + c * yr)) + b * (b * oo + 2 * c * o_r) + c * c * rr


def coarse_gram(
    runs: Sequence[Tensor], microphone: Tensor, stft: STFT, sample_rate: float
) -> tuple[Tensor, int]:
    """:func:`gram` in a quarter of the bands, for the outputs of all ``runs`` in turn.

    The spectra are ``stft``'s, ``(..., outputs or 1, freq, frames)``. It reads a bin every 15.6 Hz
    and a frame about every 64 ms, and also gives that step in frames.
    """
    step = max(round(SHORT_FRAME_SECONDS * sample_rate / stft.hop_length), 1)
    spacing = stft.n_fft / (SHORT_FRAME_SECONDS * sample_rate)
    count = min(int((microphone.shape[-2] - 1) / spacing) + 1, N_BINS)
    bins: Tensor | slice = slice(0, count * round(spacing), round(spacing))
    if abs(spacing - round(spacing)) > 0.1 * spacing:  # A voice may be a tenth higher or lower.
        bins = (torch.arange(count, device=microphone.device) * spacing).round().long()

    def sampled(spectra: Tensor) -> Tensor:
        return torch.view_as_real(spectra.mT)[..., ::step, bins, :].flatten(-2)

    heard = sampled(microphone)
    peak = heard.abs().amax((-3, -2, -1), keepdim=True).clamp_min(TINY)
    grams = [gram(sampled(outputs) / peak, heard / peak) for outputs in runs]
    return _sums(torch.cat(grams, -3), 4), step


def _sums(values: Tensor, width: int) -> Tensor:
    """Of each ``width`` neighbours. Summing so short a last dimension takes far longer."""
    return matmul(values, _members(values, values.shape[-1] // width, width))


def _members(like: Tensor, count: int, width: int) -> Tensor:
    """``(count * width, count)``, with a one where a value belongs to a band."""
    return torch.eye(count, dtype=like.dtype, device=like.device).repeat_interleave(width, 0)
