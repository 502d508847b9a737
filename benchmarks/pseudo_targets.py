"""Does Remix help a network that learns to separate from recordings without references?

A small network is trained on a few dozen recordings of ``speech_train`` by a pair of microphones
in simulated rooms. It is scored on paper2: the same spacing, other voices, and measured rooms.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyroomacoustics
import torch
from torch import Tensor, nn

from benchmarks.common import scenes, scoring, timing
from benchmarks.common.scenes import SAMPLE_RATE, Scene
from torchiva.augment import Remix, Separate
from torchiva.frontend.stft import STFT
from torchiva.linalg import squared_magnitude

RECORDING_SAMPLES = 6 * SAMPLE_RATE
MIC_SPACING = 0.0765
N_FFT = 1024
N_BINS = 256  # Up to 4 kHz. The bins above take the mean of the mask.
WIDTH = 64
BATCH = 8
CROP_FRAMES = 64
STEPS_PER_EPOCH = 40

Epoch = Callable[[], tuple[Tensor, Tensor]]
"""Gives the recordings ``(items, 2, samples)`` and their targets ``(items, talkers, samples)``."""


class Masker(nn.Module):
    """Dilated convolutions that weigh each bin's cues, to share it out between two talkers."""

    def __init__(self) -> None:
        super().__init__()
        self.stft = STFT(SAMPLE_RATE, N_FFT, N_FFT // 2)
        self.first = nn.Conv1d(3 * N_BINS, WIDTH, 1)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.GroupNorm(1, WIDTH), nn.ReLU(), nn.Conv1d(WIDTH, WIDTH, 3, 1, step, step)
            )
            for step in (1, 2, 4)
        )
        self.last = nn.Conv1d(WIDTH, 3 * N_BINS, 1)

    def forward(self, cues: Tensor) -> Tensor:
        """The first talker's mask ``(items, N_BINS, frames)``."""
        hidden = self.first(cues.flatten(1, 2))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        bias, by_cosine, by_sine = self.last(hidden).chunk(3, 1)
        return (bias + by_cosine * cues[:, 1] + by_sine * cues[:, 2]).sigmoid()

    def separate(self, mixture: Tensor) -> Tensor:
        spectra = self.stft(mixture[None])
        mask = self(cues_of(spectra[:, :, :N_BINS]))
        above = mask.mean(1, keepdim=True).expand(-1, spectra.shape[2] - N_BINS, -1)
        first = self.stft.inverse(spectra[:, 0] * torch.cat([mask, above], 1), mixture.shape[-1])
        return torch.cat([first, mixture[:1] - first])


def cues_of(spectra: Tensor) -> Tensor:
    """The level, and the cosine and sine of the phase difference, ``(items, 3, bins, frames)``."""
    power, phase = squared_magnitude(spectra[:, 0]), (spectra[:, 0] * spectra[:, 1].conj()).sgn()
    level = (power / power.mean((1, 2), keepdim=True) + 1e-3).log() / 4 + 1
    return torch.stack([level, phase.real, phase.imag], 1)


def examples_of(stft: STFT, recordings: Tensor, targets: Tensor) -> Tensor:
    """Each bin's cues, its power, and the mask that comes nearest to each target."""
    spectra, wanted = (stft(signals)[:, :, :N_BINS] for signals in (recordings, targets))
    power = squared_magnitude(spectra[:, :1]) + 1e-12
    masks = (wanted * spectra[:, :1].conj()).real / power
    return torch.cat([cues_of(spectra), power, masks.clamp(0, 1)], 1).contiguous()


def batch_of(examples: Tensor) -> Tensor:
    items = torch.randint(len(examples), (BATCH,))
    starts = torch.randint(examples.shape[-1] - CROP_FRAMES, (BATCH,))
    places = zip(items, starts, strict=True)
    return torch.stack([examples[item, ..., start : start + CROP_FRAMES] for item, start in places])


def loss_of(model: Masker, batch: Tensor) -> Tensor:
    """The mask's squared error, weighted by power, against the target that it is nearer to."""
    cues, power, masks = batch.split([3, 1, 2], 1)
    errors = (power * (model(cues).unsqueeze(1) - masks).square()).sum((2, 3))
    return (errors.amin(1) / power.sum((1, 2, 3))).mean()


def trained(epoch: Epoch, n_epochs: int, seed: int) -> Masker:
    torch.manual_seed(seed)
    model = Masker()
    optimiser = torch.optim.Adam(model.parameters(), lr=3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, n_epochs * STEPS_PER_EPOCH)
    for _ in range(n_epochs):
        examples = examples_of(model.stft, *epoch())
        for _ in range(STEPS_PER_EPOCH):
            optimiser.zero_grad()
            loss_of(model, batch_of(examples)).backward()
            optimiser.step()
            schedule.step()
    return model.requires_grad_(False)


def room_responses(rng: np.random.Generator) -> list[np.ndarray]:
    """Two talkers, 1 to 2 m away in any direction, with a T60 of 0.2 to 0.5 s."""
    size = rng.uniform([6, 6, 2.6], [9, 8, 3.5])
    absorption, max_order = pyroomacoustics.inverse_sabine(rng.uniform(0.2, 0.5), size)
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, fs=SAMPLE_RATE, materials=walls, max_order=max_order)
    centre = size * rng.uniform(0.4, 0.6, 3)
    room.add_microphone_array(centre[:, None] + np.outer([MIC_SPACING, 0, 0], [0, 1]))
    for angle in rng.uniform(0, 2 * np.pi, 2):
        room.add_source(centre + rng.uniform(1, 2) * np.array([np.cos(angle), np.sin(angle), 0]))
    room.compute_rir()
    n_taps = min(len(rir) for at_mic in room.rir for rir in at_mic)
    return [np.stack([at_mic[k][:n_taps] for at_mic in room.rir]) for k in range(2)]


def recorded(data_dir: Path, count: int) -> Iterator[Scene]:
    """Each has a room and two voices of its own."""
    rng = np.random.default_rng(0)
    paths = sorted((data_dir / "speech_train").glob("*.flac"))
    for seed, pair in enumerate(rng.choice(len(paths), (count, 2), replace=False)):
        talkers = [np.resize(scenes.read_audio(paths[k])[0], RECORDING_SAMPLES) for k in pair]
        yield scenes.mix(str(seed), talkers, room_responses(rng), seed, RECORDING_SAMPLES)


def training_sets(corpus: Sequence[Scene]) -> dict[str, Epoch]:
    recordings = torch.stack([scene.mixture for scene in corpus])
    references = torch.stack([scene.references for scene in corpus])
    separated = Separate(SAMPLE_RATE)(recordings)
    remix = Remix(SAMPLE_RATE, p=1, p_swap=1)
    return {
        "`Separate`'s outputs": lambda: (recordings, separated),
        "`Separate`'s outputs, with `Remix`": lambda: remix(recordings, targets=separated),
        "True references": lambda: (recordings, references),
        "True references, with `Remix`": lambda: remix(recordings, targets=references),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.pseudo_targets", description=__doc__
    )
    scenes.add_selection_options(parser, suites=("paper2",))
    parser.add_argument("--recordings", type=int, default=36)
    parser.add_argument("--epochs", type=int, nargs="+", default=[3, 12])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args(argv)
    suite = scenes.selected(parser, args)["paper2"]
    timing.use_threads(1)
    print(timing.machine_line())

    sets = training_sets(list(recorded(args.data, args.recordings)))
    runs = [*itertools.product(args.epochs, sets)]
    models = [trained(sets[name], count, seed) for count, name in runs for seed in args.seeds]
    gains = [
        [scoring.gains(scene, model.separate(scene.mixture)).sdr for model in models]
        for scene in suite
    ]
    by_seed = np.mean(gains, 0).reshape(len(runs), -1)
    timing.print_table(
        f"SDR gain in dB on {len(suite)} scenes",
        ["Epochs", "Targets", *(f"Seed {seed}" for seed in args.seeds), "Mean"],
        ([*run, *each, each.mean()] for run, each in zip(runs, by_seed, strict=True)),
    )


if __name__ == "__main__":
    main()
