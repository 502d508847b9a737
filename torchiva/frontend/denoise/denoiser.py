"""The learned post-filter."""

import functools
import math
import os

import numpy as np
import torch
from torch import Tensor

from ...base.checks import Lengths, as_lengths, check_rate, length_mask
from ...base.choices import NOISE_LIMIT_DB, check_limit
from ...base.limits import MOST_CHANNELS
from ...base.names import public
from ...base.pickling import Portable
from ...base.runs import widened
from ...linalg.basics import TINY
from ..reverb.filters import FilterRecord
from .bands import ShortSTFT, as_pairs, from_pairs, gram, power_of, weighted_sum
from .networks import DENOISER_FILE, GainNetwork, Networks

_SAMPLE_STEP = 12


@public("torchiva")
class Denoiser(Portable):
    """Turns down the noise and the crosstalk that linear filters leave in separated talkers.

    The microphone is a talker's output y, the other outputs o, and a remainder r. In each band of
    each 64 ms frame a network chooses three gains from 0 to 1, and the result is
    ``y + (1 − g) (a y + b o + c r − y)`` with ``g = 10^(−limit_db / 20)``. So it only scales what
    was recorded. Sound above 8 kHz follows the gains of the treble below.

    Args:
        limit_db: How far it may turn a talker's output down. Less leaves more room tone, 0 changes
            nothing, and ``math.inf`` sets no limit.
        weights: A file from ``torchiva train --model denoiser``. None is the shipped one. They are
            frozen until you call ``requires_grad_()``.

    Example:
        >>> sources, microphone = torch.randn(3, 2, 16000), torch.randn(3, 16000)
        >>> Denoiser(limit_db=12)(sources, microphone, 16000).shape
        torch.Size([3, 2, 16000])
    """

    # The version of the state dict's layout.
    _version = 1

    def __init__(
        self, limit_db: float = NOISE_LIMIT_DB, weights: str | os.PathLike[str] | None = None
    ) -> None:
        super().__init__()
        check_limit("limit_db", limit_db)
        self.limit_db: float = float(limit_db)
        self.networks: Networks = DENOISER_FILE.load(weights)

    def forward(
        self,
        sources: Tensor,
        microphone: Tensor,
        sample_rate: float,
        lengths: Lengths | None = None,
        filters: FilterRecord | None = None,
        *,
        wanted: np.ndarray | None = None,
        ceiling_db: float | None = None,
    ) -> Tensor:
        """Filter the talkers ``(..., sources, samples)``.

        Args:
            sources: As ``microphone`` hears them, which is how every layer here gives them.
            microphone: The reference microphone, ``(..., samples)``.
            sample_rate: In hertz.
            lengths: Each item's valid samples, ``(...)``. The rest is ignored and comes out zero.
            filters: For :meth:`Separator.solve`, which runs the same gains again.
            wanted: For a gate that follows, the blocks of 64 ms in which each source is open,
                ``(sources, blocks)``. The network passes over most of the others.
            ceiling_db: How far a band of the result may exceed the microphone's, whatever the
                limit. What does is another microphone's sound, such as a thump.
        """
        self._check(sources, microphone, sample_rate)
        size, stft = sources.shape[-1], ShortSTFT(sample_rate)
        samples = as_lengths(lengths, sources.shape[:-2], 1, size, "samples")
        signals = torch.cat([sources, microphone.unsqueeze(-2)], -2)
        signals = signals.to(torch.promote_types(signals.dtype, torch.float32))
        if samples is not None:
            samples = samples.to(sources.device)
            signals = torch.where(length_mask(samples, size).unsqueeze(-2), signals, 0)
        if self.limit_db == 0 or not sources.numel():
            return signals[..., :-1, :]

        peak = signals.detach().abs().amax((-2, -1), keepdim=True).clamp_min(TINY)
        pairs = as_pairs(stft(signals / peak))
        talkers, heard = pairs[..., :-1, :, :], pairs[..., -1:, :, :]
        frames = None if samples is None else stft.n_frames(samples)
        a, b, c = (filters or FilterRecord()).constant(
            lambda: self._gains(talkers, heard, frames, wanted, ceiling_db)
        )
        if a.shape[-2] != pairs.shape[-2]:
            raise ValueError(
                'The gains of noise="remove" change from frame to frame, so they serve only a '
                'waveform as long as the input. For another, solve with noise="keep".'
            )
        result = weighted_sum((a - b, b - c, c), (talkers, talkers.sum(-3, keepdim=True), heard))
        return stft.inverse(from_pairs(result), size, samples) * peak

    def _gains(
        self,
        talkers: Tensor,
        heard: Tensor,
        frames: Tensor | None,
        wanted: np.ndarray | None,
        ceiling_db: float | None,
    ) -> Tensor:
        """Of y, o and r, within the limit, ``(3, ..., sources, frames, bands)``."""
        products, valid = gram(talkers, heard), None
        if frames is not None:
            valid = length_mask(frames, talkers.shape[-2]).unsqueeze(-2).expand(talkers.shape[:-1])
        flat, network = products.flatten(1, -3), self.networks.gains
        if wanted is None:
            logits = network(flat, None if valid is None else valid.flatten(0, -2))
        else:
            each = zip(flat.split(1, 1), wanted, strict=True)
            logits = torch.cat([_logits_where(network, *source) for source in each], 1)
        least = 10 ** (-self.limit_db / 20)
        a, b, c = (1 - least) * logits.sigmoid().view_as(products[:3])
        gains = torch.stack([a + least, b, c])
        if ceiling_db is not None:
            most = 10 ** (ceiling_db / 10) * power_of(gains.new_ones(3), products).clamp_min(0)
            gains = gains * (power_of(gains, products) / (most + 1e-12)).clamp_min(1).rsqrt()
        return gains if valid is None else gains * valid.unsqueeze(-1)

    def _check(self, sources: Tensor, microphone: Tensor, sample_rate: float) -> None:
        if not all(isinstance(x, Tensor) and x.is_floating_point() for x in (sources, microphone)):
            raise TypeError("sources and microphone must be waveforms in floating-point tensors.")
        check_rate(sample_rate)
        if sources.ndim < 2 or microphone.shape != sources.shape[:-2] + sources.shape[-1:]:
            raise ValueError(
                "sources must be (..., sources, samples) and microphone (..., samples), not "
                f"{tuple(sources.shape)} and {tuple(microphone.shape)}. Pass only the reference "
                "microphone, as in mixture[..., 0, :]."
            )
        if sources.shape[-2] > MOST_CHANNELS >= sources.shape[-1]:
            raise ValueError(
                f"The shape {tuple(sources.shape)} looks like (samples, sources). Transpose it."
            )
        if (device := self.networks.gains.head.bias.device) != sources.device:
            raise ValueError(
                f"The denoiser is on {device} and the input is on {sources.device}. Move it with "
                ".to(device), or use torchiva.separate."
            )

    def extra_repr(self) -> str:
        return f"limit_db={self.limit_db:g}"


def _logits_where(network: GainNetwork, products: Tensor, wanted: np.ndarray) -> Tensor:
    """For one source. Some of the other frames stand for them all in the network's means."""
    n_frames = products.shape[-2]
    is_wanted = widened(np.append(wanted.repeat(2), False)[None, :n_frames], 1, 1)[0]
    is_kept = is_wanted | (np.arange(n_frames) % _SAMPLE_STEP == 0)
    n_stood_for = (~is_wanted).sum() / max((is_kept & ~is_wanted).sum(), 1)
    weights = torch.from_numpy(np.where(is_wanted, 1, n_stood_for)[is_kept]).to(products)
    kept = torch.from_numpy(np.flatnonzero(is_kept)).to(products.device)
    logits = products.new_full((3, *products.shape[1:]), -math.inf)
    return logits.index_copy_(2, kept, network(products.index_select(2, kept), weights[None]))


@functools.cache
def shared_denoiser() -> Denoiser:
    """The default one, for the calls that never show it: building one takes milliseconds."""
    with torch.inference_mode(False):
        return Denoiser()
