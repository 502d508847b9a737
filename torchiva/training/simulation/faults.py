"""What equipment does to a recording: gates, automatic gain, clipping, coding, a narrow band."""

import io

import numpy as np
import soundfile
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, max_pool1d

from .rooms import SAMPLE_RATE, floats

_GATE_BLOCK = 160


def with_fault(
    fault: str, mixture: Tensor, images: Tensor, mics: list[int], rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """``mixture`` ``(M, samples)`` as recorded, and the talkers' ``images`` at their ``mics``.

    What a gain or a filter does is in the images too. Distortion is not in them.
    """
    if fault in ("gate", "gain"):
        gains = _gate(mixture, rng) if fault == "gate" else _automatic_gain(mixture, rng)
        return mixture * gains, images * gains[mics]
    if fault == "narrowband":
        hz = torch.fft.rfftfreq(mixture.shape[-1], 1 / SAMPLE_RATE)
        passed = ((rng.choice([3500, 4000, 4000, 4000, 5500, 7000]) - hz) / 200).clamp(0, 1)
        mixture, images = (torch.fft.irfft(torch.fft.rfft(x) * passed) for x in (mixture, images))
        return mixture, images
    peak = float(mixture.abs().max())
    if fault == "clipping":
        limit = peak * rng.uniform(0.25, 0.7)
        return mixture.clamp(-limit, limit), images
    return _coded(mixture / (2 * peak), rng) * (2 * peak), images


def _gate(mixture: Tensor, rng: np.random.Generator) -> Tensor:
    """Each channel's gain: it closes in its quietest stretches, after a hold."""
    power = avg_pool1d(mixture.square(), _GATE_BLOCK)
    is_loud = power > power.quantile(rng.uniform(0.3, 0.6), dim=-1, keepdim=True)
    is_open = max_pool1d(is_loud.float(), 15, 1, 7).roll(5, -1)
    gains = is_open.clamp_min(float(rng.choice([0, 0.03, 0.2])))
    return interpolate(gains[None], mixture.shape[-1], mode="linear")[0]


def _automatic_gain(mixture: Tensor, rng: np.random.Generator) -> Tensor:
    """Each channel's gain: it falls at once when that gets loud, and creeps up again."""
    levels = 10 * (avg_pool1d(mixture.square(), _GATE_BLOCK) + 1e-12).log10()
    fall = torch.arange(levels.shape[1]) * (rng.uniform(4, 30) * _GATE_BLOCK / SAMPLE_RATE)
    held = avg_pool1d((levels + fall).cummax(1).values - fall, 5, 1, 2, count_include_pad=False)
    gains_db = (held.quantile(0.9, dim=1, keepdim=True) - held).clamp_max(rng.uniform(12, 24))
    return interpolate(10 ** (gains_db[None] / 20), mixture.shape[-1], mode="linear")[0]


def _coded(mixture: Tensor, rng: np.random.Generator) -> Tensor:
    """Through Vorbis or Opus, at a middling to low bit rate."""
    file, codec = io.BytesIO(), str(rng.choice(["VORBIS", "OPUS"]))
    level = rng.uniform(0.6, 0.92)
    with soundfile.SoundFile(
        file, "w", SAMPLE_RATE, len(mixture), codec, format="OGG", compression_level=level
    ) as sink:
        # The Vorbis encoder overflows on long blocks.
        for block in mixture.cpu().mT.split(SAMPLE_RATE):
            sink.write(block.numpy())
    file.seek(0)
    return floats(soundfile.read(file, dtype="float32")[0].T.copy())
