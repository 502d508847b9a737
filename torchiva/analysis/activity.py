"""Finds the frames in which nobody talks.

Such frames hold only steady noise, and every prior gives them the greatest weights. Filters
fitted to a recording that is half pauses would sort out the noise instead of the talkers.
"""

import torch
from torch import Tensor

from ..priors.banded import SPEECH_HZ
from ..priors.grid import Grid

_N_BANDS = 16
_QUIETEST_PART = 10  # A band's floor is the level that one frame in this many stays under.
_TALK_PER_PAUSE = 6
_ABOVE_FLOOR = 2.0
_OF_MEAN_ENERGY = 0.25  # Louder frames are no pause, however steady the sound is.


def without_pauses(mixture: Tensor, grid: Grid) -> Tensor:
    """``mixture`` ``(B, M, F, T)`` with digital silence, which the solver ignores, in its pauses.

    A small share of pauses stays: it does no harm, and teaches large arrays the noise.
    """
    pauses, talk = find_pauses(mixture, grid)
    many = _TALK_PER_PAUSE * pauses.sum(-1, keepdim=True) > talk.sum(-1, keepdim=True)
    return mixture * ~(pauses & many)


def find_pauses(mixture: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Masks ``(B, 1, 1, T)`` of the quiet frames near the noise floor, and of all other sound."""
    n_heard = min(round(SPEECH_HZ[1] / grid.bin_hz) + 1, grid.n_bins)
    width = max(n_heard // _N_BANDS, 1)
    heard = mixture.detach().resolve_conj()[:, :, : n_heard // width * width]
    parts = torch.view_as_real(heard.mT).unflatten(3, (-1, width))
    norms = torch.linalg.vector_norm(parts, dim=(-2, -1))
    power = grid.masked(norms.square().sum(1, keepdim=True).mT)  # (B, 1, bands, T)

    # Digital silence and padding say nothing about the floor.
    energy = power.sum(2, keepdim=True)
    sounds = energy > 0
    count = sounds.sum(-1, keepdim=True)
    mean_energy = energy.sum(-1, keepdim=True) / count.clamp_min(1)
    ranked = torch.where(sounds, power, torch.inf).sort(-1).values
    floor = ranked.gather(-1, (count // _QUIETEST_PART).expand(-1, -1, power.shape[2], -1))
    excess = (power / (floor + 1e-9 * mean_energy)).mean(2, keepdim=True)
    quiet = (excess < _ABOVE_FLOOR) & (energy < _OF_MEAN_ENERGY * mean_energy)
    return sounds & quiet, sounds & ~quiet
