"""WPE on waveforms, applied only as far as a recording shows reverberation."""

import torch
from torch import Tensor

from ...base.checks import length_mask
from ...base.names import public
from ...base.pickling import Portable
from ...iva.core.guide import on_grid
from ...linalg import squared_magnitude
from ...linalg.basics import TINY, ramp
from ...priors.grid import Grid
from ..framing import SHORT_FRAME_SECONDS
from ..stft import STFT, default_n_fft
from .filters import FilterRecord
from .regression import NEGLIGIBLE
from .wpe import WPE, WPESolution, most_taps, taps_for

# Where it is looked for: lower down, a dry voice's steady harmonics are predictable too.
_BAND_HZ = (250, 4000)
# A fit explains something even of dry speech, and removing that costs a good separation several
# decibels. Between these two prediction gains, in nats for each coefficient, WPE is faded in.
_PREDICTION_GAIN = (2.2, 3.7)
# With reverb="keep", WPE is only a means to separate better. In a short or noisy clip it
# helps on average but single recordings lose decibels, so there it must predict this much more.
_MARGIN = 2.1
_LONG_SECONDS = (2.5, 4.0)  # Between these lengths, the margin is faded out.
# The log of a bin's arithmetic over its geometric mean power, which steady noise takes towards 0.
# So does a long tail, but that passes the margin with ease.
_CLEAN_DYNAMICS = (1.4, 1.8)
# A panned mix has real cross-spectra, and needs no more than a frame whatever its tracks hold. This
# is the squared t statistic of their imaginary parts, which overlapping frames raise to about 2.
_PHASE_EVIDENCE = (2.5, 4.0)
_ABSENT = 0.2  # What is left of the power where a guide has no source: the guide may be wrong.


@public("torchiva.steps")
class Dereverberation(Portable):
    """Finds the late reverberation that WPE predicts, as far as the prediction beats chance.

    Args:
        wpe: It runs on frames of about 64 ms. None is ``WPE(n_iter=2)``.
    """

    def __init__(self, wpe: WPE | None = None) -> None:
        super().__init__()
        self.wpe = WPE(n_iter=2) if wpe is None else wpe

    def forward(
        self,
        waveform: Tensor,
        samples: Tensor | None,
        sample_rate: float,
        cautious: bool,
        guide: Tensor | None = None,
        filters: FilterRecord | None = None,
    ) -> tuple[Tensor, Tensor] | None:
        """What is late in ``(..., mics, samples)``, and the share of WPE's that it is, ``(...)``.

        It gives None for an input that is too short for a single tap.

        Args:
            samples: Each item's valid samples, ``(...)``.
            cautious: Also hold back wherever separation might not gain, as ``reverb="keep"`` does.
            guide: As for :class:`IVA`. Where it has no source, all sound is taken for late.
            filters: For :meth:`Separator.solve`, which runs the same filters again.
        """
        stft = STFT(sample_rate, default_n_fft(sample_rate, SHORT_FRAME_SECONDS))
        filters = filters or FilterRecord()
        size = waveform.shape[-2], stft.n_frames(waveform.shape[-1])
        if not filters.constant(lambda: most_taps(self.wpe, *size) > 0):
            return None
        spectra, frames = stft(waveform, samples), stft.frames_of(waveform, samples)

        def fit() -> tuple[Tensor, WPESolution]:
            mask = None if guide is None else _mask(guide, spectra, frames, sample_rate)
            solution = self.wpe.solve(spectra, frames, mask=mask)
            return solution.output, solution

        dry = filters.fitted(fit, lambda kept: kept.apply(spectra, frames))
        bin_hz = sample_rate / stft.n_fft
        strength = filters.constant(lambda: self._strength(spectra, dry, frames, bin_hz, cautious))
        late = waveform - stft.inverse(dry, waveform.shape[-1], samples)
        if samples is not None:
            late = torch.where(length_mask(samples, late.shape[-1]).unsqueeze(-2), late, 0)
        return strength[..., None, None] * late, strength

    def _strength(
        self, spectra: Tensor, dry: Tensor, frames: Tensor, bin_hz: float, cautious: bool
    ) -> Tensor:
        """From 0 to 1 for each item."""
        n_mics, n_bins = spectra.shape[-3:-1]
        low, high = min(round(_BAND_HZ[0] / bin_hz), n_bins // 2), round(_BAND_HZ[1] / bin_hz) + 1
        # Neighbouring bins say much the same.
        band = torch.stack([x.mT[..., low:high:6] for x in (spectra, dry)]).mT
        valid = length_mask(frames, band.shape[-1])[..., None, None, :]
        band = torch.view_as_real(torch.where(valid, band, 0))
        peak = band[0].detach().abs().amax((-4, -3, -2, -1), keepdim=True).clamp_min(TINY)
        band = torch.view_as_complex(band / peak)
        before, after = squared_magnitude(band).sum(-3)
        floor = self.wpe.floor * before.sum(-1, keepdim=True) / frames[..., None, None] + NEGLIGIBLE
        gain = ((before + floor) / (after + floor)).log().sum(-1).mean(-1)
        gain = gain / (n_mics * taps_for(self.wpe, n_mics, frames)).clamp_min(1)
        if not cautious:
            return ramp(gain, _PREDICTION_GAIN)

        count = frames[..., None, None]
        power = before + floor
        relative = power / (before.sum(-1, keepdim=True) / count + floor)
        dynamics = -(torch.where(valid.squeeze(-2), relative.log(), 0) / count).sum(-1).mean(-1)
        safety = ramp(frames / (4 * bin_hz), _LONG_SECONDS) * ramp(dynamics, _CLEAN_DYNAMICS)
        cross = (band[0][..., 1:, :, :] * band[0][..., :1, :, :].conj()).imag / power.unsqueeze(-3)
        evidence = cross.sum(-1).square() / (cross.square().sum(-1) + NEGLIGIBLE)
        is_room = ramp(evidence.mean(-1).amax(-1), _PHASE_EVIDENCE)
        return is_room * ramp(gain - _MARGIN * (1 - safety), _PREDICTION_GAIN)


def _mask(guide: Tensor, spectra: Tensor, frames: Tensor, sample_rate: float) -> Tensor:
    """How far any of the guide's sources is present, ``(..., freq, frames)``."""
    flat, guide = (x.reshape(-1, *x.shape[-3:]) for x in (spectra, guide))
    grid = Grid.of(flat, frames.reshape(-1), sample_rate)
    presence = on_grid(guide, grid, flat.shape[-1], guide.shape[1]).sum(1).clamp_max(1)
    mask = (presence + _ABSENT).expand(-1, *flat.shape[-2:])
    return mask.reshape(*spectra.shape[:-3], *spectra.shape[-2:])
