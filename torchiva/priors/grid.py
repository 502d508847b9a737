"""The time-frequency grid of a batch: which frames count, and how bins pool into bands."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base.checks import length_mask, specialised
from ..base.names import public

DEFAULT_SAMPLE_RATE = 16000


@public("torchiva.priors")
@dataclass(frozen=True)
class Grid:
    """What a prior may need to know beside the powers.

    Attributes:
        n_bins: The number of frequency bins before any pooling.
        bin_hz: The distance between bins, in hertz.
        lengths: Each item's number of valid frames, ``(batch,)``, or None when all are valid.
        mask: True on valid frames, ``(batch, 1, 1, frames)``, or None when all are valid.
        n_mics: The number of microphones.
        stride: The bins are every so many of the STFT's.
        is_unitary: Whether the weights are for a rule that keeps the demixing matrices unitary.
        is_draft: Whether the filters that they give serve only to find the next weights.
    """

    n_bins: int
    bin_hz: float
    lengths: Tensor | None = None
    mask: Tensor | None = None
    n_mics: int = 0
    stride: int = 1
    is_unitary: bool = True
    is_draft: bool = False

    @staticmethod
    def of(spectra: Tensor, lengths: Tensor | None, sample_rate: float) -> "Grid":
        """The grid of one-sided spectra ``(batch, channels, freq, frames)``."""
        # Bands are laid out in Python, so a traced graph serves one frame size and one rate.
        n_bins, sample_rate = specialised(spectra.shape[-2]), specialised(sample_rate)
        n_frames = spectra.shape[-1]
        mask = None if lengths is None else length_mask(lengths, n_frames)[:, None, None]
        bin_hz = sample_rate / max(2 * (n_bins - 1), 1)
        return Grid(n_bins, bin_hz, lengths, mask, specialised(spectra.shape[-3]))

    @property
    def hop_seconds(self) -> float:
        """The time between frames, if they overlap by three quarters."""
        return self.stride / self.bin_hz / 4

    def every(self, stride: int) -> "Grid":
        """The grid of the bins ``[::stride]``."""
        n_bins = len(range(0, self.n_bins, stride))
        bin_hz = stride * self.bin_hz
        return replace(self, n_bins=n_bins, bin_hz=bin_hz, stride=stride * self.stride)

    def bins_of(self, spectra: Tensor) -> Tensor:
        """These bins of the STFT ``(..., freq, frames)``, next to each other in memory."""
        return spectra if self.stride == 1 else spectra.mT[..., :: self.stride].contiguous().mT

    def masked(self, values: Tensor) -> Tensor:
        """``(batch, ·, ·, frames)`` with zeros in the padded frames."""
        return values if self.mask is None else torch.where(self.mask, values, 0)

    def mean(self, values: Tensor) -> Tensor:
        """The mean of ``(batch, ·, ·, frames)`` over valid frames, keeping that dimension."""
        if self.lengths is None:
            return values.mean(-1, keepdim=True)
        return self.masked(values).sum(-1, keepdim=True) / self.lengths[:, None, None, None]

    def pool(self, values: Tensor, band: int | None) -> Tensor:
        """Average ``(..., freq, frames)`` over bands of ``band`` bins; None is all bins."""
        if band is None:
            return values.mean(-2, keepdim=True)
        if band == 1:
            return values
        sums = pad(values, (0, 0, 0, -self.n_bins % band)).unflatten(-2, (-1, band)).sum(-2)
        return sums / self.band_sizes(band, values)

    def spread(self, values: Tensor, band: int | None) -> Tensor:
        """Repeat ``(..., bands, frames)`` so that it broadcasts over the bins."""
        if band is None or band == 1:
            return values
        return values.repeat_interleave(band, dim=-2)[..., : self.n_bins, :]

    def band_sizes(self, band: int | None, like: Tensor) -> Tensor:
        """The number of bins in each band, ``(bands, 1)``. Only the last may fall short."""
        band = band or self.n_bins
        left = torch.arange(self.n_bins, 0, -band, dtype=like.dtype, device=like.device)
        return left.clamp_max(band).unsqueeze(-1)
