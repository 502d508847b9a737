"""Filters across frames on the separated talkers: less of the others, and their own echo back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from ..audio.activity import noise_floor
from ..audio.framing import SHORT_FRAME_SECONDS
from ..checks import check_count, check_positive, without_padding
from ..choices import BACKENDS, check_choice
from ..compat import Migrated
from ..linalg import squared_magnitude
from ..linalg.basics import TINY
from ..stft import STFT, default_n_fft
from .filters import FilterRecord
from .regression import FRAMES_PER_COEFFICIENT, Regression

_CROSSTALK = Regression(most_taps=6, delay=0, n_iter=2, loading=1e-5, floor=1e-3, one_target=True)
# From one frame ahead to four behind. The loading keeps a silent output from fitting others' echo.
_PROJECTION = Regression(most_taps=6, delay=-1, n_iter=0, loading=1e-2, one_target=True, split=True)
# The noise's mean power over its tenth percentile, and a little more.
_FLOOR_TO_NOISE = 2.2


class Postfilter(Migrated, nn.Module):
    """Two regressions in each bin, on frames of about 192 ms.

    First each talker loses what the others' recent frames predict of them, weighted as in WPE with
    one over their own power. Then all that was taken from the microphone is projected back: it is
    regressed on all talkers at once, and each gets their terms and a share of the rest by power.

    Args:
        crosstalk_taps: How many frames of the others predict a talker. 0 cancels nothing.
        least_gain: In a conversation, what passes of the noise that no talker explains.
        backend: As for :class:`WPE`.
    """

    def __init__(
        self, crosstalk_taps: int = 6, least_gain: float = 0.1, backend: str = "auto"
    ) -> None:
        super().__init__()
        check_count("crosstalk_taps", crosstalk_taps, least=0)
        check_positive("least_gain", least_gain)
        check_choice("backend", backend, BACKENDS)
        self.crosstalk_taps, self.least_gain, self.backend = crosstalk_taps, least_gain, backend

    def forward(
        self,
        dry: Tensor,
        samples: Tensor | None,
        sample_rate: float,
        echo: Tensor | None,
        strength: Tensor,
        filters: FilterRecord | None = None,
        n_talkers: int | None = None,
    ) -> Tensor:
        """Filter the talkers ``dry`` ``(..., sources, samples)``.

        Args:
            samples: Each item's valid samples, ``(...)``.
            echo: What was removed at the reference microphone, ``(..., 1, samples)``. The results
                add up to it plus ``dry``. None leaves out the projection.
            strength: How much of the crosstalk to cancel, from 0 to 1, ``(...)``.
            filters: For :meth:`Separator.solve`, which runs the same filters again.
            n_talkers: Any sources after so many are noise, and only take part in the projection.
        """
        stft, filters = _stft(sample_rate), filters or FilterRecord()
        n_src, frames = dry.shape[-2], stft.frames_of(dry, samples)
        total = [] if echo is None else [dry.sum(-2, keepdim=True) + echo]
        spectra = stft(torch.cat([dry, *total], dim=-2), samples).split(1, dim=-3)
        talkers = [
            *self._without_crosstalk(spectra[: n_talkers or n_src], frames, strength, filters)
        ]
        talkers += spectra[len(talkers) : n_src]
        if echo is None:
            # Frames past an item's last still overlap its end.
            result = without_padding(_joined(*talkers), None if samples is None else frames)
        else:
            removed = reduce(torch.sub, talkers, spectra[-1])
            result = filters.regress(
                _PROJECTION, _joined(*talkers, removed), frames, None, self.backend
            )
        return stft.inverse(result, dry.shape[-1], samples)

    def project_without_noise(self, dry: Tensor, microphone: Tensor, sample_rate: float) -> Tensor:
        """The talkers ``(sources, samples)`` as ``microphone`` ``(1, samples)`` heard them.

        What they do not explain of it is echo and noise. A Wiener filter passes only the echo.
        """
        stft = _stft(sample_rate)
        talkers = stft(dry)
        channels = _joined(talkers, stft(microphone) - talkers.sum(0))
        heard = _PROJECTION(channels, None, None, self.backend)
        rest = replace(_PROJECTION, split=False)(channels, None, None, self.backend)
        scale = 1 / microphone.abs().max().clamp_min(TINY)
        power = squared_magnitude(rest * scale)
        power = avg_pool2d(power, (5, 3), 1, (2, 1), count_include_pad=False) + TINY
        noise = _FLOOR_TO_NOISE * noise_floor(power, valid=power > 2 * TINY)
        shares = squared_magnitude(heard * scale) + TINY
        shares *= (noise / power).clamp_max(max(1 - self.least_gain, 0)) / shares.sum(0)
        return stft.inverse(heard - shares * rest, dry.shape[-1])

    def _without_crosstalk(
        self, talkers: Sequence[Tensor], frames: Tensor, strength: Tensor, filters: FilterRecord
    ) -> Sequence[Tensor]:
        if len(talkers) == 1 or not self.crosstalk_taps:
            return talkers
        taps = frames // (FRAMES_PER_COEFFICIENT * (len(talkers) - 1))
        taps, results = taps.clamp_max(self.crosstalk_taps), []
        crosstalk = replace(_CROSSTALK, most_taps=self.crosstalk_taps)
        for k, talker in enumerate(talkers):
            channels = _joined(*talkers[:k], *talkers[k + 1 :], talker)
            cleaned = filters.regress(crosstalk, channels, frames, taps, self.backend)
            results.append(torch.addcmul(talker, cleaned - talker, strength[..., None, None, None]))
        return results


def _stft(sample_rate: float) -> STFT:
    hop_length = default_n_fft(sample_rate, SHORT_FRAME_SECONDS)
    return STFT(sample_rate, 3 * hop_length, hop_length)


def _joined(*spectra: Tensor) -> Tensor:
    """Concatenate channels, keeping frequency innermost in memory."""
    return torch.cat([part.mT for part in spectra], dim=-3).mT
