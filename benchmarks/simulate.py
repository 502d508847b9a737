"""Make a data folder of simulated rooms, on which the benchmarks run with ``--data FOLDER``.

The rooms have the measured ones' arrays, distances and reverberation times. The voices are
synthetic, or taken from any folder of speech.
"""

import argparse
import itertools
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from benchmarks.common import conversations, scenes, simulation
from benchmarks.common.scenes import N_SAMPLES, SAMPLE_RATE
from benchmarks.common.stream_scenes import ROOMS, SPEAKERS
from torchiva.files.discovery import find_recordings
from torchiva.io.decoding import blocks, read_header
from torchiva.io.rttm import encode_rttm
from torchiva.training.simulation.rooms import Room, impulse_responses

N_VOICES = 12
# The first four are long, and of unequal lengths, so that their loops do not repeat together.
SECONDS = (35, 43, 38, 41, *8 * [14])
SIZES = {"small1": (5.6, 3.8, 2.7), "medium1": (6.3, 4.9, 2.8), "large2": (9.0, 7.0, 3.2)}
T60S = {"small1": 0.19, "medium1": 0.45, "large2": 1.05}
DISTANCES = {"near": 0.5, "far": 2.0}
ALL = list(range(8))
# For each talker, the side and the channels. Channels in another order give another direction.
SEATS = {
    "paper2": [("A", [1, 2]), ("B", [1, 2])],
    "paper3": [("A", [1, 2, 3]), ("A", [0, 1, 2]), ("B", [1, 2, 3])],
    "four": [(side, mics) for mics in ([0, 2, 4, 6], [4, 6, 0, 2]) for side in "AB"],
    "over2x4": [("A", ALL[:4]), ("B", ALL[:4])],
    "over2x8": [("A", ALL), ("B", ALL)],
}
LINE_SEATS = {"linear2": ((56, 132), [3, 4]), "linear3": ((56, 85, 132), [3, 4, 5])}


def on_circle(degrees: Any, radius: float) -> np.ndarray:
    angles = np.radians(degrees)
    return radius * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1)


def responses(size: Sequence[float], t60: float, mics: np.ndarray, seats: np.ndarray) -> np.ndarray:
    """(talkers, mics, taps), by the simulation that training uses."""
    centre = np.multiply(size, (0.47, 0.35, 0.42))
    room = Room(np.array(size), t60, centre + mics, centre + seats, 0.8, directivity=1.5)
    taps = impulse_responses(room, np.random.default_rng(0)).numpy()
    return 0.5 * taps / np.abs(taps).max()


def write(path: Path, channels: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, channels.T, SAMPLE_RATE, "FLOAT" if path.suffix == ".wav" else "PCM_24")


def read_speech(path: Path) -> np.ndarray:
    first = np.concatenate([block[0] for block in blocks(path)])
    return soxr.resample(first, read_header(path).sample_rate, SAMPLE_RATE)


def speakers_in(folder: Path) -> list[list[Path]]:
    """A subfolder is one speaker, and so is a file that lies in ``folder`` itself."""
    files = defaultdict(list)
    for recording in find_recordings([folder], folder, mono_files=False):
        files[recording.name.parts[0]].append(recording.paths[0])
    if len(files) < N_VOICES:
        raise ValueError(f"{folder} holds {len(files)} speakers, and {N_VOICES} are needed")
    return list(files.values())


def voice_of(files: Sequence[Path], n_samples: int) -> np.ndarray:
    """It repeats if there is too little."""
    pieces: list[np.ndarray] = []
    for path in files:
        if sum(map(len, pieces)) < n_samples:
            pieces.append(read_speech(path))
    return np.resize(np.concatenate(pieces), n_samples)


def write_utterances(speakers: Sequence[Sequence[Path]], folder: Path) -> None:
    """Three of each of four speakers, for benchmarks.recognition.

    Transcripts go along if all have them as LibriSpeech keeps them.
    """
    transcribed = [_transcribed(files)[:3] for files in speakers[:4]]
    has_texts, lines = all(len(found) == 3 for found in transcribed), []
    for speaker, (files, found) in enumerate(zip(speakers, transcribed, strict=False)):
        utterances = (
            [read_speech(path) for path, _ in found]
            if has_texts
            else np.split(voice_of(files, 3 * N_SAMPLES), 3)
        )
        for number, utterance in enumerate(utterances):
            write(folder / f"{speaker}-{number}.flac", 0.9 * utterance / np.abs(utterance).max())
        lines += [f"{speaker}-{number} {text}\n" for number, (_, text) in enumerate(found)]
    if has_texts:
        (folder / "text").write_text("".join(lines))


def _transcribed(files: Sequence[Path]) -> list[tuple[Path, str]]:
    """The longest first."""
    tables = (table.read_text() for table in files[0].parent.glob("*.trans.txt"))
    texts = dict(line.split(" ", 1) for table in tables for line in table.splitlines())
    longest = sorted(files, key=lambda path: -path.stat().st_size)
    return [(path, texts[path.stem]) for path in longest if path.stem in texts]


def scene_entries() -> Iterator[dict[str, Any]]:
    rng, seeds = np.random.default_rng(0), itertools.count()
    settings = [
        (suite, f"{room}-{far}", [(f"reverb_{room}_{far}{side}", mics) for side, mics in seats])
        for suite, seats in SEATS.items()
        for room, far in ROOMS
    ]
    for suite, (directions, mics) in LINE_SEATS.items():
        settings.append((suite, "living", [(f"line_{degrees}", mics) for degrees in directions]))
    for (suite, condition, heard), draw in itertools.product(settings, range(simulation.N_DRAWS)):
        voices = len(SPEAKERS) + rng.permutation(N_VOICES - len(SPEAKERS))
        sources = [
            {"speech": f"speech/voice_{voice:02}.flac", "rir": f"rirs/{rir}.wav", "channels": mics}
            for voice, (rir, mics) in zip(voices, heard, strict=False)
        ]
        entry = {"suite": suite, "condition": condition, "draw": draw, "noise_seed": next(seeds)}
        yield entry | {"sources": sources}


def make(folder: Path, speech: Path | None) -> None:
    speakers = None if speech is None else speakers_in(speech)
    voices = []
    for index, seconds in enumerate(SECONDS):
        size = seconds * SAMPLE_RATE
        # Low and high synthetic voices alternate.
        pitch = index // 2 % 4 + 4 * (index % 2) + 8 * (index // 8)
        voice = (
            voice_of(speakers[index], size) if speakers else simulation.synthetic_voice(pitch, size)
        )
        voices.append(0.5 * voice / np.abs(voice).max())
        write(folder / "speech" / f"voice_{index:02}.flac", voices[-1])
    if speakers:
        write_utterances(speakers, folder / "speech_transcribed")

    ring = on_circle(45 * np.arange(8) + 22.5, 0.1)
    for room, far in ROOMS:
        pair = responses(
            SIZES[room], T60S[room], ring, on_circle(np.array([45, 135]), DISTANCES[far])
        )
        for side, taps in zip("AB", pair, strict=True):
            write(folder / "rirs" / f"reverb_{room}_{far}{side}.wav", taps)
    line, directions = np.outer(0.04 * (np.arange(8) - 3.5), (1, 0, 0)), LINE_SEATS["linear3"][0]
    for degrees, taps in zip(
        directions,
        responses(SIZES["medium1"], 0.8, line, on_circle(np.array(directions), 2)),
        strict=True,
    ):
        write(folder / "rirs" / f"line_{degrees}.wav", taps)
    wide = responses(
        SIZES["small1"],
        0.13,
        on_circle(np.array([0, 180]), 0.5),
        on_circle(np.array([45, 80, 130]), 1.2),
    )
    for number, (voice, taps) in enumerate(zip(voices[4:], wide, strict=False), start=1):
        image = np.stack([np.convolve(voice[:N_SAMPLES], row[:4000])[:N_SAMPLES] for row in taps])
        path = folder / "recordings" / "wide_pair" / f"image_{number}.flac"
        write(path, image * scenes.IMAGE_LEVEL / image.std())

    (folder / "turns").mkdir(exist_ok=True)
    for seed in (0, 1):
        script = conversations.random_script(4, 600, np.random.default_rng(seed))
        turns = [(f"talker{talker}", start, end) for talker, start, end in script]
        (folder / "turns" / f"random{seed}.rttm").write_bytes(encode_rttm(f"random{seed}", turns))
    (folder / scenes.SIMULATED).touch()
    (folder / "scenes.jsonl").write_text("".join(f"{json.dumps(e)}\n" for e in scene_entries()))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simulate", description=__doc__)
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    parser.add_argument("--speech", type=Path, help=f"a folder of {N_VOICES} or more speakers")
    args = parser.parse_args(argv)
    if args.folder.exists() and any(args.folder.iterdir()):
        parser.error(f"{args.folder} is not empty; name a new folder")
    try:
        make(args.folder, args.speech)
    except ValueError as error:
        parser.error(str(error))
    print(f"Run the benchmarks with --data {args.folder}")


if __name__ == "__main__":
    main()
