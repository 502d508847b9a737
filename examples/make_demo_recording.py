"""Make the recording that ``torchiva demo`` separates. Needs espeak-ng and pyroomacoustics.

    python examples/make_demo_recording.py torchiva/cli/demo.flac

Channels 0 and 1 are the microphones. Channels 2 and 3 are each voice alone at microphone 0.
"""

import argparse
import io
import subprocess
from pathlib import Path

import numpy as np
import pyroomacoustics
import soundfile
from scipy.signal import resample_poly

SAMPLE_RATE = 16000
SECONDS = 8
ROOM = (5.5, 4.2, 2.7)
T60 = 0.2
MICS = ((2.70, 1.5, 1.2), (2.80, 1.5, 1.2))
SNR_DB = 40
# Voice, position and words.
TALKERS = (
    (
        "en-us+f3",
        (2.0, 2.3, 1.4),
        "The night train to the coast leaves from platform four. Please keep your ticket ready, "
        "and mind the step as you board.",
    ),
    (
        "en-gb+m3",
        (3.6, 2.2, 1.5),
        "First, chop two onions and fry them gently in butter. Then add the rice, a glass of "
        "water, and a generous pinch of salt.",
    ),
)


def speak(voice: str, words: str) -> np.ndarray:
    command = ["espeak-ng", "--stdout", "-v", voice, "-s", "160", words]
    wav = subprocess.run(command, check=True, capture_output=True).stdout
    speech, sample_rate = soundfile.read(io.BytesIO(wav))
    return resample_poly(speech, SAMPLE_RATE, sample_rate)


def record() -> np.ndarray:
    """The four channels, (4, samples)."""
    absorption, max_order = pyroomacoustics.inverse_sabine(T60, ROOM)
    room = pyroomacoustics.ShoeBox(
        ROOM, fs=SAMPLE_RATE, materials=pyroomacoustics.Material(absorption), max_order=max_order
    )
    room.add_microphone_array(np.transpose(MICS))
    for voice, position, words in TALKERS:
        room.add_source(position, signal=speak(voice, words))
    images = room.simulate(return_premix=True)[..., : SECONDS * SAMPLE_RATE]
    images /= images[:, :1].std(axis=-1, keepdims=True)
    mixture = images.sum(axis=0)
    noise = np.random.default_rng(0).standard_normal(mixture.shape)
    channels = np.vstack([mixture + noise * mixture.std() * 10 ** (-SNR_DB / 20), images[:, 0]])
    return 0.5 * channels / np.abs(channels).max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the FLAC file to write")
    soundfile.write(parser.parse_args().output, record().T, SAMPLE_RATE, subtype="PCM_16")
