"""What comes from a mouth besides speech: song, laughter, whispers and shouts.

Each is a source, of pulses and breath, shaped by the formants of a real voice.
"""

import numpy as np
import torch
from torch import Tensor

from .rooms import SAMPLE_RATE, floats, log_uniform

MANNERS = ("song", "laughter", "whisper", "shout")
_FRAME, _HOP = 512, 128
_FRAME_RATE = SAMPLE_RATE / _HOP
_FORMANT_TAPS = 28  # Of the cepstrum. A voice's pitch lies beyond them.
_VOWEL_BINS = 48  # Up to 1.5 kHz, where no hiss is loud.


def vocalised(manner: str, speech: Tensor, rng: np.random.Generator) -> Tensor:
    """The voice of ``speech`` ``(samples,)`` in one of the ``MANNERS``, as long and as loud."""
    window = torch.hann_window(_FRAME)
    formants = _formants(torch.stft(speech, _FRAME, _HOP, window=window, return_complex=True))
    hz = torch.fft.rfftfreq(_FRAME, 1 / SAMPLE_RATE).unsqueeze(-1)
    source = rng.standard_normal(len(speech))
    if manner == "whisper":
        formants *= hz**2 / (hz**2 + rng.uniform(500, 1500) ** 2)
    else:
        perform = {"song": _song, "laughter": _laughter, "shout": _shout}[manner]
        pitch, loudness, breath = perform(formants.shape[1], rng)
        formants = _vowels(formants, rng) * floats(loudness)
        formants *= (1 + hz / 500) ** rng.uniform(*(0.3, 1.3) if manner == "shout" else (-1, 0.7))
        source = _pulses(pitch, len(speech)) + breath * source
    spectra = torch.stft(floats(source), _FRAME, _HOP, window=window, return_complex=True)
    sound = torch.istft(formants * spectra, _FRAME, _HOP, window=window, length=len(speech))
    return sound * (speech.std() / sound.std().clamp_min(1e-9))


def _formants(spectra: Tensor) -> Tensor:
    """The smooth outline of each frame's magnitudes, ``(freq, frames)``."""
    cepstra = torch.fft.irfft((spectra.abs() + 1e-6).log(), dim=0)
    cepstra[_FORMANT_TAPS : 1 - _FORMANT_TAPS] = 0
    return torch.fft.rfft(cepstra, dim=0).real.exp()


def _vowels(formants: Tensor, rng: np.random.Generator) -> Tensor:
    """The loudest frames at one level, each held for a while and gliding into the next."""
    n_frames, levels = formants.shape[1], formants[:_VOWEL_BINS].norm(dim=0)
    loud = (formants / levels)[:, levels >= levels.quantile(0.8)]
    place = torch.arange(n_frames) / (log_uniform(rng, 0.2, 4) * _FRAME_RATE)
    held = loud[:, rng.integers(loud.shape[1], size=int(place[-1]) + 2)]
    glide = (4 * place.frac() - 3).clamp_min(0)
    return torch.lerp(held[:, place.long()], held[:, place.long() + 1], glide)


def _pulses(pitch: np.ndarray, n_samples: int) -> np.ndarray:
    """All harmonics of each frame's ``pitch`` in hertz, at unit power."""
    hz = np.interp(np.arange(n_samples) / _HOP, np.arange(len(pitch)), pitch)
    half_phase, count = np.pi * (hz.cumsum() / SAMPLE_RATE % 1) + 1e-9, SAMPLE_RATE / 2 // hz
    return (np.sin((2 * count + 1) * half_phase) / np.sin(half_phase) - 1) / np.sqrt(2 * count)


Performance = tuple[np.ndarray, np.ndarray, float]  # Pitch and loudness by frame, and breath.


def _song(n_frames: int, rng: np.random.Generator) -> Performance:
    """Notes within an octave, with or without vibrato, and pauses for breath."""
    note, time = _pieces(n_frames, log_uniform(rng, 0.2, 1.2), rng)
    semitones = _smoothed(rng.integers(-6, 7, note[-1] + 1)[note], rng.uniform(0.01, 0.15))
    vibrato = max(rng.uniform(-0.2, 0.9), 0) * np.sin(2 * np.pi * rng.uniform(4.5, 7) * time)
    semitones += vibrato + rng.uniform(0, 0.6) * _smoothed(rng.standard_normal(n_frames), 0.1)
    force = rng.uniform(0.5, 1, note[-1] + 1) * (rng.random(note[-1] + 1) > 0.12)
    loudness = force[note] * (time > max(rng.uniform(-0.05, 0.08), 0))
    pitch = log_uniform(rng, 110, 600) * 2 ** (semitones / 12)
    return pitch, _smoothed(loudness, 0.06), log_uniform(rng, 0.003, 0.2)


def _laughter(n_frames: int, rng: np.random.Generator) -> Performance:
    """Bouts of four to seven breathy calls a second, which fall in pitch and fade."""
    _, time = _pieces(n_frames, rng.uniform(1, 2.5), rng)
    call = time * rng.uniform(4, 7) % 1
    semitones = rng.uniform(-5, 0) * time + rng.uniform(-5, 2) * call
    semitones += rng.uniform(0, 0.5) * rng.standard_normal(n_frames)
    loudness = np.sin(np.pi * call) ** rng.uniform(2, 6) * np.exp(-rng.uniform(0.3, 1.2) * time)
    return log_uniform(rng, 170, 550) * 2 ** (semitones / 12), loudness, log_uniform(rng, 0.1, 2)


def _shout(n_frames: int, rng: np.random.Generator) -> Performance:
    """Long, rough syllables at a high pitch that rises and falls."""
    syllable, time = _pieces(n_frames, rng.uniform(0.25, 0.7), rng)
    semitones = rng.uniform(-3, 3, syllable[-1] + 1)[syllable] + 3 * np.sin(5 * time)
    semitones += rng.uniform(0, 0.4) * rng.standard_normal(n_frames)
    loudness = (rng.random(syllable[-1] + 1) > 0.25)[syllable] * (time > 0.06)
    pitch = log_uniform(rng, 220, 500) * 2 ** (semitones / 12)
    return pitch, _smoothed(loudness, 0.04), log_uniform(rng, 0.03, 0.5)


def _pieces(n_frames: int, seconds: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Cuts time into pieces of about ``seconds``: each frame's piece, and its time in that."""
    time = np.arange(n_frames) / _FRAME_RATE
    starts = np.r_[0, (seconds * rng.uniform(0.5, 1.5, n_frames)).cumsum()]
    piece = np.searchsorted(starts, time, side="right") - 1
    return piece, time - starts[piece]


def _smoothed(values: np.ndarray, seconds: float) -> np.ndarray:
    window = np.hanning(round(seconds * _FRAME_RATE) + 2)
    return np.convolve(values, window / window.sum())[len(window) // 2 :][: len(values)]
