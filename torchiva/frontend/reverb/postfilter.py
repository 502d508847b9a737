"""Filters across frames on the talkers: less of the others, and their reverberation back."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ...base.checks import check_count, check_positive, without_padding
from ...base.choices import BACKENDS, check_choice
from ...base.limits import MOST_TAPS
from ...base.names import public
from ...base.pickling import Portable
from ..framing import SHORT_FRAME_SECONDS
from ..stft import STFT, default_n_fft
from .filters import FilterRecord
from .regression import FRAMES_PER_COEFFICIENT, Regression

_CROSSTALK = Regression(most_taps=6, delay=0, n_iter=2, loading=1e-5, floor=1e-3, one_target=True)
# A first fit's weights still hold the crosstalk. Smoothed, they do about as well as a second's.
_CROSSTALK_ONCE = replace(_CROSSTALK, n_iter=1, floor=3e-3, smoothing=0.3)
# From one frame ahead to four behind. The loading stops a silent output fitting others' tails.
_PROJECTION = Regression(most_taps=6, delay=-1, n_iter=0, loading=1e-2, one_target=True, split=True)
# In a conversation, the tail that the taps do not reach is left to the denoiser.
_IN_TURNS = replace(_PROJECTION, most_taps=12, loading=1e-3)


@public("torchiva.steps")
class Postfilter(Portable):
    """Two regressions in each bin, on frames of about 192 ms.

    First each talker loses what the others' recent frames predict of them, weighted as in WPE with
    one over their own power. Then all that was taken from the microphone is projected back: it is
    regressed on all talkers at once, and each gets their terms and a share of the rest by power.

    Args:
        crosstalk_taps: How many frames of the others predict a talker. 0 cancels nothing.
        least_gain: In a conversation, what passes of the sound that no talker explains.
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
                the projection. That then shares out only ``least_gain`` of the rest.
        """
        stft, filters = _stft(sample_rate), filters or FilterRecord()
        n_src, frames = dry.shape[-2], stft.frames_of(dry, samples)
        n_talkers, projection, taps = n_talkers or n_src, _PROJECTION, None
        total = [] if echo is None else [dry.sum(-2, keepdim=True) + echo]
        if gate is not None:
            if self._cancels(n_talkers):
                dry = self(dry, samples, sample_rate, None, strength, filters, n_talkers)
            dry, projection = gate(dry), replace(_IN_TURNS, residual_gain=min(self.least_gain, 1))
            taps = (frames // (FRAMES_PER_COEFFICIENT * n_src)).clamp_min(_PROJECTION.most_taps)
            taps = taps.clamp_max(projection.most_taps)
            channels = stft(torch.cat([dry, total[0] - dry.sum(-2, keepdim=True)], -2), samples)
        else:
            spectra = stft(torch.cat([dry, *total], dim=-2), samples)
            talkers = self._without_crosstalk(
                spectra[..., :n_talkers, :, :], frames, strength, filters
            )
            talkers += spectra.split(1, dim=-3)[n_talkers:n_src]
            removed = [reduce(torch.sub, talkers, spectra[..., -1:, :, :])] if total else []
            channels = _joined(*talkers, *removed)
        if echo is None:
            # Frames past an item's last still overlap its end.
            result = without_padding(channels, None if samples is None else frames)
        else:
            result = filters.regress(projection, channels, frames, taps, self.backend)
        return stft.inverse(result, dry.shape[-1], samples)

    def _cancels(self, n_talkers: int) -> bool:
        return n_talkers > 1 and self.crosstalk_taps > 0

    def _without_crosstalk(
        self, spectra: Tensor, frames: Tensor, strength: Tensor, filters: FilterRecord
    ) -> list[Tensor]:
        talkers, count = [*spectra.split(1, dim=-3)], spectra.shape[-3]
        if not self._cancels(count):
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


def _stft(sample_rate: float) -> STFT:
    hop_length = default_n_fft(sample_rate, SHORT_FRAME_SECONDS)
    return STFT(sample_rate, 3 * hop_length, hop_length)


def _joined(*spectra: Tensor) -> Tensor:
    """Concatenate channels, keeping frequency innermost in memory."""
    return torch.cat([part.mT for part in spectra], dim=-3).mT
