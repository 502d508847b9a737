"""Separates what lies above 8 kHz cheaply, guided by the talkers found in the band below.

Up there is little speech or reverberation, but at 48 kHz two thirds of the bins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base.checks import check_count, check_positive, length_mask
from ..base.limits import MOST_ITERATIONS
from ..base.names import public
from ..iva.core.stage import Stage
from ..iva.layers import IVA
from ..linalg import squared_magnitude
from ..linalg.basics import TINY
from ..priors import Banded
from .framing import block_samples, treble_hop_blocks
from .stft import SineSTFT

_LOW_BLOCK = 1024  # At about 16 kHz.
_SEAM = 32  # Of the lower band, the top 32nd is spoilt by its edge.
_SPACING_HZ = 12.0  # About every eighth bin, for the layer takes the band for one of 8 kHz.


@public("torchiva.steps")
@dataclass(frozen=True)
class Treble:
    """Lets all other steps work at about 16 kHz, and separates the band above by one filter a bin.

    Args:
        least_rate: Recordings at a lower rate than this are separated in one band.
        least_seconds: So are shorter ones than this, which give those filters too few frames.
        n_iter: The iterations after the start from the lower band.
    """

    least_rate: float = 30_000
    least_seconds: float = 8.0
    n_iter: int = 4

    def __post_init__(self) -> None:
        check_positive("least_rate", self.least_rate)
        check_positive("least_seconds", self.least_seconds)
        check_count("n_iter", self.n_iter, least=0, most=MOST_ITERATIONS)

    def __call__(
        self,
        separate: Callable[[Tensor, Tensor | None], Tensor],
        waveform: Tensor,
        samples: Tensor | None,
        sample_rate: float,
        like: IVA,
    ) -> Tensor:
        """``(..., sources, samples)``, from ``separate`` for the lower band and its lengths.

        ``like`` is the layer there, whose reference microphone and backend serve here too.
        """
        (n_mics, size), block = waveform.shape[-2:], block_samples(sample_rate)
        hop, mic, scale = treble_hop_blocks(n_mics), int(like.ref_mic), _LOW_BLOCK / block
        full = SineSTFT(sample_rate, 2 * hop * block)
        low = SineSTFT(rate_below(sample_rate), 2 * hop * _LOW_BLOCK)
        n_hops = max(math.ceil(size / full.hop_length), n_mics + 2)
        top = low.hop_length  # The lower band's last bin.
        frames = lengths = None
        if samples is not None:
            waveform = torch.where(length_mask(samples, size).unsqueeze(-2), waveform, 0)
            frames = ((samples - 1) // full.hop_length + 1).clamp_min(n_mics + 2) + 1
            lengths = (frames - 1) * top
        spectra = full(pad(waveform, (0, n_hops * full.hop_length - size)))
        below = low.inverse(spectra[..., : top + 1, :], n_hops * top, lengths)
        sources = separate(below * scale, lengths) / scale

        found, edge, n_src = low(sources, lengths), top - top // _SEAM, sources.shape[-2]
        gain = 1 / below.detach().abs().amax((-2, -1)).clamp_min(TINY)[..., None, None, None]
        power = squared_magnitude(found.detach()[..., top // 2 : edge, :] * gain)
        power = power.mean(-2, keepdim=True)
        guide = power / (power.sum(-3, keepdim=True) + TINY)
        stage = Stage("ip2", self.n_iter, Banded(), normalize=True, spacing_hz=_SPACING_HZ)
        layer = IVA([stage], n_src=n_src, ref_mic=mic, backend=like.backend)
        upper = spectra[..., edge:, :]
        if n_mics == n_src == 2:
            above = _separated_pair(layer, upper, frames, guide, gain)
        else:
            above = layer(upper, frames, guide=guide)
        # What the edge took from the lower band is shared out, so that the sources still add up.
        passed = low(below[..., [mic], :], lengths)
        lack = spectra[..., mic : mic + 1, :edge, :] - passed[..., :edge, :]
        found = found[..., :edge, :] + lack / n_src
        return full.inverse(torch.cat([found.mT, above.mT], -1).mT, size, samples)


def _separated_pair(
    layer: IVA, spectra: Tensor, frames: Tensor | None, guide: Tensor, gain: Tensor
) -> Tensor:
    """A pair has little else to cancel reverberation with than its last frame."""
    both = torch.cat([spectra.mT, pad(spectra.mT, (0, 0, 1, -1))], -3).mT
    sources, heard = layer(both, frames, guide=guide).mT, spectra.mT.select(-3, int(layer.ref_mic))
    own, other = (squared_magnitude(sources * gain) + 1e-20).unbind(-3)
    first, second = sources.unbind(-3)
    first = first + (heard - first - second) * (own / (own + other))
    return torch.stack([first, heard - first], -3).mT


def splits(treble: Treble, sample_rate: float, seconds: Any) -> Any:
    """Whether ``treble`` serves audio of so many ``seconds``, which may be a tensor of them."""
    is_wide = sample_rate >= treble.least_rate and block_samples(sample_rate) > _LOW_BLOCK
    return is_wide & (seconds >= treble.least_seconds)


def rate_below(sample_rate: float) -> float:
    """That of the lower band. Its blocks last as long as the recording's."""
    return sample_rate * _LOW_BLOCK / block_samples(sample_rate)
