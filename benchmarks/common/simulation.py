"""The paper's scenes without any data: its geometry in simulated rooms, and synthetic voices."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyroomacoustics
from scipy.signal import lfilter

from benchmarks.common.scenes import (
    N_SAMPLES,
    SAMPLE_RATE,
    Draws,
    Scene,
    has_data,
    in_draws,
    iter_suite,
    mix,
)

MIC_SPACING = 0.042
ROOM_SIZES = {0.2: (6.0, 5.0, 2.8), 0.4: (7.0, 6.0, 3.0), 0.9: (11.0, 9.0, 4.0)}  # by T60
DRY_ROOMS = {0.0: (6.0, 5.0, 2.8), 0.12: (6.0, 5.0, 2.8)}
DISTANCES = (1.0, 2.0)
DIRECTIONS = {2: (40.0, 140.0), 3: (40.0, 90.0, 140.0)}  # degrees from the array's axis
N_DRAWS = 20
PITCHES = (95.0, 110.0, 120.0, 135.0, 180.0, 200.0, 215.0, 235.0)  # four low voices, four high


def paper_scenes(n_src: int, data_dir: Path | None, draws: Draws) -> Iterator[Scene]:
    """The measured suite if ``data_dir`` holds one, or else the simulated suite."""
    if data_dir is not None and has_data(data_dir):
        return iter_suite(f"paper{n_src}", data_dir, draws)
    return simulated_suite(n_src, draws)


def simulated_suite(n_src: int, draws: Draws = "quick") -> Iterator[Scene]:
    """3 rooms x 2 distances x 20 draws of ``n_src`` talkers before as many microphones."""
    for t60 in ROOM_SIZES:
        for distance in DISTANCES:
            rirs = room_responses(t60, distance, n_src)
            for draw in filter(lambda draw: in_draws(draw, draws), range(N_DRAWS)):
                rng = np.random.default_rng([n_src, round(10 * t60), round(distance), draw])
                talkers = [
                    synthetic_voice(i) for i in rng.choice(len(PITCHES), n_src, replace=False)
                ]
                name = f"simulated{n_src}/{t60}s-{distance}m/{draw}"
                yield mix(name, talkers, rirs, int(rng.integers(2**31)))


@functools.cache
def room_responses(t60: float, distance: float, n_src: int) -> list[np.ndarray]:
    """One (mics, taps) array for each talker."""
    size = (ROOM_SIZES | DRY_ROOMS)[t60]
    absorption, max_order = pyroomacoustics.inverse_sabine(t60, size) if t60 else (1.0, 0)
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, fs=SAMPLE_RATE, materials=walls, max_order=max_order)
    centre = np.array([0.47 * size[0], 0.31 * size[1], 1.3])  # off the planes of symmetry
    offsets = MIC_SPACING * (np.arange(n_src) - (n_src - 1) / 2)
    room.add_microphone_array(centre[:, None] + np.outer([1, 0, 0], offsets))
    for angle in np.radians(DIRECTIONS[n_src]):
        room.add_source(centre + distance * np.array([np.cos(angle), np.sin(angle), 0]))
    room.compute_rir()
    n_taps = min(len(rir) for at_mic in room.rir for rir in at_mic)
    return [np.stack([at_mic[k][:n_taps] for at_mic in room.rir]) for k in range(n_src)]


@functools.cache
def synthetic_voice(index: int, n_samples: int = N_SAMPLES) -> np.ndarray:
    """Babble: syllables of random vowel, pitch and level, with pauses."""
    rng = np.random.default_rng(index)
    pieces: list[np.ndarray] = []
    while sum(map(len, pieces)) < n_samples:
        pause = rng.uniform(0.15, 0.5) if rng.random() < 0.2 else rng.uniform(0, 0.04)
        pieces += [
            _syllable(PITCHES[index % len(PITCHES)], rng),
            np.zeros(round(pause * SAMPLE_RATE)),
        ]
    return np.concatenate(pieces)[:n_samples]


def _syllable(pitch: float, rng: np.random.Generator) -> np.ndarray:
    n_samples = round(rng.uniform(0.08, 0.3) * SAMPLE_RATE)
    first, last = pitch * rng.uniform(0.8, 1.25, 2)
    glide = np.linspace(first, last, n_samples)
    vowel = np.diff(np.floor(np.cumsum(glide) / SAMPLE_RATE), prepend=0)  # a pulse each period
    vowel += 0.01 * rng.standard_normal(n_samples)
    for formant in rng.uniform([300, 900, 2200], [800, 2200, 3200]):
        pole = 0.97 * np.exp(2j * np.pi * formant / SAMPLE_RATE)
        vowel = lfilter([1], np.poly([pole, pole.conjugate()]).real, vowel)
    hiss = np.diff(rng.standard_normal(round(rng.uniform(0.02, 0.1) * SAMPLE_RATE)))
    parts = (0.15 * rng.random() * hiss, (vowel - vowel.mean()) / vowel.std())
    return rng.lognormal(sigma=0.5) * np.concatenate([p * np.hanning(len(p)) ** 0.5 for p in parts])
