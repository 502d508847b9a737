"""Batches of simulated mixtures, with as many microphones as talkers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..simulation.corpus import Clip, Corpus, draw_excerpts
from ..simulation.rooms import colour, diffuse_noise, draw_room, impulse_responses, norm, seeded
from ..simulation.scenes import draw_conditions, render

_SNR_DB = (15.0, 40.0)
_LEVEL_SPREAD_DB = 4.0


class Mixtures(NamedTuple):
    """``mixture`` ``(B, M, samples)`` and each talker at the first microphone, ``references``."""

    mixture: Tensor
    references: Tensor


def draw_mixtures(
    corpus: Corpus, count: int, n_src: int, n_samples: int, rng: np.random.Generator
) -> Mixtures:
    """``count`` mixtures of ``n_src`` talkers, each in a new room.

    From speech alone they are of still talkers in quiet rooms, which is what a released checkpoint
    goes on with.
    """
    scenes: list[Any] = [
        render(draw_conditions(corpus, n_src, n_src, n_samples, rng), corpus, rng)
        if corpus.noise or corpus.responses
        else _quiet_mixture(corpus.speech, n_src, n_samples, rng)
        for _ in range(count)
    ]
    return Mixtures(*(torch.stack([scene[part] for scene in scenes]) for part in (0, 1)))


def _quiet_mixture(
    clips: Sequence[Clip], n_src: int, n_samples: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    room = draw_room(n_src, rng)
    talkers = draw_excerpts(clips, n_src, n_samples, rng)
    if rng.random() < 0.15:  # In a conversation, some say little.
        talkers[0, : int(rng.uniform(0.2, 0.6) * n_samples)] *= 0.01
    # The convolution is circular, so the room already rings when the excerpt begins.
    dry = torch.fft.rfft(talkers)
    dry *= torch.stack([colour(dry.shape[-1], 4.0, rng) for _ in talkers])
    images = dry.unsqueeze(1) * torch.fft.rfft(impulse_responses(room, rng), n_samples)
    levels = torch.tensor(10 ** (rng.uniform(-1, 1, n_src) * _LEVEL_SPREAD_DB / 20)).float()
    images *= (levels / norm(images[:, 0])).view(-1, 1, 1)

    mixture = images.sum(0)
    noise = torch.randn(mixture.shape, dtype=mixture.dtype, generator=seeded(rng))
    if rng.random() < 0.5:
        hum = colour(dry.shape[-1], 6.0, rng) * torch.linspace(1, 80, dry.shape[-1]).rsqrt()
        ambience = diffuse_noise(room.mics, 1, n_samples, rng)[0] * hum
        noise = 0.2 * noise / norm(noise[0]) + ambience / norm(ambience[0])
    gain = norm(mixture[0]) / norm(noise[0]) * 10 ** (-rng.uniform(*_SNR_DB) / 20)
    signals = torch.fft.irfft(torch.cat([mixture + gain * noise, images[:, 0]]), n_samples)
    return signals[:n_src], signals[n_src:]
