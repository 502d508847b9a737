"""Filters across frames on the talkers: less of the others, and their reverberation back."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.checks import check_count, check_positive, without_padding
from ...base.choices import BACKENDS, check_choice
from ...base.limits import MOST_TAPS
from ...base.names import public
from ...base.pickling import Portable
from ...iva.core.pauses import noise_floor
from ...linalg import squared_magnitude
from ...linalg.basics import TINY
from ..framing import SHORT_FRAME_SECONDS
from ..stft import STFT, default_n_fft
from .filters import FilterRecord
from .regression import FRAMES_PER_COEFFICIENT, Regression

_CROSSTALK = Regression(most_taps=6, delay=0, n_iter=2, loading=1e-5, floor=1e-3, one_target=True)
# A first fit's weights still hold the crosstalk. Smoothed, they do about as well as a second's.
_CROSSTALK_ONCE = replace(_CROSSTALK, n_iter=1, floor=3e-3, smoothing=0.3)
# From one frame ahead to four behind. The loading stops a silent output fitting others' tails.
_PROJECTION = Regression(most_taps=6, delay=-1, n_iter=0, loading=1e-2, one_target=True, split=True)
# The noise's mean power over its tenth percentile, and a little more.
_FLOOR_TO_NOISE = 2.2


@public("torchiva.steps")
class Postfilter(Portable):
    """Two regressions in each bin, on frames of about 192 ms.

    First each talker loses what the others' recent frames predict of them, weighted as in WPE with
    one over their own power. Then all that was taken from the microphone is projected back: it is
    regressed on all talkers at once, and each gets their terms and a share of the rest by power.

    Args:
        crosstalk_taps: How many frames of the others predict a talker. 0 cancels nothing.
        least_gain: In a conversation, what passes of the noise that no talker explains.
        backend: As for :class:`WPE`.
        refit: Fit the crosstalk again with the first fit's weights, as :class:`Separator` does
            where no projection follows.
    """

    def __init__(
        self,
        crosstalk_taps: int = 6,
        least_gain: float = 0.1,
        backend: str = "auto",
        *,
        refit: bool = False,
    ) -> None:
        super().__init__()
        check_count("crosstalk_taps", crosstalk_taps, least=0, most=MOST_TAPS)
        check_positive("least_gain", least_gain)
        check_choice("backend", backend, BACKENDS)
        self.crosstalk_taps, self.least_gain, self.backend = crosstalk_taps, least_gain, backend
        self.refit = refit

    def forward(
        self,
        dry: Tensor,
        samples: Tensor | None,
        sample_rate: float,
        echo: Tensor | None,
        strength: Tensor,
        filters: FilterRecord | None = None,
        n_talkers: int | None = None,
        gate: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Filter the talkers ``dry`` ``(..., sources, samples)``.

        Args:
            samples: Each item's valid samples, ``(...)``.
            echo: What was removed at the reference microphone, ``(..., 1, samples)``. The results
                add up to it plus ``dry``. None leaves out the projection.
            strength: How much of the crosstalk to cancel, from 0 to 1, ``(...)``.
            filters: For :meth:`Separator.solve`, which runs the same filters again.
            n_talkers: Any sources after so many are noise, and only take part in the projection.
            gate: In a conversation, it silences the talkers' waveforms between their turns, before
                the projection. That then passes only ``least_gain`` of the steady noise.
        """
        stft, filters = _stft(sample_rate), filters or FilterRecord()
        n_src, frames = dry.shape[-2], stft.frames_of(dry, samples)
        n_talkers = n_talkers or n_src
        total = [] if echo is None else [dry.sum(-2, keepdim=True) + echo]
        spectra = stft(torch.cat([dry, *total], dim=-2), samples)
        talkers = self._without_crosstalk(spectra[..., :n_talkers, :, :], frames, strength, filters)
        talkers += spectra.split(1, dim=-3)[n_talkers:n_src]
        if echo is None:
            # Frames past an item's last still overlap its end.
            result = without_padding(_joined(*talkers), None if samples is None else frames)
        else:
            if gate is not None:
                cleaned = stft.inverse(_joined(*talkers), dry.shape[-1], samples)
                talkers = [*stft(gate(cleaned), samples).split(1, dim=-3)]
            removed = reduce(torch.sub, talkers, spectra[..., -1:, :, :])
            projection = replace(_PROJECTION, with_residual=gate is not None)
            channels = _joined(*talkers, removed)
            result = filters.regress(projection, channels, frames, None, self.backend)
            if gate is not None:
                result = _without_noise(result, self.least_gain)
        return stft.inverse(result, dry.shape[-1], samples)

    def _without_crosstalk(
        self, spectra: Tensor, frames: Tensor, strength: Tensor, filters: FilterRecord
    ) -> list[Tensor]:
        talkers, count = [*spectra.split(1, dim=-3)], spectra.shape[-3]
        if count == 1 or not self.crosstalk_taps:
            return talkers
        taps = (frames // (FRAMES_PER_COEFFICIENT * (count - 1))).clamp_max(self.crosstalk_taps)
        crosstalk = _CROSSTALK if self.refit else _CROSSTALK_ONCE
        crosstalk = replace(crosstalk, most_taps=self.crosstalk_taps)
        # Each talker comes last in one window of this ring, which spares a copy for each.
        ring, results = _joined(spectra[..., 1:, :, :], spectra), []
        for k, talker in enumerate(talkers):
            cleaned = filters.regress(
                crosstalk, ring.narrow(-3, k, count), frames, taps, self.backend
            )
            pair = torch.view_as_real(talker), torch.view_as_real(cleaned)
            weight = strength[..., None, None, None, None].to(pair[0].dtype)
            results.append(torch.view_as_complex(torch.lerp(*pair, weight)))
        return results


def _without_noise(projected: Tensor, least_gain: float) -> Tensor:
    """Take the noise out of the talkers' shares of the residual, which is the last channel.

    The residual is reverberation and noise. A Wiener filter passes only the former.
    """
    talkers, residual = projected.split([projected.shape[-3] - 1, 1], -3)
    peak = torch.view_as_real(talkers).amax((-4, -3, -2, -1)).clamp_min(TINY)
    powers = squared_magnitude(projected * (1 / peak)[..., None, None, None])
    shares, rest = powers[..., :-1, :, :] + TINY, powers[..., -1:, :, :]
    rest = _local_mean(rest.mT).mT + TINY
    noise = _FLOOR_TO_NOISE * noise_floor(rest, valid=rest > 2 * TINY)
    removed = (noise / rest).clamp_max(max(1 - least_gain, 0))
    shares *= removed / shares.sum(-3, keepdim=True)
    return torch.addcmul(talkers, shares, residual, value=-1)


def _local_mean(power: Tensor) -> Tensor:
    """Over 3 frames and 5 bins of ``(..., frames, bins)``. Pooling takes five times as long."""
    for dim, reach in (-2, 1), (-1, 2):
        size, edges = power.shape[dim], (0, 0) * (dim == -2) + (reach, reach)
        ones = power.new_ones(size, 1) if dim == -2 else power.new_ones(size)
        total, count = (
            reduce(torch.add, (x.narrow(dim, k, size) for k in range(2 * reach + 1)))
            for x in (pad(power, edges), pad(ones, edges))
        )
        power = total / count
    return power


def _stft(sample_rate: float) -> STFT:
    hop_length = default_n_fft(sample_rate, SHORT_FRAME_SECONDS)
    return STFT(sample_rate, 3 * hop_length, hop_length)


def _joined(*spectra: Tensor) -> Tensor:
    """Concatenate channels, keeping frequency innermost in memory."""
    return torch.cat([part.mT for part in spectra], dim=-3).mT
