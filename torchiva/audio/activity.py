"""The activity detector: which frames rise above the noise floor.

The solver, diarisation, the gates, the last check and the stream all decide by it.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import squared_magnitude
from ..priors.banded import SPEECH_HZ
from ..priors.grid import Grid
from .framing import block_samples

_N_BANDS = 16
_TALK_PER_PAUSE = 6
_ABOVE_FLOOR = 2.0
_OF_MEAN_ENERGY = 0.25  # Louder frames are no pause, however steady the sound is.
_BAND_BINS = 16
_ECHO_DECAY = 0.6  # Nats in a block, which is 60 dB in 1.5 s.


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


def block_powers(
    audio: Tensor, sample_rate: float, band_hz: tuple[float, float], width: int | None
) -> Tensor:
    """The power of ``(channels, samples)`` in whole blocks, ``(channels, bands, blocks)``.

    Each band has ``width`` bins, or all of ``band_hz``. The result is in float64, on the host.
    """
    size = block_samples(sample_rate)
    low, high = (round(hertz * size / sample_rate) for hertz in band_hz)
    frames = pad(audio.detach(), (0, max(size - audio.shape[-1], 0))).unfold(-1, size, size)
    window = torch.hann_window(size, dtype=audio.dtype, device=audio.device)
    spectra = torch.fft.rfft(frames * window)[..., max(min(low, size // 8), 1) : high]
    power = squared_magnitude(spectra.cpu().to(torch.complex128))
    width = min(width or size, power.shape[-1])
    return power.unfold(-1, width, width).sum(-1).mT


def speech_bands(audio: Tensor | np.ndarray, sample_rate: float) -> Tensor:
    """:func:`block_powers` in bands of 250 Hz, scaled to add up to about the mean square."""
    audio, size = torch.as_tensor(audio, device="cpu"), block_samples(sample_rate)
    if not len(audio):
        audio = audio.new_zeros(1, audio.shape[1])
    return block_powers(audio, sample_rate, (120, 4200), _BAND_BINS) * (16 / 3 / size**2)


def decayed(power: Tensor) -> Tensor:
    """The most that ``power`` ``(..., blocks)`` and its echo can be, in a very reverberant room."""
    fall = _ECHO_DECAY * torch.arange(power.shape[-1], dtype=power.dtype, device=power.device)
    return ((power.log() + fall).cummax(-1).values - fall).exp()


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
