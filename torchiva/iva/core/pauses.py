"""Which frames rise above the noise floor, and which are pauses to leave out of a fit."""

import torch
from torch import Tensor

from ...priors.banded import SPEECH_HZ
from ...priors.grid import Grid

_N_BANDS = 16
_TALK_PER_PAUSE = 6
_ABOVE_FLOOR = 2.0
_OF_MEAN_ENERGY = 0.25  # Louder frames are no pause, however steady the sound is.


def noise_floor(power: Tensor, percentile: int = 10, valid: Tensor | None = None) -> Tensor:
    """The level ``(..., 1)`` that ``percentile`` % of the frames of ``power`` stay under.

    Args:
        power: ``(..., frames)``.
        percentile: Below 100. Zero gives the minimum.
        valid: The frames that count, broadcast against ``power``. With it, the floor is one of
            their levels, and infinite if there is none; without, it is interpolated.
    """
    if valid is None:
        return power.quantile(percentile / 100, dim=-1, keepdim=True)
    needed = power.shape[-1] * percentile // 100 + 1
    ranked = torch.where(valid, power, torch.inf).topk(needed, largest=False).values
    rank = valid.sum(-1, keepdim=True) * percentile // 100
    return ranked.gather(-1, rank.expand(*power.shape[:-1], 1))


def detect_activity(
    power: Tensor,
    margin: float,
    *,
    percentile: int = 10,
    valid: Tensor | None = None,
    offset: Tensor | float = 0.0,
    relative: bool = False,
) -> tuple[Tensor, Tensor]:
    """The frames in which ``power`` ``(..., bands, frames)`` is on average well over its floor.

    Args:
        margin: The least mean over bands of the power divided by the floor.
        percentile: With ``valid``, as for :func:`noise_floor`.
        offset: Added to the floor, so that digital silence sets none.
        relative: Take ``margin`` as a multiple of what the quiet frames reach. Narrow bands need
            this, because in them steady noise is itself far above its floor.

    Returns:
        The mask ``(..., 1, frames)``, and the floor ``(..., bands, 1)``.
    """
    floor = noise_floor(power, percentile, valid) + offset
    excess = (power / floor).mean(-2, keepdim=True)
    return excess > margin * (noise_floor(excess, percentile, valid) if relative else 1), floor


def frames_to_fit(mixture: Tensor, grid: Grid) -> Tensor:
    """The mask ``(B, 1, 1, T)`` of the frames of ``(B, M, F, T)`` that are no padding and no pause.

    Every prior gives steady noise the greatest weights, so filters fitted to many pauses would
    separate the noise. A small share stays: it does no harm, and lets large arrays model the noise.
    """
    pauses, talk = find_pauses(mixture, grid)
    many = _TALK_PER_PAUSE * pauses.sum(-1, keepdim=True) > talk.sum(-1, keepdim=True)
    return grid.masked(~(pauses & many)).bool()


def find_pauses(mixture: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """:func:`classify_frames` for a mixture ``(B, M, F, T)``."""
    return classify_frames(band_powers(mixture, grid), grid)


def band_layout(grid: Grid) -> tuple[int, int]:
    """The width in bins and the number of the equal bands that cover speech, from bin 0 up."""
    n_bins = min(round(SPEECH_HZ[1] / grid.bin_hz) + 1, grid.n_bins)
    width = max(n_bins // _N_BANDS, 1)
    return width, n_bins // width


def band_powers(mixture: Tensor, grid: Grid) -> Tensor:
    """``|mixture|²`` ``(B, M, F, T)`` summed over microphones and bands, ``(B, 1, bands, T)``."""
    width, count = band_layout(grid)
    covered = mixture.detach().resolve_conj()[:, :, : count * width]
    parts = torch.view_as_real(covered.mT).unflatten(3, (-1, width))
    return torch.linalg.vector_norm(parts, dim=(-2, -1)).square().sum(1, keepdim=True).mT


def classify_frames(power: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Masks ``(B, 1, 1, T)`` of the quiet frames near the noise floor, and of all other sound.

    ``power`` is ``(B, 1, bands, T)``, at any scale. Its padded frames may hold anything.
    """
    power = grid.masked(power)
    energy = power.sum(2, keepdim=True)
    sounds = energy > 0  # Digital silence and padding carry no information about the floor.
    mean_energy = energy.sum(-1, keepdim=True) / sounds.sum(-1, keepdim=True).clamp_min(1)
    active, _ = detect_activity(power, _ABOVE_FLOOR, valid=sounds, offset=1e-9 * mean_energy)
    quiet = ~active & (energy < _OF_MEAN_ENERGY * mean_energy)
    return sounds & quiet, sounds & ~quiet
