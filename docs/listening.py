"""The ``listen`` directive: separates a recording as the site is built, and shows the result."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import torchiva
from examples.make_demo_recordings import PAIR, SAMPLE_RATE, mixed, play
from torchiva.cli.demo import RECORDING

FOLDER = "_listening"
# Each recording's options for `separate_files`.
EXAMPLES: dict[str, dict[str, str]] = {
    "overlap": {},
    "room": {"reverb": "remove", "prior": "speech"},
    "meeting": {"n_src": "auto"},
    "podcast": {},
}


def recording(name: str) -> np.ndarray:
    """``(mics, samples)``."""
    if name == "room":
        tracks = torchiva.separate(recording("podcast"), SAMPLE_RATE, ref_mic="own")
        voices = [
            np.roll(track, -3 * k * SAMPLE_RATE) / track.std() for k, track in enumerate(tracks)
        ]
        mixture = mixed(play(voices, [(1.6, 2.6, 1.4), (4.0, 2.5, 1.5)], PAIR, t60=0.7))
        return 0.5 * mixture / np.abs(mixture).max()
    path = RECORDING if name == "overlap" else RECORDING.with_stem(name)
    return soundfile.read(path)[0].T[:2]


def publish(name: str, folder: Path) -> dict[str, Path]:
    """Writes plot.png, and the audio of which it returns the labels and paths."""
    mixture = recording(name)
    with tempfile.TemporaryDirectory() as scratch:
        soundfile.write(path := Path(scratch, f"{name}.wav"), mixture.T, SAMPLE_RATE)
        (line,) = torchiva.separate_files(path, scratch, plot=True, **EXAMPLES[name])  # type: ignore[arg-type]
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
        rows = "".join(
            f'<tr><td>{label}</td><td><audio controls preload="metadata" aria-label="{label}" '
            f'src="{FOLDER}/{name}/{path.name}"></audio></td></tr>'
            for label, path in publish(name, self.config.listening_folder / name).items()
        )
        picture = f'<img src="{FOLDER}/{name}/plot.png" alt="Spectrograms before and after">'
        return [nodes.raw("", f'<table class="docutils">{rows}</table>{picture}', format="html")]


def setup(app: Sphinx) -> None:
    app.add_config_value("listening_folder", Path(app.outdir) / FOLDER, "")
    app.add_directive("listen", Listen)
