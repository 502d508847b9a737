"""Talkers who sway or walk, heard through a room's responses for where they began.

Each path leaves the mouth in some direction u, so a step d shortens it by u·d. The reflections
are cut into slices of time, which are dealt out among a few such directions, and each share is fed
the speech with its own changing delay and gain. The direct sound follows the geometry exactly.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, one_hot

from .rooms import SAMPLE_RATE, SOUND_SPEED, WALL_GAP, Room, floats, log_uniform

_DIRECTIONS = 6
_SLICE_TAPS = 32
_DIRECT_TAPS = 40  # After the peak.
_OVERSAMPLING = 4
KNOT_SAMPLES = 256  # Paths are linear over so many.
_NEAREST = 0.5  # Metres from a walker to the array.


def sway(n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """A head's displacement in metres, ``(knots, 3)``: a centimetre or two, within seconds."""
    return log_uniform(rng, 0.002, 0.015) * _wander(n_samples, 3, rng) * (1, 1, 0.4)


def walk(room: Room, talker: int, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """The same for a stroll round the array, at about 0.2 to 0.8 m/s."""
    centre, start = room.mics.mean(0), room.talkers[talker]
    x, y, _ = start - centre
    pace, reach = _wander(n_samples, 2, rng).T
    radius = (np.hypot(x, y) * np.exp(0.25 * (reach - reach[0]))).clip(_NEAREST)
    speed = rng.choice([-1, 1]) * rng.uniform(0.2, 0.8) * (1 + 0.5 * pace)
    angle = np.arctan2(y, x) + (speed / radius).cumsum() * KNOT_SAMPLES / SAMPLE_RATE
    path = np.stack([radius * np.cos(angle), radius * np.sin(angle), 0 * angle], -1)
    path += centre[0], centre[1], start[2]
    return path.clip(WALL_GAP, room.size - WALL_GAP) - start + sway(n_samples, rng)


def heard_moving(
    speech: Tensor,
    responses: Tensor,
    offsets: np.ndarray,
    path: np.ndarray,
    rng: np.random.Generator,
) -> Tensor:
    """The spectra ``(M, bins)`` at the microphones, of a circular convolution.

    Args:
        speech: The dry spectrum ``(bins,)``.
        responses: ``(M, taps)``, from where the talker begins.
        offsets: That place less each microphone's, ``(M, 3)``.
        path: From :func:`sway` or :func:`walk`.
    """
    n_samples, n_taps = 2 * (len(speech) - 1), responses.shape[-1]
    fine = torch.fft.irfft(speech, _OVERSAMPLING * n_samples) * _OVERSAMPLING
    peaks = responses.abs().argmax(-1, keepdim=True)
    direct = responses * ((peaks + _DIRECT_TAPS - torch.arange(n_taps)) / 16).clamp(0, 1)
    dealt = one_hot(torch.as_tensor(rng.integers(_DIRECTIONS, size=n_taps // _SLICE_TAPS)))
    shares = interpolate(dealt.mT.to(responses)[None], n_taps, mode="linear")[0]

    directions = rng.standard_normal((len(shares), 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # A head that moves also turns, which changes what it radiates in each direction.
    turning = min(10 * path.std(0).max(), 0.3) * _wander(n_samples, len(shares) + 1, rng).T
    before = np.linalg.norm(offsets, axis=-1, keepdims=True)
    now = np.linalg.norm(offsets[:, None] + path, axis=-1).clip(0.05)
    lengths = np.vstack([now - before, -directions @ path.T])
    gains = np.vstack([before / now * np.exp(turning[0] / 2), np.exp(turning[1:])])
    fed = torch.fft.rfft(_delayed(fine, lengths * SAMPLE_RATE / SOUND_SPEED, gains))

    heard = fed[: len(direct)] * torch.fft.rfft(direct, n_samples)
    for share, source in zip(shares, fed[len(direct) :], strict=True):
        heard.addcmul_(torch.fft.rfft((responses - direct) * share, n_samples), source)
    return heard


def _wander(n_samples: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Smooth random curves ``(knots, count)`` of unit variance, mostly under half a hertz."""
    n_knots = n_samples // KNOT_SAMPLES + 2
    hz = np.fft.rfftfreq(4 * n_knots, KNOT_SAMPLES / SAMPLE_RATE)[:, None]
    white = np.fft.rfft(rng.standard_normal((4 * n_knots, count)), axis=0)
    curves = np.fft.irfft(white / (1 + (hz / 0.4) ** 2) ** 1.5, axis=0)
    return (curves / curves.std(0))[:n_knots]


def _delayed(fine: Tensor, delays: np.ndarray, gains: np.ndarray) -> Tensor:
    """``(rows, samples)`` from the oversampled speech, with ``(rows, knots)`` of each."""
    n_samples = len(fine) // _OVERSAMPLING
    knots = floats(np.stack([-_OVERSAMPLING * delays, gains]))
    shifts, scales = interpolate(knots, n_samples, mode="linear")
    whole = shifts.floor()
    index = whole.long() + _OVERSAMPLING * torch.arange(n_samples)
    # Negative indices wrap, so the signal is circular at both ends.
    index -= len(fine) * (index >= len(fine) - 1)
    return scales * torch.lerp(fine.take(index), fine.take(index + 1), shifts - whole)
