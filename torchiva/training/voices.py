"""The voice model's batches and loss."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

from ..linalg import squared_magnitude
from ..recording.talkers.voices import VoiceNetwork, spectra_of
from .simulation.corpus import Corpus, draw_excerpts
from .simulation.rooms import SAMPLE_RATE, colour, draw_room, impulse_responses, seeded
from .simulation.scenes import choose

_EXCERPT = 9 * SAMPLE_RATE
_SAMPLES = {16000: 0.3, 24576: 0.4, 36864: 0.3}
_N_ROOMS, _TAPS = 3, 8192
_SCALE, _MARGIN = 16.0, 0.1


class Material(NamedTuple):
    """Voices and noises ``(count, samples)``, and impulse responses ``(count, taps)``."""

    voices: Tensor
    noises: Tensor
    responses: Tensor


def draw_material(corpus: Corpus, n_voices: int, rng: np.random.Generator) -> Material:
    # Fewer than all, so that the last are found quickly.
    n_voices, parts = min(n_voices, -(-len(corpus.speech) // 2)), []
    for share in np.array_split(rng.permutation(len(corpus.speech)), -(-n_voices // 16)):
        clips = [corpus.speech[index] for index in share]
        parts.append(draw_excerpts(clips, min(16, -(-len(clips) // 2)), _EXCERPT, rng))
    noises = [torch.randn(1, _EXCERPT, generator=seeded(rng))]
    noises += [draw_excerpts(corpus.noise, 1, _EXCERPT, rng) for _ in range(3 * bool(corpus.noise))]
    rooms = (draw_room(4, rng, 1, nearest=0.2) for _ in range(_N_ROOMS))
    responses = torch.cat([impulse_responses(room, rng)[:, 0, :_TAPS] for room in rooms])
    return Material(torch.cat(parts), torch.cat(noises), responses)


def views_of(material: Material, n_voices: int, rng: np.random.Generator) -> Tensor:
    """Two samples of each voice, as a spatial mask leaves them, ``(2, voices, frames, bins)``.

    They have other words, rooms and colours, so that only the voice joins them.
    """
    size, chosen = choose(_SAMPLES, rng), rng.permutation(len(material.voices))[:n_voices]

    def crop(signal: Tensor) -> Tensor:
        return signal[(start := int(rng.integers(len(signal) - size))) : start + size]

    dry = torch.stack([crop(material.voices[k].chunk(2)[half]) for half in (0, 1) for k in chosen])
    rooms = torch.fft.rfft(material.responses, size)
    wet = torch.fft.rfft(dry) * rooms[rng.integers(len(rooms), size=len(dry))]
    noises = [crop(material.noises[k]) for k in rng.integers(len(material.noises), size=16)]
    speech, noise = (_coloured(x, rng) for x in (torch.fft.irfft(wet), torch.stack(noises)))

    def draw(low: float, high: float) -> Tensor:
        return torch.tensor(rng.uniform(low, high, (len(dry), 1, 1))).float()

    rest = noise[rng.integers(len(noise), size=len(dry))] * 10 ** (draw(-40, -3) / 20)
    rest += speech.roll(1, 0) * (10 ** (draw(-15, 0) / 20) * (draw(0, 1) < 0.4))
    ratio = ((squared_magnitude(speech) + 1e-9) / (squared_magnitude(rest) + 1e-9)).log()
    doubt = torch.randn(len(dry), ratio.shape[1], ratio.shape[2] // 3, generator=seeded(rng))
    doubt = interpolate(doubt, ratio.shape[2], mode="linear") * draw(0, 2)
    mask = (ratio.clamp(-6, 6) * draw(0.1, 0.7) + doubt + draw(0, 2)).sigmoid()
    return (squared_magnitude(speech + rest) * mask.square()).unflatten(0, (2, -1))


def _coloured(waveforms: Tensor, rng: np.random.Generator) -> Tensor:
    spectra = spectra_of(waveforms)
    colours = torch.stack([colour(spectra.shape[-1], 3.0, rng) for _ in spectra]).unsqueeze(1)
    levels = (squared_magnitude(spectra).mean(1, True) * colours.square()).mean(2, True) + 1e-6
    return spectra * (colours * levels.rsqrt())


class VoiceObjective(nn.Module):
    """Each sample must pick its partner from the batch, by a margin (Chung et al., 2020)."""

    def __init__(self, network: VoiceNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, views: Tensor) -> Tensor:
        vectors = self.network(views.flatten(0, 1))
        same = torch.eye(len(vectors), device=vectors.device)
        partners = same.roll(views.shape[1], 0)
        with torch.autocast(vectors.device.type, enabled=False):
            logits = _SCALE * (vectors @ vectors.T - _MARGIN * partners - 10 * same)
            return cross_entropy(logits, partners)


def equal_error_rate(same: Tensor, other: Tensor) -> float:
    """Where as many scores of the ``same`` voice are refused as ``other`` scores are accepted."""
    accepted = (other > same.sort().values.unsqueeze(-1)).float().mean(1)
    return float(accepted.maximum(torch.arange(len(same), device=same.device) / len(same)).min())
