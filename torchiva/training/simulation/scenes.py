"""A scene: talkers, a room, noise and equipment put together, with each talker's image."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .corpus import Corpus, draw_excerpts, draw_responses
from .faults import with_fault
from .motion import heard_moving, sway, walk
from .noises import RECORDED, noise_mix, self_noise
from .packages import audio_functions
from .rooms import (
    SAMPLE_RATE,
    Room,
    colour,
    draw_room,
    floats,
    impulse_responses,
    with_close_microphones,
)
from .vocal import vocalised

Option = TypeVar("Option")
Script = list[tuple[int, float, float]]  # Talker, start and end in seconds.

_MOTIONS = {"fixed": 0.5, "sway": 0.42, "walk": 0.08}
_NOISES = {
    "diffuse": 0.38,
    "point": 0.17,
    "babble": 0.15,
    "steady": 0.12,
    "clatter": 0.11,
    "music": 0.1,
    "applause": 0.02,
    "wind": 0.02,
    "thumps": 0.02,
}
_SNR_DB = {(-10, -2): 0.05, (-2, 12): 0.47, (12, 25): 0.2, (25, 40): 0.19, (40, 70): 0.09}
_FAULTS = {None: 0.8, "gate": 0.04, "clipping": 0.03, "coding": 0.03, "narrowband": 0.1}
_LOUDER_DB = {"whisper": (-18, -3), "shout": (3, 12)}  # Than the same talker's speech.
_FADE_SECONDS = 0.02


@dataclass(frozen=True)
class Conditions:
    """What a scene is like. All else is drawn at random.

    Attributes:
        layout: ``"array"``, ``"close"`` for a microphone each, ``"dry"`` for an array without a
            room, or ``"measured"`` for the corpus's responses.
        motion: ``"fixed"``, ``"sway"``, or ``"walk"``, in which the first walks and others sway.
        noises: Kinds from ``noises.NOISES``. The first is the loudest.
        spread_db: How far a talker's level may lie from the mean.
        fault: ``"gate"``, ``"clipping"``, ``"coding"`` or ``"narrowband"``.
        manners: What the first talkers do for a part of the time: one of ``vocal.MANNERS``, single
            ``"words"``, or any ``"noise"`` of the corpus.
        brightness: Up to how many decibels an octave a voice's treble is raised.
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
    manners: tuple[str, ...] = ()
    brightness: float = 0.0

    @property
    def reference_mics(self) -> list[int]:
        """Each talker's: their own, or else the first."""
        is_own = self.layout in ("close", "bleed")
        return [talker % self.n_mics if is_own else 0 for talker in range(self.n_talkers)]


class Scene(NamedTuple):
    """``mixture`` ``(M, samples)``, and each talker at their reference microphone."""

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
    can_measure = min((clip.n_channels for clip in corpus.responses), default=0) >= n_mics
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
    mixture, images, script = render_images(conditions, corpus, rng, room)
    return Scene(mixture, images[range(conditions.n_talkers), conditions.reference_mics], script)


def render_images(
    conditions: Conditions, corpus: Corpus, rng: np.random.Generator, room: Room | None = None
) -> Scene:
    """The same with each talker at every microphone, ``(N, M, samples)``.

    The convolutions are circular, so the room already rings when the scene begins.
    """
    n_talkers, n_mics, n_samples = conditions.n_talkers, conditions.n_mics, conditions.n_samples
    room, responses = acoustics(conditions, corpus, room, rng)
    script = _script(conditions, rng)
    dry = _voices(conditions, corpus, rng) * _presence(script, conditions)

    images = torch.empty(n_talkers, n_mics, n_samples)
    for talker, mic in enumerate(conditions.reference_mics):
        heard = _heard(dry[talker], talker, conditions.motion, room, responses[talker], rng)
        share = (dry[talker] != 0).float().mean()
        level = 10 ** (rng.uniform(-1, 1) * conditions.spread_db / 20) * share.sqrt()
        # In a short scene, somebody may not get a turn.
        images[talker] = heard * (level / heard[mic].norm().clamp_min(1e-9))

    noise = self_noise(n_mics, n_samples, rng)
    noise += noise_mix(conditions.noises, corpus, room, responses[-1], n_samples, rng)
    mixture = _with_noise(images.sum(0), noise, conditions.snr_db)
    gain = 0.05 / mixture[0].std()
    mixture, rows = gain * mixture, gain * images.flatten(0, 1)
    if conditions.fault is not None:
        mics = list(range(n_mics)) * n_talkers
        mixture, rows = with_fault(conditions.fault, mixture, rows, mics, rng)
    return Scene(mixture, rows.unflatten(0, (n_talkers, n_mics)), script)


def _voices(conditions: Conditions, corpus: Corpus, rng: np.random.Generator) -> Tensor:
    """``(talkers, samples)``, as if they all talked throughout."""
    voices = draw_excerpts(corpus.speech, conditions.n_talkers, conditions.n_samples, rng)
    seconds = conditions.n_samples / SAMPLE_RATE
    for voice, manner in zip(voices, conditions.manners, strict=False):
        if manner == "words":
            starts = rng.uniform(0, seconds, round(seconds / 2))
            words = [(0, start, start + rng.uniform(0.15, 0.5)) for start in starts]
            other = voice * _presence(words, conditions)[0]
        elif manner == "noise":
            other = draw_excerpts(corpus.noise, 1, len(voice), rng)[0]
        else:
            other = vocalised(manner, voice, rng)
        other *= 10 ** (rng.uniform(*_LOUDER_DB.get(manner, (-4, 6))) / 20)
        length = rng.uniform(0.2, 0.5 if manner == "noise" else 1) * seconds
        start = rng.uniform(0, seconds - length)
        voice.lerp_(other, _presence([(0, start, start + length)], conditions)[0])
    if conditions.brightness:
        octaves = (1 + torch.fft.rfftfreq(conditions.n_samples, 1 / SAMPLE_RATE) / 500).log2()
        slopes = floats(rng.uniform(0, conditions.brightness, (len(voices), 1)))
        spectra = torch.fft.rfft(voices) * 10 ** (slopes * octaves / 20)
        voices = torch.fft.irfft(spectra, conditions.n_samples)
    return voices


def _heard(
    dry: Tensor, talker: int, motion: str, room: Room, responses: Tensor, rng: np.random.Generator
) -> Tensor:
    """One talker at the microphones, ``(M, samples)``."""
    speech = torch.fft.rfft(dry) * colour(len(dry) // 2 + 1, 4.0, rng)
    if motion == "fixed":
        return _convolved(torch.fft.irfft(speech), responses)
    walks = motion == "walk" and talker == 0
    path = walk(room, talker, len(dry), rng) if walks else sway(len(dry), rng)
    offsets = room.talkers[talker] - room.mics
    return torch.fft.irfft(heard_moving(speech, responses, offsets, path, rng))


def _convolved(signal: Tensor, responses: Tensor) -> Tensor:
    """What rings on past the end is heard at the start."""
    taps = pad(responses[:, : len(signal)], (0, 1))  # One more, for a transform of a quick size.
    whole = audio_functions().fftconvolve(signal[None], taps)
    heard, overhang = whole.tensor_split([len(signal)], -1)
    heard[:, : overhang.shape[1]] += overhang
    return heard


def _with_noise(speech: Tensor, noise: Tensor, snr_db: float) -> Tensor:
    """Both are ``(M, samples)``, and the ratio holds at the first microphone.

    The microphones go end to end, so that the noise gets one gain and keeps its direction.
    """
    snr, measured = torch.tensor(float(snr_db)), torch.tensor(speech.shape[1])
    noisy = audio_functions().add_noise(speech.flatten(), noise.flatten(), snr, lengths=measured)
    return noisy.view_as(speech)


def acoustics(
    conditions: Conditions, corpus: Corpus, room: Room | None, rng: np.random.Generator
) -> tuple[Room, Tensor]:
    """The room, and the responses ``(talkers + 1, M, taps)`` from its places."""
    count = conditions.n_talkers + 1
    room = room or draw_room(count, rng, conditions.n_mics, nearest=0.45)
    if conditions.layout == "measured":
        return room, draw_responses(corpus.responses, count, conditions.n_mics, rng)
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
        if n_talkers > 1:
            start = end - min(rng.uniform(-0.8, 1.8), (end - start) / 2)
        else:
            start = end + rng.uniform(0.3, 1.5)
    return script


def _presence(script: Script, conditions: Conditions) -> Tensor:
    time = torch.arange(conditions.n_samples) / SAMPLE_RATE
    presence = torch.zeros(conditions.n_talkers, len(time))
    for talker, start, end in script:
        presence[talker] += (torch.minimum(time - start, end - time) / _FADE_SECONDS).clamp(0, 1)
    return presence.clamp_max(1)
