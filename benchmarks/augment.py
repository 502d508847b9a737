"""How many four-second stereo clips one worker remixes a second, and how well it separates them.

The peer is the same transform on pyroomacoustics' AuxIVA. It gets our STFT, which is faster than
its own: on half of Remix's frame, and on its best for ten-second scenes. SDR is scored on the
sources that each remix's output and gains imply. ``changes`` gives what gains and drops deliver.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyroomacoustics
import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from benchmarks import steering
from benchmarks.common import peers, scenes, scoring, timing
from benchmarks.common.scenes import SAMPLE_RATE, Scene
from torchiva.augment import Remix
from torchiva.frontend.stft import STFT
from torchiva.iva.recipes import default_iva

CLIP_SAMPLES = 4 * SAMPLE_RATE
# Gains far apart, so that the two sources can be solved for from the input and the output.
SCORING_GAINS_DB = (-20.0, 20.0)
TIMED_CLIPS = 4
LOADER_BATCH = 8
LOADER_BATCHES = 25
OURS = "Remix"

Transform = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a clip (mics, samples) to its remix and the sources' gains in dB."""


def ours(remix: Remix, device: torch.device) -> Transform:
    def transform(clip: Tensor) -> tuple[Tensor, Tensor]:
        remixed, draws = remix(clip.to(device), return_draws=True)
        return remixed.cpu(), draws.gain_db

    return transform


def on_pyroomacoustics(stft: STFT, n_iter: int, model: str) -> Transform:
    def transform(clip: Tensor) -> tuple[Tensor, Tensor]:
        spectra = stft(clip).permute(2, 1, 0).contiguous().numpy()
        sources, demixing = pyroomacoustics.bss.auxiva(
            spectra, n_iter=n_iter, model=model, proj_back=False, return_filters=True
        )
        gain_db = torch.empty(len(clip)).uniform_(*SCORING_GAINS_DB)
        mixing = np.linalg.inv(demixing) * 10 ** (gain_db.numpy() / 20)
        remixed = torch.from_numpy(mixing @ sources.transpose(1, 2, 0)).transpose(0, 1)
        return stft.inverse(remixed, clip.shape[-1]), gain_db

    return transform


def contenders(device: torch.device) -> dict[str, Transform]:
    remix = functools.partial(Remix, SAMPLE_RATE, p=1, gain_db=SCORING_GAINS_DB)
    backend = timing.fast_backend(device)
    light = remix(backend=backend)
    transforms = {
        OURS: ours(light, device),
        "Remix with the offline recipe": ours(remix(default_iva(backend=backend)), device),
    }
    stft = remix(n_fft=2048).separator.stft  # The peer separates these clips better on it.
    for n_iter, model in ((20, "laplace"), (10, "gauss"), (20, "gauss"), (50, "gauss")):
        name = f"pyroomacoustics AuxIVA, {model.title()}, {n_iter}"
        default = " (its default)" if model == "laplace" else ""
        transforms[name + default] = on_pyroomacoustics(stft, n_iter, model)
    best = peers.tuned_auxiva(2)
    stft = STFT(SAMPLE_RATE, **best.frame._asdict())
    transforms[f"{best}, {best.frame}"] = on_pyroomacoustics(stft, best.n_iter, best.prior.lower())
    return transforms


def excerpt(scene: Scene, index: int) -> Scene:
    """Four seconds of a scene, from a place that moves with ``index``."""
    start = index % 4 * CLIP_SAMPLES // 2
    span = slice(start, start + CLIP_SAMPLES)
    return Scene(scene.name, scene.mixture[:, span].clone(), scene.references[:, span].clone())


def sdr_gain(transform: Transform, scene: Scene) -> float:
    """The first microphone is s₁ + s₂ before and g₁s₁ + g₂s₂ after, which gives both sources."""
    remixed, gain_db = transform(scene.mixture)
    first, second = 10 ** (gain_db.double() / 20)
    before, after = scene.mixture[0].double(), remixed[0].double()
    source = (after - second * before) / (first - second)
    return scoring.gains(scene, torch.stack([source, before - source])).sdr


def remix_each(remix: Remix, clips: list[Tensor]) -> Tensor:
    return default_collate([remix(clip) for clip in clips])


def remix_together(remix: Remix, clips: list[Tensor]) -> Tensor:
    return remix(torch.stack(clips))


def loader_rate(clips: Sequence[Tensor], collate: Callable[..., Tensor], repeats: int) -> float:
    """Clips a second out of a DataLoader with one worker, the transfer included."""
    dataset: Any = list(itertools.islice(itertools.cycle(clips), LOADER_BATCH * LOADER_BATCHES))
    collate = functools.partial(collate, Remix(SAMPLE_RATE, p=1, backend="native"))
    loader = DataLoader(
        dataset, LOADER_BATCH, num_workers=1, collate_fn=collate, persistent_workers=True
    )

    return (
        len(dataset) / timing.compare({"epoch": lambda: list(map(len, loader))}, repeats)["epoch"]
    )


def lone_talkers(data_dir: Path) -> list[Scene]:
    """The voices take turns in each of paper2's rooms, distances and directions."""
    voices = sorted((data_dir / "speech").glob("*.flac"))
    rooms = sorted((data_dir / "rirs").glob("reverb_*.wav"))
    found = []
    for index, (room, first) in enumerate(itertools.product(rooms, (0, 2, 4))):
        voice = scenes.read_audio(voices[index % len(voices)])[0]
        responses = scenes.read_audio(room)[first : first + 2]
        found.append(scenes.mix(room.stem, [voice], [responses], index))
    return found


def drops(suite: Sequence[Scene]) -> list[object]:
    """The share of drops that go ahead, and the most that any talker loses in each clip."""
    remix = Remix(SAMPLE_RATE, p=1, gain_db=(0, 0), p_drop=1)
    outputs, draws = remix(torch.stack([scene.mixture for scene in suite]), return_draws=True)
    falls = np.array([-steering.gains_in(*pair).min() for pair in zip(outputs, suite, strict=True)])
    return [f"{int((draws.dropped >= 0).sum())} of {len(suite)}", falls.mean(), falls.max()]


def changes(pairs: Sequence[Scene], data_dir: Path) -> None:
    rows = []
    for whole in (pairs, lone_talkers(data_dir)):
        for suite in (whole, [excerpt(scene, index) for index, scene in enumerate(whole)]):
            balances = [steering.balance(Remix(SAMPLE_RATE, p=1), scene) for scene in suite]
            drawn, delivered = np.sum(balances, 0)
            share = 100 * delivered / drawn if whole is pairs else None
            seconds = suite[0].mixture.shape[-1] // SAMPLE_RATE
            rows.append([suite[0].n_src, seconds, share, *drops(suite)])
    header = ["Talkers", "Seconds", "Change delivered (%)", "Drops", "Mean fall (dB)", "Most (dB)"]
    timing.print_table("Remix on stereo", header, rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.augment", description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "changes"], default="speed")
    scenes.add_data_option(parser)
    timing.add_timing_options(parser)
    parser.add_argument("--limit", type=int, help="score only the first scenes")
    args = parser.parse_args(argv)
    scenes.require_data(parser, args)
    timing.use_threads(1)
    torch.manual_seed(0)
    print(timing.machine_line(args.device))

    suite = scenes.load_suite("paper2", args.data, limit=args.limit)
    if args.part == "changes":
        changes(suite, args.data)
        return
    excerpts = [excerpt(scene, index) for index, scene in enumerate(suite)]
    clips = [scene.mixture for scene in excerpts]
    transforms = contenders(args.device)
    sdr = np.array([[sdr_gain(t, scene) for t in transforms.values()] for scene in excerpts])

    timed = clips[:TIMED_CLIPS]

    def each_clip(transform: Transform) -> Callable[[], object]:
        return lambda: [transform(clip) for clip in timed]

    seconds = timing.compare({name: each_clip(t) for name, t in transforms.items()}, args.repeats)
    timing.print_table(
        f"Remixing {len(clips)} four-second 16 kHz stereo clips of paper2, one a call, one thread",
        ["Transform", "Clips a second", "Remix is faster by", "SDR gain (dB)", "Worst tenth (dB)"],
        (
            [name, len(timed) / taken, taken / seconds[OURS], db.mean(), scoring.worst_tenth(db)]
            for (name, taken), db in zip(seconds.items(), sdr.T, strict=True)
        ),
    )
    timing.print_table(
        f"Remix in a DataLoader with one worker, batches of {LOADER_BATCH}",
        ["Each call takes", "Clips a second"],
        [
            ["one clip", loader_rate(clips, remix_each, args.repeats)],
            ["the batch", loader_rate(clips, remix_together, args.repeats)],
        ],
    )
    if args.device.type != "cpu":
        batch = torch.stack(clips).to(args.device)
        remix = Remix(SAMPLE_RATE, p=1, backend=timing.fast_backend(args.device))
        taken = timing.compare({OURS: lambda: remix(batch)}, args.repeats, args.device)[OURS]
        timing.print_table(
            f"Remix on a batch that is already on {args.device}",
            ["Clips in the batch", "Clips a second"],
            [[len(batch), len(batch) / taken]],
        )


if __name__ == "__main__":
    main()
