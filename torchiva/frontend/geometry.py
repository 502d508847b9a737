"""From directions to steering vectors and back, for distant sources and a known array."""

import math
from typing import Any

import torch
from torch import Tensor

from ..base.checks import check_count, check_positive, check_rate
from ..base.limits import MOST_FRAME
from ..iva.solution import Solution, workings_of
from ..linalg import matmul, squared_magnitude
from ..linalg.basics import TINY
from .separation import Separation

SPEED_OF_SOUND = 343.0
_BAND_HZ = (200.0, 4000.0)  # Directions are judged in this band.
_N_AZIMUTHS = 360  # Whole degrees are enough, since the peak is interpolated.


def steering_vectors(
    positions: Any,
    azimuth: Any,
    n_fft: int,
    sample_rate: float,
    *,
    elevation: Any = 0.0,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Tensor:
    """Plane waves' steering vectors ``(..., sources, freq, mics)``, for a layer's ``init``.

    The entry for microphone m is ``exp(2πi f uᵀ(pₘ - p₀) / c)``, with u the unit vector that
    points at the source.

    Args:
        positions: The microphones in metres, ``(..., mics, 2 or 3)``.
        azimuth: In radians from the x axis towards the y axis, ``(..., sources)``.
        n_fft: The frame of the spectra, in samples.
        sample_rate: In hertz.
        elevation: In radians above the xy plane. It broadcasts against ``azimuth``.
        speed_of_sound: In metres a second.

    Example:
        >>> steering_vectors([[0, 0], [0.1, 0], [0, 0.1]], [0.5, 2.0], 512, 16000).shape
        torch.Size([2, 257, 3])
    """
    check_count("n_fft", n_fft, least=2, most=MOST_FRAME)
    check_rate(sample_rate, least=0)
    check_positive("speed_of_sound", speed_of_sound)
    like = next((x for x in (azimuth, positions) if isinstance(x, Tensor)), torch.empty(0))
    positions = _as_positions(positions, like)
    azimuth, elevation = (torch.as_tensor(x).to(positions) for x in (azimuth, elevation))
    hertz = torch.arange(n_fft // 2 + 1).to(positions) * (sample_rate / n_fft)
    return _plane_waves(positions, torch.atleast_1d(azimuth), elevation, hertz / speed_of_sound)


def directions_of_arrival(
    solution: Solution | Separation,
    positions: Any,
    sample_rate: float,
    *,
    elevation: float = 0.0,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Tensor:
    """Each source's azimuth in radians from -π to π, ``(..., sources)``.

    It is the peak of the steered response power with the phase transform (SRP-PHAT, DiBiase) of
    the source's column of the mixing matrices, from 200 Hz to 4 kHz. Microphones on one line
    cannot tell its two sides apart: they give the side to the left, seen from the first
    microphone towards the last.

    Args:
        solution: From :meth:`IVA.solve` or a :class:`Separation`, with an even ``n_fft``.
        positions: As for :func:`steering_vectors`, like the other arguments.
        elevation: That of the sources, which is not searched for.
    """
    solution = solution.solution if isinstance(solution, Separation) else solution
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must come from IVA.solve, not {type(solution).__name__}.")
    check_rate(sample_rate, least=0)
    check_positive("speed_of_sound", speed_of_sound)
    mixing = workings_of(solution).mixing
    n_bins, n_mics, _ = mixing.shape[-3:]
    positions = _as_positions(positions, mixing.real)
    if positions.shape[-2] != n_mics:
        raise ValueError(
            f"positions holds {positions.shape[-2]} microphones, and the solution has {n_mics}."
        )
    bin_hz = sample_rate / max(2 * (n_bins - 1), 1)
    first, last = (min(round(edge / bin_hz), n_bins - 1) for edge in _BAND_HZ)
    columns = mixing[..., first : last + 1, :, :]
    phases = columns * (squared_magnitude(columns) + TINY).rsqrt()
    per_metre = torch.arange(first, last + 1).to(positions) * (bin_hz / speed_of_sound)
    step = 2 * math.pi / _N_AZIMUTHS
    azimuths = torch.arange(_N_AZIMUTHS).to(positions) * step
    waves = _plane_waves(positions, azimuths, azimuths.new_tensor(elevation), per_metre)
    power = squared_magnitude(matmul(waves.transpose(-2, -3).conj(), phases)).sum(-3).mT

    # A line's two mirrored peaks differ by rounding alone, so a slight preference settles it.
    axis = (positions[..., -1:, :2] - positions[..., :1, :2]).detach()
    is_left = axis[..., :1] * azimuths.sin() >= axis[..., 1:] * azimuths.cos()
    peak = (power.detach() * (1 + 1e-3 * is_left * _is_line(positions))).argmax(-1, keepdim=True)
    # The vertex of the parabola through the peak and its neighbours, which also has a gradient.
    before, at, after = (power.gather(-1, (peak + k) % _N_AZIMUTHS) for k in (-1, 0, 1))
    offset = ((after - before) / (2 * (2 * at - before - after)).clamp_min(TINY)).clamp(-1, 1)
    return ((peak + offset).squeeze(-1) * step + math.pi) % (2 * math.pi) - math.pi


def _is_line(positions: Tensor) -> Tensor:
    """Whether the microphones lie on one line when seen from above, ``(..., 1, 1)``."""
    x, y = (positions - positions[..., :1, :]).detach()[..., :2].split(1, -1)
    xx, yy, xy = ((a * b).sum(-2, keepdim=True) for a, b in ((x, x), (y, y), (x, y)))
    return xx * yy - xy * xy <= 1e-4 * (xx + yy) ** 2


def _as_positions(positions: Any, like: Tensor) -> Tensor:
    dtype = torch.promote_types(like.dtype, torch.float32)
    positions = torch.as_tensor(positions, dtype=dtype, device=like.device)
    if positions.ndim < 2 or positions.shape[-1] not in (2, 3):
        raise ValueError(
            f"positions must be (..., mics, 2 or 3) in metres, not {tuple(positions.shape)}. "
            "Transpose an array that has the coordinates first."
        )
    return positions


def _plane_waves(
    positions: Tensor, azimuth: Tensor, elevation: Tensor, per_metre: Tensor
) -> Tensor:
    """``(..., directions, freq, mics)`` for waves with ``per_metre`` ``(freq,)`` cycles a metre."""
    azimuth, elevation = torch.broadcast_tensors(azimuth, elevation)
    parts = azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()
    towards = torch.stack(parts[: positions.shape[-1]], -1)
    lead = matmul(towards, (positions - positions[..., :1, :]).mT)
    angles = 2 * math.pi * per_metre.unsqueeze(-1) * lead.unsqueeze(-2)
    return torch.complex(angles.cos(), angles.sin())
