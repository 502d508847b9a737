"""A scene: talkers, a room, noise and equipment put together, with each talker's image."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .corpus import Corpus, draw_excerpts, draw_responses
from .faults import with_fault
from .motion import heard_moving, sway, walk
from .noises import RECORDED, noise_field
from .rooms import (
    SAMPLE_RATE,
    Room,
    colour,
    draw_room,
    impulse_responses,
    norm,
    seeded,
    with_close_microphones,
)

Option = TypeVar("Option")
Script = list[tuple[int, float, float]]  # Talker, start and end in seconds.

_MOTIONS = {"fixed": 0.5, "sway": 0.42, "walk": 0.08}
_NOISES = {
    "diffuse": 0.38,
    "point": 0.17,
    "babble": 0.15,
    "steady": 0.12,
    "clatter": 0.11,
    "music": 0.07,
}
_SNR_DB = {(-10, -2): 0.05, (-2, 12): 0.47, (12, 25): 0.2, (25, 40): 0.19, (40, 70): 0.09}
_FAULTS = {None: 0.8, "gate": 0.04, "clipping": 0.03, "coding": 0.03, "narrowband": 0.1}
_FADE_SECONDS = 0.02


@dataclass(frozen=True)
class Conditions:
    """What a scene is like. All else is drawn at random.

    Attributes:
        layout: ``"array"``, ``"close"`` for a microphone each, ``"dry"`` for an array without a
            room, or ``"measured"`` for two channels of the corpus's responses.
        motion: ``"fixed"``, ``"sway"``, or ``"walk"``, in which the first walks and others sway.
        noises: Kinds from ``noises.NOISES``. The first is the loudest.
        spread_db: How far a talker's level may lie from the mean.
        fault: ``"gate"``, ``"clipping"``, ``"coding"`` or ``"narrowband"``.
    """

    n_talkers: int
    n_mics: int
    n_samples: int
    snr_db: float
    layout: str = "array"
    motion: str = "fixed"
    noises: tuple[str, ...] = ("steady",)
    takes_turns: bool = False
    spread_db: float = 4.0
    fault: str | None = None


class Scene(NamedTuple):
    """``mixture`` ``(M, samples)``, and each talker at the first microphone or at their own."""

    mixture: Tensor
    images: Tensor
    script: Script


def choose(probabilities: dict[Option, float], rng: np.random.Generator) -> Option:
    odds = np.array(list(probabilities.values()))
    return list(probabilities)[rng.choice(len(odds), p=odds / odds.sum())]


def draw_conditions(
    corpus: Corpus, n_talkers: int, n_mics: int, n_samples: int, rng: np.random.Generator
) -> Conditions:
    """The everyday mix at an array, as far as the corpus has the recordings for it."""
    can_measure = bool(corpus.responses) and n_mics == 2
    layout = choose({"array": 0.8, "dry": 0.06, "measured": 0.14 * can_measure}, rng)
    motion = choose(_MOTIONS | ({} if layout == "array" else {"walk": 0}), rng)
    kinds = {kind: p for kind, p in _NOISES.items() if corpus.noise or kind not in RECORDED}
    noises = tuple(choose(kinds, rng) for _ in range(1 + (rng.random() < 0.35)))
    return Conditions(
        n_talkers,
        n_mics,
        n_samples,
        rng.uniform(*choose(_SNR_DB, rng)),
        layout,
        motion,
        noises,
        spread_db=choose({4.0: 0.85, 9.0: 0.15}, rng),
        fault=choose(_FAULTS, rng),
    )


def render(
    conditions: Conditions, corpus: Corpus, rng: np.random.Generator, room: Room | None = None
) -> Scene:
    """A scene at 16 kHz. A ``room`` needs one more place than talkers, for a noise."""
    return render_with_spectra(conditions, corpus, rng, room)[0]


def render_with_spectra(
    conditions: Conditions, corpus: Corpus, rng: np.random.Generator, room: Room | None = None
) -> tuple[Scene, Tensor]:
    """Also the talkers' transforms at every microphone, before any fault, ``(N, M, bins)``.

    The convolutions are circular, so the room already rings when the scene begins.
    """
    n_talkers, n_samples = conditions.n_talkers, conditions.n_samples
    room, responses = acoustics(conditions, corpus, room, rng)
    script = _script(conditions, rng)
    dry = draw_excerpts(corpus.speech, n_talkers, n_samples, rng) * _presence(script, conditions)
    mics = list(range(n_talkers)) if conditions.layout == "close" else [0] * n_talkers

    mixture, images = torch.zeros(conditions.n_mics, n_samples // 2 + 1, dtype=torch.complex64), []
    for talker, speech in enumerate(torch.fft.rfft(dry)):
        speech = speech * colour(len(speech), 4.0, rng)
        if conditions.motion == "fixed":
            heard = speech * torch.fft.rfft(responses[talker], n_samples)
        else:
            walks = conditions.motion == "walk" and talker == 0
            path = walk(room, talker, n_samples, rng) if walks else sway(n_samples, rng)
            offsets = room.talkers[talker] - room.mics
            heard = heard_moving(speech, responses[talker], offsets, path, rng)
        share = float((dry[talker] != 0).float().mean())
        level = 10 ** (rng.uniform(-1, 1) * conditions.spread_db / 20) * share**0.5
        heard *= level / norm(heard[mics[talker]])
        mixture += heard
        images.append(heard)

    noise = torch.randn(mixture.shape, dtype=mixture.dtype, generator=seeded(rng))
    noise *= 10 ** (rng.uniform(-45, -12) / 20) / norm(noise[0])  # The microphones' own.
    for k, kind in enumerate(conditions.noises):
        field = noise_field(kind, corpus, room, responses[-1], n_samples, rng)
        noise += field * (10 ** (rng.uniform(-15, 0) * (k > 0) / 20) / norm(field[0]))
    mixture += noise * (norm(mixture[0]) / norm(noise[0]) * 10 ** (-conditions.snr_db / 20))

    spectra = torch.stack(images)
    signals = torch.fft.irfft(torch.cat([mixture, spectra[range(n_talkers), mics]]), n_samples)
    gain = 0.05 / signals[0].std()
    recorded, talkers = (gain * signals).split([len(mixture), n_talkers])
    if conditions.fault is not None:
        recorded, talkers = with_fault(conditions.fault, recorded, talkers, mics, rng)
    return Scene(recorded, talkers, script), gain * spectra


def acoustics(
    conditions: Conditions, corpus: Corpus, room: Room | None, rng: np.random.Generator
) -> tuple[Room, Tensor]:
    """The room, and the responses ``(talkers + 1, M, taps)`` from its places."""
    count = conditions.n_talkers + 1
    room = room or draw_room(count, rng, conditions.n_mics, nearest=0.45)
    if conditions.layout == "measured":
        return room, draw_responses(corpus.responses, count, rng)
    if conditions.layout == "close":
        room = with_close_microphones(room, conditions.n_mics, rng)
    elif conditions.layout == "dry":
        room = replace(room, directivity=1000.0)
    return room, impulse_responses(room, rng)


def _script(conditions: Conditions, rng: np.random.Generator) -> Script:
    seconds, n_talkers = conditions.n_samples / SAMPLE_RATE, conditions.n_talkers
    if not conditions.takes_turns:
        late = rng.uniform(0.2, 0.6) * seconds * (rng.random() < 0.15)  # Some say little.
        return [(talker, late * (talker == 0), seconds) for talker in range(n_talkers)]
    script: Script = []
    start, longest = rng.uniform(0, 0.7), min(6, seconds / (n_talkers + 1))
    while start < seconds - 1:
        end = min(start + rng.uniform(0.3, 1) * longest, seconds - 0.3)
        script.append((len(script) % n_talkers, start, end))
        overlap = (
            min(rng.uniform(-0.8, 1.8), (end - start) / 2)
            if n_talkers > 1
            else -rng.uniform(0.3, 1.5)
        )
        start = end - overlap
    return script


def _presence(script: Script, conditions: Conditions) -> Tensor:
    time = torch.arange(conditions.n_samples) / SAMPLE_RATE
    presence = torch.zeros(conditions.n_talkers, len(time))
    for talker, start, end in script:
        presence[talker] += (torch.minimum(time - start, end - time) / _FADE_SECONDS).clamp(0, 1)
    return presence.clamp_max(1)
