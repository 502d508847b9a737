"""Runs the pipeline's steps on remembered audio, for the tracks that the filters then imitate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base.choices import OWN
from ..base.limits import MOST_MICS
from ..frontend.building import FrontEnd, build_front_end
from ..frontend.channels import channel_covariance, live_and_copied, spread_out
from ..frontend.denoise import shared_denoiser
from ..frontend.framing import block_samples, frame_length
from ..frontend.reverb import WPE, Dereverberation, Postfilter
from ..frontend.separator import regression_backend
from ..frontend.stft import STFT
from ..frontend.treble import Treble, splits
from ..io.signal import Signal
from ..iva.layers import IVA, adapted
from ..linalg import squared_magnitude
from ..linalg.basics import TINY
from ..recording.prepare.channels import ChannelCheck
from ..recording.prepare.tones import ToneFinder
from ..recording.talkers.diarization import Diarizer
from ..recording.talkers.voices import VOICE_FILE

# A few seconds are too few for long frames and many microphones.
_FRAMES_PER_FIT, _MICS_PER_SECOND = 28, 1.6
_INCAUTIOUS_SECONDS = 4.0  # Shorter audio gets an incautious WPE where reverberation is kept.
# On less audio the linear filters err, and the denoiser's tracks are the better targets.
_SHORT_SECONDS = 7.0
_LEAST_KEPT = 0.3  # The denoiser leaves less of a source that is not speech.
_LOWEST_SPEECH_RATE = 8000
_TREBLE = Treble(least_seconds=2.0)


@dataclass(frozen=True)
class OfflineSteps:
    """The tone finder, the diariser if the talkers are to be counted, and a :class:`Separator`.

    Attributes:
        short_iva: The layer for a few seconds of audio.
        counts: The fewest and the most talkers.
        own: Whether they have a microphone each. None leaves that to be found.
    """

    sample_rate: float
    iva: IVA
    short_iva: IVA
    counts: tuple[int, int]
    reverb: str
    noise: str
    device: torch.device
    own: bool | None = False

    @property
    def keeps_all(self) -> bool:
        """Whether the tracks should hold all that the talkers add to the microphone."""
        return self.reverb != "remove" and self.noise == "keep"

    @property
    def suits_speech_models(self) -> bool:
        return self.sample_rate >= _LOWEST_SPEECH_RATE

    def are_own(self, mics: Tensor) -> bool:
        """Whether ``(mics, samples)`` are one for each talker."""
        if self.own is not None:
            return self.own
        signal = Signal.of(mics.numpy(), self.sample_rate)
        return ChannelCheck()(signal, range(len(mics))).has_own_mics

    def __call__(self, mics: Tensor, estimates: Tensor | None = None, own: bool = False) -> Tensor:
        """From ``(mics, samples)``, the talkers ``(talkers, samples)`` at the first or their own.

        Earlier ``estimates`` of them guide an array, whose blind start can miss part of a talker.
        """
        steady = ToneFinder()(mics, self.sample_rate)
        mics = mics if steady is None else mics - steady
        n_talkers, size = self.count(mics), mics.shape[1]
        seconds = size / self.sample_rate
        n_mics = max(min(round(_MICS_PER_SECOND * seconds), MOST_MICS), n_talkers, 2)
        mics = mics if own else mics[_spread(mics, n_mics)]
        front_end = self._front_end(n_talkers, len(mics), seconds, own)
        fewest, block = front_end.fewest_samples(len(mics)), block_samples(self.sample_rate)
        margin, guide = (0, max(block, fewest - size)), None
        may_guide = self.noise == "keep" and 1 < n_talkers == self.counts[1] < len(mics)
        if estimates is not None and may_guide and seconds > _SHORT_SECONDS:
            stft = STFT(self.sample_rate, block, block // 2)
            power = squared_magnitude(stft(pad(estimates, margin))) + TINY
            guide = (power / power.sum(0)).to(self.device)
        tracks = front_end(pad(mics, margin).to(self.device), guide=guide)[:, :size].cpu()
        is_good = own or self.noise == "remove" or seconds > _SHORT_SECONDS
        if is_good or not self.suits_speech_models:
            return tracks
        heard = tracks.sum(0) if self.reverb == "remove" else mics[0]
        clean = shared_denoiser()(tracks, heard, self.sample_rate)
        kept = (clean * tracks).sum(1, True)
        is_speech = kept > _LEAST_KEPT * tracks.square().sum(1, True)
        return torch.where(is_speech, clean * kept / clean.square().sum(1, True), tracks)

    @torch.no_grad()
    def try_out(self, n_mics: int) -> None:
        """Find bad options, and load the kernel and the models, now and not in mid-stream."""
        # Early fits take fewer microphones, and CUDA's kernels compile for each number.
        fewest = max(self.counts[0], 2) if self.iva.backend == "cuda" else n_mics
        for count in range(n_mics, fewest - 1, -1):
            front_end = self._front_end(min(self.counts[1], count), count, _SHORT_SECONDS, False)
            size = front_end.separator.stft.n_fft + front_end.fewest_samples(count)
            front_end(torch.zeros(count, size, dtype=torch.float32, device=self.device))
        shared_denoiser(), VOICE_FILE.shared()
        self.count(torch.from_numpy(np.random.default_rng(0).standard_normal((n_mics, size), "f")))

    def _front_end(self, n_talkers: int, n_mics: int, seconds: float, own: bool) -> FrontEnd:
        layer = self.iva if seconds > _SHORT_SECONDS else self.short_iva
        layer = adapted(layer, n_src=n_talkers, ref_mic=OWN if own else 0)
        options: dict[str, Any] = {"reverb": self.reverb, "noise": self.noise}
        longest = frame_length(self.sample_rate, seconds=seconds / _FRAMES_PER_FIT)
        if longest < frame_length(self.sample_rate, layer, n_dry_mics=n_mics):
            options["frame_seconds"] = longest / self.sample_rate
        if n_mics == 2 and splits(_TREBLE, self.sample_rate, seconds):
            options["treble"] = _TREBLE
        if self.reverb == "keep":  # Second fits gain the stream up to 0.7 dB, in the background.
            backend = regression_backend(layer)
            step = _Incautious if seconds < _INCAUTIOUS_SECONDS else Dereverberation
            options["dereverberation"] = step(WPE(n_iter=2, backend=backend))
            options["postfilter"] = Postfilter(backend=backend, refit=n_mics > 2)
        return build_front_end(self.sample_rate, layer, self.device, **options)

    def count(self, mics: Tensor) -> int:
        """The talkers in ``(mics, samples)``."""
        fewest, most = self.counts
        if fewest == most:
            return most
        signal = Signal.of(mics.numpy(), self.sample_rate)
        return max(len(Diarizer(most)(signal, self.counts).presence), fewest)


class _Incautious(Dereverberation):
    """WPE helps most short clips and harms a few. In a stream, the next fit soon mends those."""

    def _strength(self, *arguments: Any) -> Tensor:
        return super()._strength(*arguments[:-1], cautious=False)  # type: ignore[misc]


def _spread(mics: Tensor, count: int) -> list[int]:
    """The first microphone and others, evenly spaced among those that work."""
    if count >= len(mics):
        return [*range(len(mics))]
    live, copied = live_and_copied(channel_covariance(mics[None], None)[0], copy_db=40)
    usable = [0] + [k for k in range(1, len(mics)) if live[k] and not copied[k].any()]
    usable = usable if len(usable) >= count else [*range(len(mics))]
    return spread_out(usable, count)
