"""The ``listen`` directive: separates a recording as the site is built, and shows the result."""

import functools
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import torchiva
from examples.make_demo_recordings import PAIR, ROOM, SAMPLE_RATE, mixed, play
from torchiva.cli.demo import RECORDING
from torchiva.training.simulation import motion, noises, rooms
from torchiva.training.simulation.corpus import Corpus

FOLDER = "_listening"
# Each recording's options for `separate_files`.
EXAMPLES: dict[str, dict[str, Any]] = {
    "overlap": {"blind": True},
    "room": {"reverb": "remove", "prior": "speech", "blind": True},
    "noise": {"noise": "remove", "blind": True},
    "meeting": {},
    "walker": {},
    "podcast": {},
}
# Two talkers, and where a noise may come from.
PLACES = np.array([(2.0, 2.3, 1.4), (3.6, 2.2, 1.5), (4.6, 0.8, 1.0)])
SQUARE = np.array([(2.82, 1.5, 1.2), (2.75, 1.57, 1.2), (2.68, 1.5, 1.2), (2.75, 1.43, 1.2)])
T60, SNR_DB = 0.3, 5

Scene = tuple[np.ndarray, np.ndarray]  # The microphones, and each talker at the first of them.


@functools.cache
def voices() -> np.ndarray:
    """The podcast's two, ``(2, samples)``, cut so that they talk at once."""
    tracks = torchiva.separate(recording("podcast"), SAMPLE_RATE, ref_mic="own")
    parts = np.stack([tracks[0, : 8 * SAMPLE_RATE], tracks[1, -8 * SAMPLE_RATE :]])
    return parts / parts.std(-1, keepdims=True)


def in_a_hall() -> Scene:
    images = play([*voices()], [(1.6, 2.6, 1.4), (4.0, 2.5, 1.5)], PAIR, t60=0.7)
    return mixed(images), images[:, 0]


def in_noise() -> Scene:
    rng, room = np.random.default_rng(0), rooms.Room(np.array(ROOM), T60, np.array(PAIR), PLACES)
    responses, n_samples = rooms.impulse_responses(room, rng), voices().shape[1]
    spectra = torch.fft.rfft(torch.tensor(voices()).float())
    images = equally_loud([*spectra[:, None] * torch.fft.rfft(responses[:2], n_samples)])
    fields = [
        noises.noise_field(kind, Corpus(()), room, responses[2], n_samples, rng)
        for kind in ("steady", "clatter")
    ]
    speech, noise = images.sum(0), equally_loud(fields).sum(0)
    return speech + noise * speech[0].std() / noise[0].std() / 10 ** (SNR_DB / 20), images[:, 0]


def with_a_walker() -> Scene:
    rng, room = np.random.default_rng(0), rooms.Room(np.array(ROOM), T60, SQUARE, PLACES[:2])
    responses, n_samples = rooms.impulse_responses(room, rng), voices().shape[1]
    spectra = torch.fft.rfft(torch.tensor(voices()).float())
    paths = motion.walk(room, 0, n_samples, rng), motion.sway(n_samples, rng)
    images = equally_loud(
        [
            motion.heard_moving(spectra[k], responses[k], room.talkers[k] - room.mics, path, rng)
            for k, path in enumerate(paths)
        ]
    )
    return mixed(images), images[:, 0]


def equally_loud(spectra: list[torch.Tensor]) -> np.ndarray:
    """From each sound's ``(mics, bins)`` to ``(sounds, mics, samples)``."""
    images = torch.fft.irfft(torch.stack(spectra)).numpy()
    return images / images[:, :1].std(-1, keepdims=True)


SIMULATED: dict[str, Callable[[], Scene]] = {
    "room": in_a_hall,
    "noise": in_noise,
    "walker": with_a_walker,
}


def recording(name: str) -> np.ndarray:
    """``(mics, samples)``."""
    if name in SIMULATED:
        mixture, _ = SIMULATED[name]()
        return 0.5 * mixture / np.abs(mixture).max()
    path = RECORDING if name == "overlap" else RECORDING.with_stem(name)
    return soundfile.read(path)[0].T[:2]


def publish(name: str, folder: Path) -> dict[str, Path]:
    """Writes plot.png, and the audio of which it returns the labels and paths."""
    mixture = recording(name)
    with tempfile.TemporaryDirectory() as scratch:
        soundfile.write(path := Path(scratch, f"{name}.wav"), mixture.T, SAMPLE_RATE)
        (line,) = torchiva.separate_files(path, scratch, plot=True, **EXAMPLES[name])
        n_heard = len(mixture) if line["settings"]["ref_mic"] == "own" else 1
        audio = {f"Before: channel {mic}": mixture[mic] for mic in range(n_heard)}
        for output in line["outputs"]:
            audio[f"After: {Path(output).stem}"] = soundfile.read(Path(scratch, output))[0]
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(scratch, line["plot"]), folder)
    paths = {label: folder / f"{index}.wav" for index, label in enumerate(audio)}
    for label, samples in audio.items():
        soundfile.write(paths[label], samples, SAMPLE_RATE)
    return paths


class Listen(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        (name,) = self.arguments
        self.env.note_reread()
        players = "".join(
            f'<div class="player"><span>{label}</span><audio controls preload="metadata" '
            f'aria-label="{label}" src="{FOLDER}/{name}/{path.name}"></audio></div>'
            for label, path in publish(name, self.config.listening_folder / name).items()
        )
        plot = f"{FOLDER}/{name}/plot.png"
        picture = f'<a href="{plot}"><img src="{plot}" alt="Spectrograms before and after"></a>'
        return [nodes.raw("", players + picture, format="html")]


def setup(app: Sphinx) -> None:
    app.add_config_value("listening_folder", Path(app.outdir) / FOLDER, "")
    app.add_directive("listen", Listen)
