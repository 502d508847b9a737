"""Estimates of talkers who move, and the network that weighs them at each point.

Fixed filters serve who sits still, masks that follow the direct sound serve who walks, and the
microphone serves who talks alone. Shapes: K talkers, T frames of 32 ms and B bands.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...base.network_files import NetworkFile
from ...frontend.denoise.bands import N_BINS, ShortSTFT, as_pairs, from_pairs, product, weighted_sum
from ...frontend.denoise.networks import BandNetwork
from ...frontend.stft import STFT
from ...linalg import squared_magnitude
from .masks import direct_fits, posteriors, rotations_for, unit_points, wiener_filtered

_N_MAPS = 19  # Input features. The trained weights depend on this.
_LONG = 4  # Short frames in a long one, which holds more of the reverberation.
_LONG_BINS = 1024  # Only so many of a long frame's lowest bins are refined.
_SHARPNESS, _PRIOR_WEIGHT = 8.0, 0.3  # From fits to log odds, and their weight as a prior.
_OUT_OF_TURN = -2.5  # Turns may be wrong, so this log prior rules nobody out.


class Estimates(NamedTuple):
    """``spectra`` are pairs ``(4, K, T, 2 freq)``, and ``maps`` ``(K, T, B, 19)`` describe them.

    They are the fixed filters' tracks, the microphone, the microphone masked on long frames, and
    the Wiener filter from those masks.
    """

    spectra: Tensor
    maps: Tensor

    @property
    def microphone(self) -> Tensor:
        return from_pairs(self.spectra[1, 0])

    def fused(self, logits: Tensor) -> Tensor:
        """The spectra ``(K, freq, T)`` for the network's ``logits``."""
        return from_pairs(weighted_sum(weights_of(logits), self.spectra))


def weights_of(logits: Tensor) -> Tensor:
    """Of the four estimates. The fifth share is silence, so nothing is made louder."""
    return logits.softmax(0)[:-1]


class FusionNetwork(BandNetwork):
    def __init__(self, channels: int = 16, width: int = 128) -> None:
        super().__init__(channels, width, _N_MAPS, (0.5, -0.5, 0.0, 0.0, -1.0))
        self.config = {"channels": channels, "width": width}


FUSION_FILE = NetworkFile("fusion", FusionNetwork, Path(__file__).with_name("fusion.safetensors"))


def estimates_of(
    mixture: Tensor,
    reference: int,
    tracks: Tensor,
    active: Tensor,
    delays: Tensor | None,
    sample_rate: float,
) -> Estimates:
    """From ``mixture`` ``(M, samples)`` of about unit power, and the fixed filters' ``tracks``.

    ``active`` ``(K, blocks)`` are the turns, and ``delays`` ``(K, T, M)`` the direct sound's.
    """
    short, size = ShortSTFT(sample_rate), mixture.shape[-1]
    spectra = short(mixture)
    points, heard = unit_points(spectra[:, :N_BINS]), spectra[reference]
    turns = interpolate(active[None].to(mixture), spectra.shape[-1])[0].unsqueeze(1)
    fits = mixture.new_zeros(len(tracks), *points.shape[:2])
    if delays is not None:
        hz = torch.arange(len(points), device=mixture.device).to(mixture) * (
            sample_rate / short.n_fft
        )
        rotations = rotations_for(delays, hz)
        fits = direct_fits(points, rotations)
        points = points * rotations.conj()  # Now each direct sound stands still.
    scores, log_prior = _SHARPNESS * fits, _OUT_OF_TURN * (1 - turns)
    direct = (scores + log_prior).softmax(0)
    masks = posteriors(points, direct, _PRIOR_WEIGHT * scores + log_prior, 4, 1.7, shares_bins=True)
    masked = _extended(masks, len(heard)) * heard

    long = STFT(sample_rate, _LONG * short.n_fft)
    fine, start = long(mixture)[:, :_LONG_BINS], long(short.inverse(masked, size))
    shares = squared_magnitude(start[:, :_LONG_BINS]) + 1e-10
    shares /= shares.sum(0)
    shares = posteriors(
        unit_points(fine), shares, _PRIOR_WEIGHT * shares.log(), 3, 2, neighbours=40
    )
    refined = [
        short(long.inverse(torch.cat([low, start[:, _LONG_BINS:]], 1), size))
        for low in (shares * fine[reference], wiener_filtered(fine, shares, reference, 1.5))
    ]
    fixed, heard, *others = map(as_pairs, (short(tracks), heard[None], *refined, masked))
    weighted = [as_pairs(x * spectra[reference, :N_BINS]) for x in (direct, fits)]
    maps = _maps(heard, fixed, others, weighted, turns.mT, len(mixture), delays is not None)
    return Estimates(torch.stack([fixed, heard.expand_as(fixed), *others[:2]]), maps)


def _extended(masks: Tensor, n_bins: int) -> Tensor:
    """Bins above 8 kHz follow the treble."""
    treble = masks[:, masks.shape[1] // 2 :].mean(1, keepdim=True)
    return torch.cat([masks, treble.expand(-1, n_bins - masks.shape[1], -1)], 1)


def _maps(
    heard: Tensor,
    fixed: Tensor,
    others: list[Tensor],
    weighted: list[Tensor],
    turns: Tensor,
    n_mics: int,
    has_paths: bool,
) -> Tensor:
    power = product(heard, heard)
    floor = 1e-3 * power + 1e-7 * power.mean() + 1e-12
    level = ((power + floor) / (power + floor).mean()).log() / 4

    def relative(pairs: Tensor) -> Tensor:
        return ((product(pairs, pairs) + floor) / (power + floor)).log() / 3 + 0.7

    def share(pairs: Tensor) -> Tensor:
        return (2 * product(pairs, heard[..., : pairs.shape[-1]]) / (power + floor) - 1).clamp(
            -3, 3
        )

    estimates, total = [fixed, *others], fixed.sum(0, keepdim=True)
    maps = [level - level.mean(1, keepdim=True), level + 1, *map(share, estimates + weighted)]
    maps += map(relative, [*estimates, total - fixed, heard - total, fixed - others[1]])
    maps += [2 * turns - 1, (turns.sum(0) - turns).clamp_max(2) - 0.5]
    maps += [level.new_tensor(n_mics / 3).log(), level.new_tensor(2.0 * has_paths - 1)]
    return torch.stack(torch.broadcast_tensors(*maps), -1)
