"""The last step: finds sound that the microphones heard and no track holds."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.checks import NonNegativeFields
from ..base.choices import OWN
from ..base.names import public
from ..base.runs import bridged, runs
from ..frontend.activity import decayed, least_speech, speech_bands
from ..frontend.channels import is_alive
from ..frontend.framing import block_samples, in_blocks
from ..io.signal import Signal
from .spans import Span, spans_in_seconds

_WINDOW_SECONDS = 30  # Each has a noise floor of its own.
_SHARE_OF_BANDS = 0.2  # Sound is missing where more than this share of the bands lacks it.
# A talker can be so much louder at another microphone than at the reference, gains aside.
_NEARER = 10.0


@public("torchiva.steps")
@dataclass(frozen=True)
class SpeechCheck(NonNegativeFields):
    """Compares the tracks with every microphone, band by band. It uses no turn, filter or gate.

    Args:
        margin_db: Sound could be speech if it is so far over the noise floor in some bands.
        range_db: Sound this far under the recording's mean level is passed over.
        missing_db: The tracks lack a sound if they, with their reverberation, are so far under it.
        shortest: The seconds that a sound must last.
        longest_pause: Sounds that are closer than so many seconds are reported as one.
    """

    margin_db: float = 6.0
    range_db: float = 35.0
    missing_db: float = 12.0
    shortest: float = 0.19
    longest_pause: float = 0.5

    def __call__(self, mics: Signal, tracks: Signal, ref_mic: int | str) -> list[Span]:
        """The start and the end in seconds of each sound in ``mics`` that ``tracks`` lack."""
        rate, block = mics.sample_rate, block_samples(mics.sample_rate)
        levels = torch.from_numpy(mics.levels()).view(-1, 1, 1)
        live, gains = is_alive(levels), torch.ones_like(levels)
        if ref_mic != OWN:
            level = levels[int(ref_mic)] if live[int(ref_mic)] else levels.max()
            gains = live * (level / levels.clamp_min(1e-300)).square() / _NEARER
            gains[int(ref_mic)] = 1
        least = 10 ** (-self.range_db / 10) * (gains * levels.square()).max()
        edges = [start // block for start, _ in mics.spans(_WINDOW_SECONDS)]
        lost = np.zeros(-(-mics.n_samples // block), bool)
        rows = tracks.split() or [tracks]
        for start, stop in zip(edges, [*edges[1:], mics.n_samples // block], strict=True):
            first = max(start - in_blocks(1, rate), 0)  # For the tail of what came before.
            if stop > start:
                span = first * block, stop * block
                heard = speech_bands(mics.read(*span), rate)
                # One by one, so that the memory does not grow with their number.
                held = torch.cat([speech_bands(x.read(*span), rate) for x in rows])
                found = self._missing(gains * heard, held, least)
                lost[start:stop] = found[start - first :].numpy()
        least_blocks = in_blocks(self.shortest, rate)
        sounds = bridged(lost, in_blocks(self.longest_pause, rate))
        for start, stop in runs(sounds).tolist():
            sounds[start:stop] = lost[start:stop].sum() >= least_blocks
        return spans_in_seconds(sounds, mics)

    def _missing(self, heard: Tensor, held: Tensor, least: Tensor) -> Tensor:
        """The blocks in which ``heard`` ``(mics, bands, blocks)`` exceeds the tracks ``held``."""
        # A talker who is spread over several tracks adds up by amplitude.
        missing = heard > 10 ** (self.missing_db / 10) * decayed(held.sqrt().sum(0).square())
        if (
            missing.any(0).double().mean(0) > _SHARE_OF_BANDS
        ).any():  # Seldom, and floors take time.
            is_sound = heard > least_speech(heard, self.margin_db)
            missing &= is_sound & ((heard * is_sound).sum(1).amax(0) > least)
        return missing.any(0).double().mean(0) > _SHARE_OF_BANDS
