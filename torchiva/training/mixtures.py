"""Batches of mixtures, made on the fly from clean speech and simulated rooms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .rooms import SAMPLE_RATE, diffuse_noise, draw_room, impulse_responses, seeded
from .speech import Clip, draw_talkers

_SNR_DB = (15.0, 40.0)
_LEVEL_SPREAD_DB = 4.0


class Mixtures(NamedTuple):
    """``mixture`` ``(B, M, samples)`` and each talker at the first microphone, ``references``."""

    mixture: Tensor
    references: Tensor


def draw_mixtures(
    clips: Sequence[Clip], count: int, n_src: int, n_samples: int, rng: np.random.Generator
) -> Mixtures:
    """``count`` mixtures of ``n_src`` talkers at as many microphones, each in a new room."""
    scenes = [_draw_mixture(clips, n_src, n_samples, rng) for _ in range(count)]
    return Mixtures(*(torch.stack(part) for part in zip(*scenes, strict=True)))


def _draw_mixture(
    clips: Sequence[Clip], n_src: int, n_samples: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    room = draw_room(n_src, rng)
    talkers = draw_talkers(clips, n_src, n_samples, rng)
    if rng.random() < 0.15:  # In a conversation, some say little.
        talkers[0, : int(rng.uniform(0.2, 0.6) * n_samples)] *= 0.01
    # The convolution is circular, so the room already rings when the excerpt begins.
    dry = torch.fft.rfft(talkers)
    dry *= torch.stack([_colour(dry.shape[-1], 4.0, rng) for _ in talkers])
    images = dry.unsqueeze(1) * torch.fft.rfft(impulse_responses(room, rng), n_samples)
    levels = torch.tensor(10 ** (rng.uniform(-1, 1, n_src) * _LEVEL_SPREAD_DB / 20)).float()
    images *= (levels / _norm(images[:, 0])).view(-1, 1, 1)

    mixture = images.sum(0)
    noise = torch.randn(mixture.shape, dtype=mixture.dtype, generator=seeded(rng))
    if rng.random() < 0.5:
        hum = _colour(dry.shape[-1], 6.0, rng) * torch.linspace(1, 80, dry.shape[-1]).rsqrt()
        ambience = diffuse_noise(room.mics, 1, n_samples, rng)[0] * hum
        noise = 0.2 * noise / _norm(noise[0]) + ambience / _norm(ambience[0])
    gain = _norm(mixture[0]) / _norm(noise[0]) * 10 ** (-rng.uniform(*_SNR_DB) / 20)
    signals = torch.fft.irfft(torch.cat([mixture + gain * noise, images[:, 0]]), n_samples)
    return signals[:n_src], signals[n_src:]


def _colour(n_bins: int, spread_db: float, rng: np.random.Generator) -> Tensor:
    """A random smooth frequency response ``(bins,)``."""
    knots = np.geomspace(60, SAMPLE_RATE / 2, 8)
    gains = 10 ** (rng.normal(0, spread_db, len(knots)) / 20)
    return torch.tensor(np.interp(np.linspace(0, SAMPLE_RATE / 2, n_bins), knots, gains)).float()


def _norm(spectra: Tensor) -> Tensor:
    return torch.view_as_real(spectra).flatten(-2).norm(dim=-1)
