"""The voice model's batches and loss."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, interpolate

from ...linalg import squared_magnitude
from ...training.simulation.corpus import Corpus, draw_excerpts
from ...training.simulation.rooms import SAMPLE_RATE, colour, draw_room, impulse_responses, seeded
from ...training.simulation.scenes import choose
from ...training.task import Task
from ..talkers.voices import VOICE_FILE, spectra_of

_EXCERPT = 9 * SAMPLE_RATE
_SAMPLES = {16000: 0.3, 24576: 0.4, 36864: 0.3}
_N_ROOMS, _TAPS = 3, 8192
_SCALE, _MARGIN = 16.0, 0.1
_VOICES_PER_TALKER = 8
_VOICES_PER_DRAW = 16
_FEWEST_TO_SPLIT = 60


class Material(NamedTuple):
    """Voices and noises ``(count, samples)``, and impulse responses ``(count, taps)``."""

    voices: Tensor
    noises: Tensor
    responses: Tensor


def draw_material(corpus: Corpus, n_voices: int, rng: np.random.Generator) -> Material:
    # Fewer than all, so that the last are found quickly.
    n_voices = min(n_voices, math.ceil(len(corpus.speech) / 2))
    n_draws, parts = math.ceil(n_voices / _VOICES_PER_DRAW), []
    for share in np.array_split(rng.permutation(len(corpus.speech)), n_draws):
        clips = [corpus.speech[index] for index in share]
        count = min(_VOICES_PER_DRAW, math.ceil(len(clips) / 2))
        parts.append(draw_excerpts(clips, count, _EXCERPT, rng))
    noises = [torch.randn(1, _EXCERPT, generator=seeded(rng))]
    if corpus.noise:
        noises += [draw_excerpts(corpus.noise, 1, _EXCERPT, rng) for _ in range(3)]
    rooms = (draw_room(4, rng, 1, nearest=0.2) for _ in range(_N_ROOMS))
    responses = torch.cat([impulse_responses(room, rng)[:, 0, :_TAPS] for room in rooms])
    return Material(torch.cat(parts), torch.cat(noises), responses)


def views_of(material: Material, n_voices: int, rng: np.random.Generator) -> Tensor:
    """Two samples of each voice, as a spatial mask leaves them, ``(2, voices, frames, bins)``.

    They have other words, rooms and colours, so that only the voice joins them.
    """
    size, chosen = choose(_SAMPLES, rng), rng.permutation(len(material.voices))[:n_voices]

    def crop(signal: Tensor) -> Tensor:
        start = int(rng.integers(len(signal) - size))
        return signal[start : start + size]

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


def split_voices(corpus: Corpus) -> tuple[Corpus, Corpus]:
    """For the voice model, and for the linker, which must learn how it does on strangers."""
    if len(corpus.speech) < _FEWEST_TO_SPLIT:
        return corpus, corpus
    known = [clip for k, clip in enumerate(corpus.speech) if k % 6]
    return corpus._replace(speech=known), corpus._replace(speech=corpus.speech[::6])


class VoiceTask(Task):
    """A round reads new voices, and each of its steps hears half of them in other rooms."""

    file = VOICE_FILE
    rounds_behind = rounds_ahead = 0

    def draw(self, corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> list[Material]:
        return [draw_material(corpus, n_scenes, rng)]

    def draw_round(self, rng: np.random.Generator) -> list[Material]:
        known, _ = split_voices(self.corpus)
        return self.draw(known, 2 * _VOICES_PER_TALKER * self.settings.talkers_per_step, rng)

    def batch(self, pool: list[Material], rng: np.random.Generator) -> Tensor:
        return views_of(pool[0], _VOICES_PER_TALKER * self.settings.talkers_per_step, rng)

    def loss(self, batch: Tensor) -> Tensor:
        """Each sample must pick its partner from the batch, by a margin (Chung et al., 2020)."""
        vectors = self.model(batch.flatten(0, 1))
        same = torch.eye(len(vectors), device=vectors.device)
        partners = same.roll(batch.shape[1], 0)
        with torch.autocast(vectors.device.type, enabled=False):
            logits = _SCALE * (vectors @ vectors.T - _MARGIN * partners - 10 * same)
            return cross_entropy(logits, partners)

    def report(self) -> str:
        rng, same, other = np.random.default_rng(0), [], []
        for _ in range(self.validation_scenes):
            material = draw_material(self.held_out, _VOICES_PER_DRAW, rng)
            views = views_of(material, _VOICES_PER_DRAW, rng)
            first, second = map(self.model, views.to(self.device))
            cosines = first @ second.T
            same.append(cosines.diagonal())
            other.append(cosines[~torch.eye(len(cosines), dtype=torch.bool)])
        rate = equal_error_rate(torch.cat(same), torch.cat(other))
        return f"validation equal error rate {100 * rate:.1f} %"


def equal_error_rate(same: Tensor, other: Tensor) -> float:
    """Where as many scores of the ``same`` voice are refused as ``other`` scores are accepted."""
    accepted = (other > same.sort().values.unsqueeze(-1)).float().mean(1)
    return float(accepted.maximum(torch.arange(len(same), device=same.device) / len(same)).min())
