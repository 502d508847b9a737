"""Random rooms, arrays and talker positions, and the impulse responses between them.

Early reflections are pyroomacoustics' image sources. Late ones are diffuse noise of the energy
that the room's volume and decay predict, which costs a hundredth of the image sources it replaces.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

SAMPLE_RATE = 16000
N_TAPS = 16384
SPACINGS = (0.02, 1.0)
SOUND_SPEED = 343.0
_IMAGE_ORDER = 3
WALL_GAP = 0.3


@dataclass(frozen=True)
class Room:
    """A shoebox, in metres, with ``mics`` ``(M, 3)`` and ``talkers`` ``(N, 3)``."""

    size: np.ndarray
    t60: float
    mics: np.ndarray
    talkers: np.ndarray
    treble_decay: float = 1.0
    """The reverberation time of high frequencies, as a share of ``t60``."""
    directivity: float = 1.0
    """The direct sound's amplitude over that of a talker who radiates evenly."""


def draw_room(
    n_src: int, rng: np.random.Generator, n_mics: int | None = None, nearest: float = 0.6
) -> Room:
    """A room with ``n_src`` talkers round an array, from about ``nearest`` metres away."""
    t60 = log_uniform(rng, 0.12, 1.1)
    size = rng.uniform([3.5, 3.5, 2.4], [6 + 7 * t60, 5 + 6 * t60, 3 + 1.5 * t60])
    # Most arrays are compact, and compact ones are the hardest.
    spacing = log_uniform(rng, SPACINGS[0], 0.2 if rng.random() < 0.6 else SPACINGS[1])
    centre = rng.uniform([1.5, 1.5, 0.7], [size[0] - 1.5, size[1] - 1.5, 1.7])
    spacing = spacing if n_mics is None else min(spacing, 3 / n_mics)
    mics = np.clip(centre + spacing * _draw_array(n_mics or n_src, rng), 0.05, size - 0.05)

    slots = rng.choice(12, n_src, replace=False) + rng.uniform(-0.25, 0.25, n_src)
    angles = 2 * np.pi * (slots / 12 + rng.random())
    distances = log_uniform(rng, nearest, 2.5) * rng.uniform(0.75, 1.33, n_src) + spacing / 2
    talkers = centre + distances[:, None] * _on_circle(angles)
    talkers[:, 2] = rng.uniform(1.0, 1.8, n_src)
    talkers = np.clip(talkers, WALL_GAP, size - WALL_GAP)
    return Room(size, t60, mics, talkers, rng.uniform(0.5, 1.0), rng.uniform(1.0, 2.0))


def with_close_microphones(room: Room, n_mics: int, rng: np.random.Generator) -> Room:
    """The first ``n_mics`` talkers each get a microphone, 8 to 35 cm from the mouth."""
    ways = _on_circle(rng.uniform(0, 2 * np.pi, n_mics)) - (0, 0, 1)
    gaps = rng.uniform(0.08, 0.35, (n_mics, 1)) / math.sqrt(2)
    return replace(room, mics=room.talkers[:n_mics] + gaps * ways)


def impulse_responses(room: Room, rng: np.random.Generator) -> Tensor:
    """From each talker to each microphone, ``(N, M, N_TAPS)``."""
    volume = room.size.prod()
    surface = 2 * (room.size * np.roll(room.size, 1)).sum()
    free_time = 4 * volume / surface / SOUND_SPEED
    decay = 6 * math.log(10) / room.t60
    early = _image_sources(room, absorption=-math.expm1(-decay * free_time))  # Eyring's formula

    time = torch.arange(N_TAPS) / SAMPLE_RATE
    late = diffuse_tails(room, len(room.talkers), rng)
    # The noise fades in as the image sources run out, and never before the direct sound.
    missing = (time / free_time - _IMAGE_ORDER + 1.5).div(3).clamp(0, 1)
    distances = np.linalg.norm(room.talkers[:, None] - room.mics, axis=-1, keepdims=True)
    arrived = time > floats(distances / SOUND_SPEED + 0.003)
    density = 4 * math.pi * SOUND_SPEED / (volume * SAMPLE_RATE)
    return early + late * (density * missing).sqrt() * arrived / room.directivity


def diffuse_tails(room: Room, count: int, rng: np.random.Generator) -> Tensor:
    """Responses ``(count, M, N_TAPS)`` that are all late reverberation, and start at unit power."""
    decay, time = 6 * math.log(10) / room.t60, torch.arange(N_TAPS) / SAMPLE_RATE
    noise = diffuse_noise(room.mics, count, N_TAPS, rng)
    bass_share = 1 / (1 + (torch.fft.rfftfreq(N_TAPS, 1 / SAMPLE_RATE) / 2000) ** 2)
    bass, treble = torch.fft.irfft(torch.stack([noise * bass_share, noise * (1 - bass_share)]))
    return bass * (-decay / 2 * time).exp() + treble * (-decay / 2 / room.treble_decay * time).exp()


def diffuse_noise(mics: np.ndarray, count: int, n_samples: int, rng: np.random.Generator) -> Tensor:
    """Spectra ``(count, M, bins)`` of unit white noises that come from all directions at once."""
    n_bins, n_steps = n_samples // 2 + 1, 512
    gaps = np.linalg.norm(mics[:, None] - mics, axis=-1)
    hz = (np.arange(n_steps) + 0.5) * (SAMPLE_RATE / 2 / n_steps)
    coherence = np.sinc(2 * hz[:, None, None] * gaps / SOUND_SPEED)
    factors = floats(np.linalg.cholesky(coherence + 1e-6 * np.eye(len(mics))))
    factors = factors.permute(2, 1, 0)[..., torch.arange(n_bins) * n_steps // n_bins]
    white = white_noise((len(mics), count, 1, n_bins), rng, torch.complex64)
    return (factors.unsqueeze(1) * white).sum(0) * math.sqrt(n_samples)


def colour(n_bins: int, spread_db: float, rng: np.random.Generator) -> Tensor:
    """A random smooth frequency response ``(bins,)``."""
    knots = np.geomspace(60, SAMPLE_RATE / 2, 8)
    gains = 10 ** (rng.normal(0, spread_db, len(knots)) / 20)
    return floats(np.interp(np.linspace(0, SAMPLE_RATE / 2, n_bins), knots, gains))


def floats(values: np.ndarray) -> Tensor:
    """Of the default type, on the default device."""
    return torch.as_tensor(values, dtype=torch.get_default_dtype())


def white_noise(
    shape: tuple[int, ...], rng: np.random.Generator, dtype: torch.dtype | None = None
) -> Tensor:
    """On the default device, but drawn on the CPU, so that every device gets the same."""
    return torch.as_tensor(torch.randn(shape, dtype=dtype, device="cpu", generator=seeded(rng)))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def seeded(rng: np.random.Generator) -> torch.Generator:
    return torch.Generator().manual_seed(int(rng.integers(2**62)))


def _draw_array(n_mics: int, rng: np.random.Generator) -> np.ndarray:
    """A line, an arc or a ring with neighbours one apart, ``(M, 3)``."""
    bend = rng.choice([0, rng.uniform(0, 2 * np.pi / n_mics), 2 * np.pi / n_mics])
    places = _on_circle(rng.uniform(0, 2 * np.pi) + bend * np.arange(n_mics)).cumsum(0)
    return places - places.mean(0)


def _on_circle(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], axis=-1)


def _image_sources(room: Room, absorption: float) -> Tensor:
    import pyroomacoustics  # It is optional.

    shoebox = pyroomacoustics.ShoeBox(
        room.size,
        fs=SAMPLE_RATE,
        materials=pyroomacoustics.Material(absorption),
        max_order=_IMAGE_ORDER,
    )
    shoebox.add_microphone_array(room.mics.T)
    for talker in room.talkers:
        shoebox.add_source(talker)
    shoebox.image_source_model()
    for source in shoebox.sources:
        source.damping[:, source.orders > 0] /= room.directivity
    # Rooms this small are quicker on one thread, and their sums then have a fixed order.
    n_threads = pyroomacoustics.constants.get("num_threads")
    pyroomacoustics.constants.set("num_threads", 1)
    try:
        shoebox.compute_rir()
    finally:
        pyroomacoustics.constants.set("num_threads", n_threads)
    responses = np.zeros((len(room.talkers), len(room.mics), N_TAPS), np.float32)
    for mic, at_mic in enumerate(shoebox.rir):
        for talker, taps in enumerate(at_mic):
            responses[talker, mic, : len(taps)] = taps[:N_TAPS]
    return floats(responses)
