"""What is heard besides the talkers: noise, babble, music, applause, clatter, wind and thumps."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .corpus import Corpus, draw_excerpts
from .rooms import SAMPLE_RATE, Room, colour, diffuse_tails, floats, log_uniform, white_noise

NOISES = ("steady", "diffuse", "point", "babble", "music", "clatter", "applause", "wind", "thumps")
RECORDED = ("diffuse", "point")
_SCALE = np.array([0, 2, 4, 5, 7, 9, 11])


def noise_mix(
    kinds: Sequence[str],
    corpus: Corpus,
    room: Room,
    response: Tensor,
    n_samples: int,
    rng: np.random.Generator,
) -> Tensor:
    """``(M, samples)``. The first kind has unit power at the first microphone, and others less."""
    noise = torch.zeros(len(room.mics), n_samples)
    for k, kind in enumerate(kinds):
        field = torch.fft.irfft(noise_field(kind, corpus, room, response, n_samples, rng))
        level_db = rng.uniform(-15, 0) * (k > 0)
        noise += field * (10 ** (level_db / 20) / field[0].std())
    return noise


def self_noise(n_mics: int, n_samples: int, rng: np.random.Generator) -> Tensor:
    """The microphones' own, at its level beside :func:`noise_mix`."""
    return white_noise((n_mics, n_samples), rng) * 10 ** (rng.uniform(-45, -12) / 20)


def noise_field(
    kind: str,
    corpus: Corpus,
    room: Room,
    response: Tensor,
    n_samples: int,
    rng: np.random.Generator,
) -> Tensor:
    """Spectra ``(M, bins)`` at the microphones. One place sounds by ``response`` ``(M, taps)``."""
    if kind in ("wind", "thumps"):
        return torch.fft.rfft(_buffeting(kind, len(room.mics), n_samples, rng))
    is_point = kind in ("music", "clatter", "applause") and rng.random() < 0.6
    is_point = is_point or kind == "point"
    count = 1 if is_point else int(rng.integers(3, 5) + rng.integers(len(room.mics) + 1))
    if kind == "babble":
        sources = _babble(corpus, count, n_samples, rng)
    elif kind == "steady":
        sources = white_noise((count, n_samples), rng)
    else:
        sound = _sound(kind, corpus, n_samples, rng)
        # The same kind of sound comes from every side, but one tune is played only once.
        shifts = rng.integers(n_samples, size=count) * (kind != "music")
        sources = torch.stack([sound.roll(int(shift)) for shift in shifts])

    responses = response[None] if is_point else diffuse_tails(room, count, rng)
    field = torch.zeros(len(room.mics), n_samples // 2 + 1, dtype=torch.complex64)
    for source, taps in zip(torch.fft.rfft(sources), responses, strict=True):
        field.addcmul_(torch.fft.rfft(taps, n_samples), source)
    if kind == "steady":
        field *= torch.linspace(1, 80, field.shape[-1]) ** -rng.uniform(0, 1.2)
    return field * colour(field.shape[-1], 4.0 if kind == "babble" else 6.0, rng)


def _sound(kind: str, corpus: Corpus, n_samples: int, rng: np.random.Generator) -> Tensor:
    if kind in RECORDED:
        return draw_excerpts(corpus.noise, 1, n_samples, rng)[0]
    return {"music": _music, "clatter": _clatter, "applause": _applause}[kind](n_samples, rng)


def _babble(corpus: Corpus, count: int, n_samples: int, rng: np.random.Generator) -> Tensor:
    """Two or more voices from each of ``count`` sides, so that none can be followed."""
    voices = draw_excerpts(corpus.speech, 4, n_samples, rng)
    sources = torch.zeros(count, n_samples)
    for k in range(count * int(rng.integers(2, 5))):
        sources[k % count] += rng.uniform(0.5, 1) * voices[k % 4].roll(int(rng.integers(n_samples)))
    return sources


def _music(n_samples: int, rng: np.random.Generator) -> Tensor:
    """A bass, chords and a tune on a beat, each of harmonic notes, and at times drums."""
    beat, key = int(SAMPLE_RATE * rng.uniform(0.2, 0.5)), rng.uniform(45, 65)
    music = torch.zeros(n_samples + 4 * beat)
    for octave, beats in ((0, 2), (2, 4), (2, 4), (1, 4), (int(rng.integers(2, 5)), 1)):
        time = torch.arange(beats * beat) / SAMPLE_RATE
        attack = (time / log_uniform(rng, 0.003, 0.1)).clamp_max(1)
        envelope = attack * (50 * (time[-1] - time)).tanh()
        envelope *= rng.uniform(0.2, 1) * (-time * log_uniform(rng, 0.3, 8)).exp()
        order = torch.arange(1, 11).unsqueeze(-1)
        timbre = floats(rng.random((10, 1))) * order ** -rng.uniform(0.5, 2)
        vibrato = max(rng.uniform(-0.01, 0.01), 0) * (36 * time).sin() / 36
        for start in range(0, n_samples, len(time)):
            hz = order * float(key * 2 ** (octave + rng.choice(_SCALE) / 12))
            partials = timbre * (hz < SAMPLE_RATE / 2) * (2 * math.pi * hz * (time + vibrato)).sin()
            music[start : start + len(time)] += envelope * partials.sum(0)
    music = music[:n_samples] / music.std()
    drums = _hits(np.arange(0, n_samples, beat), n_samples, rng)
    return music + max(rng.uniform(-0.5, 1.0), 0) * drums


def _clatter(n_samples: int, rng: np.random.Generator) -> Tensor:
    """Knocks, clicks and clinks at random times."""
    count = math.ceil(log_uniform(rng, 1, 14) * n_samples / SAMPLE_RATE)
    return _hits(rng.integers(n_samples, size=count), n_samples, rng)


def _applause(n_samples: int, rng: np.random.Generator) -> Tensor:
    """From one pair of hands to a hall full, each at a pace of its own."""
    claps = []
    for _ in range(round(log_uniform(rng, 1, 40))):
        period = SAMPLE_RATE / rng.uniform(3, 6)
        beats = np.arange(rng.uniform(0, period), n_samples + period, period)
        claps.append(rng.normal(beats, 0.06 * period).astype(int) % n_samples)
    return _hits(np.concatenate(claps), n_samples, rng)


def _buffeting(kind: str, n_mics: int, n_samples: int, rng: np.random.Generator) -> Tensor:
    """Gusts or knocks ``(M, samples)``. They shake each microphone itself, and not the air."""
    time = torch.arange(n_samples) / SAMPLE_RATE
    force = torch.zeros(n_mics, n_samples)
    for _ in range(math.ceil(rng.uniform(0.2, 0.8) * n_samples / SAMPLE_RATE)):
        since = time - rng.uniform(0, n_samples / SAMPLE_RATE)
        if kind == "wind":
            shape = (-(since / log_uniform(rng, 0.15, 1.0)).square()).exp()
        else:
            shape = (since >= 0) * (-since.abs() / log_uniform(rng, 0.02, 0.15)).exp()
        force += floats(rng.lognormal(sigma=1.5, size=(n_mics, 1))) * shape
    hz = torch.fft.rfftfreq(n_samples, 1 / SAMPLE_RATE)
    corner = log_uniform(rng, 60, 300 if kind == "wind" else 1500)
    rumble = (1 + hz / corner) ** -rng.uniform(1.5, 3)
    return force * torch.fft.irfft(
        torch.fft.rfft(white_noise(force.shape, rng)) * rumble, n_samples
    )


def _hits(starts: np.ndarray, n_samples: int, rng: np.random.Generator) -> Tensor:
    """A few decaying sounds, one of which is struck at each of ``starts``. It has unit power."""
    time, kinds = torch.arange(4096) / SAMPLE_RATE, 4
    sounds, strikes = torch.zeros(kinds, len(time)), torch.zeros(kinds, n_samples)
    for sound in sounds:
        burst = white_noise(time.shape, rng)
        burst *= (-time / log_uniform(rng, 0.001, 0.04)).exp()
        sound += torch.fft.irfft(torch.fft.rfft(burst) * colour(len(time) // 2 + 1, 9.0, rng))
        sound /= sound.norm()
        for _ in range(rng.integers(4)):
            ring = (2 * math.pi * log_uniform(rng, 80, 7000) * time).sin()
            ring *= (-time / log_uniform(rng, 0.005, 0.08)).exp()
            sound += rng.random() * ring / ring.norm()
    forces = floats(rng.lognormal(sigma=0.6, size=len(starts)))
    strikes[rng.integers(kinds, size=len(starts)), starts] = forces
    spectrum = (torch.fft.rfft(strikes) * torch.fft.rfft(sounds, n_samples)).sum(0)
    hits = torch.fft.irfft(spectrum, n_samples)
    return hits / hits.std()
