"""A Gaussian prior whose variance follows the neighbouring frequencies."""

import torch
from torch import Tensor

from ..base.checks import check_positive
from ..base.names import public
from ..base.pickling import Portable
from ..linalg import matmul
from .base import Prior, State
from .grid import Grid

SPEECH_HZ = (60.0, 8000.0)
"""Outside this range, a recording says little about who is talking."""

_TILT_HZ = (
    200.0  # Above about this frequency, every octave has the same weight in the overall mean.
)
LIKENESS = 4.0  # A band that moves in step has e⁴ times the weight of an unrelated one as near.
STEADY = 1e-3  # A band whose amplitude varies less than this is like no other.
FLOOR = 5e-3  # Of a bin's mean power. Without it a few silent frames would outweigh all others.
SOFTENING = 1e-6  # Keeps the square root's gradient finite in silence.


def band_centres(grid: Grid, band: int, like: Tensor) -> Tensor:
    """The frequency in the middle of each band of ``band`` bins, in hertz, ``(bands,)``."""
    first_bins = torch.arange(0, grid.n_bins, band, dtype=like.dtype, device=like.device)
    return (first_bins + band / 2) * grid.bin_hz


@public("torchiva.priors")
class Banded(Portable, Prior):
    """A Gaussian model in which each band of 16 bins has a variance of its own in every frame.

    The standard deviation is a weighted mean of amplitudes: mostly those of bands that lie near
    and rise and fall with this one, as harmonics do, and partly those of all bands, which hold a
    source together. Bands above 8 kHz have no weight, so hiss or silence up there does no harm.
    With the ``"ip"`` and ``"ip2"`` rules, use it in a stage with ``normalize=True``.

    Args:
        width_hz: The distance over which a nearby band's weight falls to 1/e.
        broadband: The share, from 0 to 1, of the mean over all bands.

    Example:
        >>> Banded()(torch.ones(2, 513, 100, dtype=torch.complex64)).shape
        torch.Size([2, 513, 100])
    """

    band = 16

    def __init__(self, width_hz: float = 500.0, broadband: float = 0.05) -> None:
        super().__init__()
        check_positive("width_hz", width_hz)
        if not 0 <= broadband <= 1:
            raise ValueError(f"broadband is a share and must lie from 0 to 1, not {broadband}.")
        self.width_hz, self.broadband = width_hz, broadband

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        nearness, overall = state = state or band_layout(self, grid, power)
        n_heard = overall.shape[-1]
        amplitude = (power + SOFTENING).sqrt()
        affinity = LIKENESS * _correlations(amplitude, n_heard, grid) + nearness
        shares = torch.lerp(affinity.softmax(-1), overall, self.broadband)
        deviation = matmul(shares, amplitude[..., :n_heard, :])
        return (deviation.square() + FLOOR).reciprocal(), state

    def extra_repr(self) -> str:
        return f"width_hz={self.width_hz:g}, broadband={self.broadband:g}"


def band_layout(prior: Banded, grid: Grid, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each band's log-nearness to those up to 8 kHz, and their weights in the overall mean."""
    hertz = band_centres(grid, prior.band, like)
    heard = hertz[: max(round(SPEECH_HZ[1] / (prior.band * grid.bin_hz)), 1)]
    distance = (hertz.unsqueeze(-1) - heard).abs() / prior.width_hz
    # The cap keeps subnormal numbers, which are slow, out of the product.
    nearness = (distance.amin(-1, keepdim=True) - distance).clamp_min(-30)
    overall = torch.where(heard > SPEECH_HZ[0], 1 / (heard + _TILT_HZ), 1e-12)
    return nearness, overall / overall.sum()


def _correlations(amplitude: Tensor, n_heard: int, grid: Grid) -> Tensor:
    """Over time, of every band with each of the first ``n_heard``: ``(B, N, bands, n_heard)``."""
    centred = grid.masked(amplitude - grid.mean(amplitude))
    frames = amplitude.shape[-1] if grid.lengths is None else grid.lengths.view(-1, 1, 1, 1)
    unit = centred * (centred.square().sum(-1, keepdim=True) + STEADY * frames).rsqrt()
    return matmul(unit, unit[..., :n_heard, :].mT)
