"""A Gaussian prior whose variance follows the neighbouring frequencies."""

import torch
from torch import Tensor

from ..checks import check_positive
from ..grid import Grid
from ..linalg import matmul
from .base import Prior, State

SPEECH_HZ = (60.0, 8000.0)
"""Outside this range, a recording of speech says little about who is talking."""

_TILT_HZ = 200.0
_FLOOR = 1e-3


def band_centres(grid: Grid, band: int, like: Tensor) -> Tensor:
    """The frequency in the middle of each band of ``band`` bins, in hertz, ``(bands,)``."""
    first_bins = torch.arange(0, grid.n_bins, band, dtype=like.dtype, device=like.device)
    return (first_bins + band / 2) * grid.bin_hz


class Banded(Prior):
    """A band's standard deviation is a mean of the amplitudes around it, and of all bands."""

    band = 16

    def __init__(self, width_hz: float = 150.0, broadband: float = 0.1) -> None:
        super().__init__()
        check_positive("width_hz", width_hz)
        self.width_hz, self.broadband = width_hz, broadband

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        (smoothing,) = state or (self._smoothing(grid, power),)
        amplitude = (power[..., : smoothing.shape[-1], :] + 1e-6).sqrt()
        return (matmul(smoothing, amplitude).square() + _FLOOR).reciprocal(), (smoothing,)

    def _smoothing(self, grid: Grid, like: Tensor) -> Tensor:
        hertz = band_centres(grid, self.band, like)
        heard = hertz[: max(round(SPEECH_HZ[1] / (self.band * grid.bin_hz)), 1)]
        local = (-(hertz.unsqueeze(-1) - heard).abs() / self.width_hz).softmax(-1)
        overall = (heard > SPEECH_HZ[0]) / (heard + _TILT_HZ)
        return torch.lerp(local, overall / overall.sum(), self.broadband)
