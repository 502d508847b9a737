"""Make the recordings of ``torchiva demo``: python examples/make_demo_recordings.py torchiva/cli

The voices are synthetic, from espeak-ng and from Piper (``pip install piper-tts huggingface_hub``),
and the rooms are simulated by pyroomacoustics. In demo.flac, channels 0 and 1 are the microphones,
and channels 2 and 3 each voice alone at microphone 0.
"""

import argparse
import functools
import io
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyroomacoustics
import soundfile
from scipy.signal import resample_poly

SAMPLE_RATE = 16000
ROOM = (5.5, 4.2, 2.7)
PIPER_VOICES = (
    "en/en_US/ljspeech/medium/en_US-ljspeech-medium",
    "en/en_US/john/medium/en_US-john-medium",
    "en/en_GB/cori/high/en_GB-cori-high",
)
PAIR = ((2.70, 1.5, 1.2), (2.80, 1.5, 1.2))

OVERLAP = {
    "en-us+f3": "The night train to the coast leaves from platform four. Please keep your ticket "
    "ready, and mind the step as you board.",
    "en-gb+m3": "First, chop two onions and fry them gently in butter. Then add the rice, a glass "
    "of water, and a generous pinch of salt.",
}
# Who speaks, how many seconds after the last one ends, and what they say.
MEETING = (
    (0, 0.5, "Good morning. Today we need to choose a date for the garden party."),
    (1, -1.0, "I would rather wait until June, when the weather is warmer."),
    (2, -1.0, "But the hall is only free during the first week of May."),
    (0, -0.9, "Then we should book the hall now and order the food later."),
    (2, -0.8, "I can call them this afternoon and ask about the price."),
    (1, -1.0, "Very well, and I will write to the musicians tomorrow."),
)
PODCAST = (
    (1, 0.4, "Welcome back to the show. Tell us how you started keeping bees."),
    (2, -1.5, "It began with a single hive on the roof of our old school."),
    (1, -1.5, "And how much honey does one hive give in a year?"),
    (2, -1.0, "About twenty jars, if the summer is kind to us."),
)

Point = Sequence[float]


def espeak(voice: str, words: str) -> np.ndarray:
    command = ["espeak-ng", "--stdout", "-v", voice, "-s", "160", words]
    wav = subprocess.run(command, check=True, capture_output=True).stdout
    speech, sample_rate = soundfile.read(io.BytesIO(wav))
    return resample_poly(speech, SAMPLE_RATE, sample_rate)


@functools.cache
def piper_voice(index: int) -> Any:
    from huggingface_hub import hf_hub_download
    from piper import PiperVoice

    model = hf_hub_download("rhasspy/piper-voices", f"{PIPER_VOICES[index]}.onnx")
    return PiperVoice.load(
        model, hf_hub_download("rhasspy/piper-voices", f"{PIPER_VOICES[index]}.onnx.json")
    )


def perform(script: Sequence[tuple[int, float, str]]) -> list[np.ndarray]:
    """Each voice's part, at equal levels."""
    parts, end = np.zeros((len(PIPER_VOICES), 60 * SAMPLE_RATE)), 0
    for index, pause, words in script:
        voice = piper_voice(index)
        speech = np.concatenate([chunk.audio_float_array for chunk in voice.synthesize(words)])
        speech = resample_poly(speech, SAMPLE_RATE, voice.config.sample_rate)
        start = end + round(pause * SAMPLE_RATE)
        end = start + len(speech)
        parts[index, start:end] = speech / speech.std()
    return [part[: end + SAMPLE_RATE // 2] for part in parts if part.any()]


def play(
    voices: Sequence[np.ndarray], seats: Sequence[Point], mics: Sequence[Point], t60: float
) -> np.ndarray:
    """Each voice at each microphone, (voices, mics, samples)."""
    absorption, max_order = pyroomacoustics.inverse_sabine(t60, ROOM)
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(ROOM, fs=SAMPLE_RATE, materials=walls, max_order=max_order)
    room.add_microphone_array(np.transpose(mics))
    for voice, seat in zip(voices, seats, strict=True):
        room.add_source(seat, signal=voice)
    return room.simulate(return_premix=True)[..., : max(map(len, voices))]


def mixed(images: np.ndarray, snr_db: float = 40) -> np.ndarray:
    mixture = images.sum(axis=0)
    noise = np.random.default_rng(0).standard_normal(mixture.shape)
    return mixture + noise * mixture.std() * 10 ** (-snr_db / 20)


def overlap() -> np.ndarray:
    voices = [espeak(*line) for line in OVERLAP.items()]
    voices = [np.pad(voice, (0, 8 * SAMPLE_RATE)) for voice in voices]
    images = play(voices, [(2.0, 2.3, 1.4), (3.6, 2.2, 1.5)], PAIR, 0.2)[..., : 8 * SAMPLE_RATE]
    images /= images[:, :1].std(axis=-1, keepdims=True)
    return np.vstack([mixed(images), images[:, 0]])


def meeting() -> np.ndarray:
    seats = (1.8, 2.0, 1.3), (2.7, 2.6, 1.3), (3.7, 2.1, 1.3)
    return mixed(play(perform(MEETING), seats, PAIR, 0.3), snr_db=35)


def podcast() -> np.ndarray:
    seats, mics = [(2.1, 2.0, 1.2), (3.3, 2.1, 1.2)], [(2.3, 2.0, 1.1), (3.1, 2.1, 1.1)]
    return mixed(play(perform(PODCAST), seats, mics, 0.35), snr_db=45) * [[1], [0.6]]


RECORDINGS = {"demo": overlap, "meeting": meeting, "podcast": podcast}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the FLAC files go")
    parser.add_argument("--only", nargs="+", choices=RECORDINGS, default=RECORDINGS)
    args = parser.parse_args()
    for name in args.only:
        channels = RECORDINGS[name]()
        path = args.folder / f"{name}.flac"
        soundfile.write(path, 0.5 * channels.T / np.abs(channels).max(), SAMPLE_RATE, "PCM_16")
