"""Close microphones, separate clocks, hum and lossy coding: ``python -m benchmarks.recordings``."""

import argparse
import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import av
import numpy as np
import soxr
import torch

import torchiva
from benchmarks.common import conversations, scenes, scoring, timing
from benchmarks.common.scenes import SAMPLE_RATE, Scene

Suites = dict[str, list[Scene]]

N_TABLES = 6
CODECS = {"Opus": ("libopus", "ogg"), "AAC": ("aac", "mp4"), "MP3": ("libmp3lame", "mp3")}
BIT_RATES = (32, 64, 128)
N_HARMONICS = 24


def default_gain(scene: Scene, mixture: np.ndarray) -> float:
    return scoring.gains(scene, torchiva.separate(mixture, SAMPLE_RATE, n_src=scene.n_src)).sdr


def tables(suites: Suites, args: argparse.Namespace) -> None:
    """Half of the tables take turns for 20 s; at the others, all talk at once for 10 s."""
    rows, voices = [], conversations.long_voices(args.data)
    for n_people in (2, 3, 4):
        raw, own, n_recognised = [], [], 0
        for seed in range(0, N_TABLES, args.every):
            script, seconds = (
                conversations.random_script(n_people, 20, np.random.default_rng(seed)),
                20,
            )
            if seed % 2:
                script, seconds = [(k, 0, 10) for k in range(n_people)], 10
            scene = conversations.at_a_table(voices, script, seconds, 10 * seed + n_people)
            sources = torchiva.separate(scene.mixture, SAMPLE_RATE, ref_mic="own")
            raw += [*conversations.sdr_table(scene.images, scene.mixture).diagonal()]
            own += [*conversations.sdr_table(scene.images, sources).diagonal()]
            n_recognised += torchiva.check_channels(scene.mixture, SAMPLE_RATE).ref_mic == "own"
        gains = np.subtract(own, raw)
        recognised = f"{n_recognised} of {len(gains) // n_people}"
        rows.append([n_people, np.mean(raw), gains.mean(), gains.min(), recognised])
    header = ["People", "Raw track's SDR (dB)", "Mean gain (dB)", "Least gain (dB)", "Recognised"]
    timing.print_table('ref_mic="own" at simulated tables', header, rows)


def alarms(suites: Suites, args: argparse.Namespace) -> None:
    """Arrays on one clock, of which the checks should say nothing."""
    groups = {name: [scene.mixture.numpy() for scene in suite] for name, suite in suites.items()}
    for name in conversations.SUITES:
        indices = range(0, conversations.N_QUICK, args.every)
        groups[name] = [conversations.suite_scene(args.data, name, i).mixture for i in indices]
    rows = [
        [
            f"`{name}`",
            len(group),
            sum(bool(torchiva.check_channels(x, SAMPLE_RATE)[0]) for x in group),
        ]
        for name, group in groups.items()
    ]
    timing.print_table("check_channels", ["Suite", "Scenes", "False alarms"], rows)


def on_another_clock(x: np.ndarray, offset: float, drift_ppm: float) -> np.ndarray:
    """What a recorder that started ``offset`` seconds sooner made of ``x`` ``(samples,)``."""
    start = round(offset * SAMPLE_RATE)
    return soxr.resample(np.pad(x, (max(start, 0), 0))[max(-start, 0) :], 1e6, 1e6 + drift_ppm)


def with_hum(scene: Scene, hertz: float, wander: float) -> torch.Tensor:
    """As loud as the speech. Its frequency swings by ``wander`` hertz every eight seconds."""
    seconds = torch.arange(scene.mixture.shape[1], dtype=torch.float64) / SAMPLE_RATE
    phase = 2 * np.pi * hertz * seconds + 8 * wander * torch.sin(2 * np.pi * seconds / 8)
    starts = 6 * torch.rand(
        N_HARMONICS, scene.n_mics, 1, generator=torch.Generator().manual_seed(0)
    )
    hum = torch.stack([torch.sin(k * phase + at) / k for k, at in enumerate(starts, 1)]).sum(0)
    return scene.mixture + (hum * scene.mixture.std() / hum.std()).float()


def without_lines(x: torch.Tensor, hertz: float) -> torch.Tensor:
    """Notches of 3 Hz at the hum's harmonics."""
    harmonic = torch.fft.rfftfreq(x.shape[-1], 1 / SAMPLE_RATE) / hertz
    is_line = ((harmonic - harmonic.round()).abs() * hertz < 1.5) & (harmonic < N_HARMONICS + 1)
    return torch.fft.irfft(torch.fft.rfft(x) * ~is_line, x.shape[-1])


def hum_loss(scene: Scene, hertz: float, wander: float = 0.0) -> float:
    notched = replace(
        scene,
        mixture=without_lines(scene.mixture, hertz),
        references=without_lines(scene.references, hertz),
    )
    humming = with_hum(scene, hertz, wander)
    # The hum's share goes first, or the clip's edges would spread it far beyond the notches.
    share = (humming - scene.mixture)[0] / scene.n_src
    results = (
        torchiva.separate(scene.mixture, SAMPLE_RATE),
        torchiva.separate(humming, SAMPLE_RATE) - share,
    )
    before, after = (scoring.gains(notched, without_lines(y, hertz)).sdr for y in results)
    return before - after


def coded(x: np.ndarray, codec: str, container: str, bit_rate: int) -> np.ndarray:
    """Stereo after a trip through a codec at 48 kHz."""
    file = io.BytesIO()
    with av.open(file, "w", container) as output:
        stream: Any = output.add_stream(codec, rate=48000, bit_rate=bit_rate)
        frame = av.AudioFrame.from_ndarray(soxr.resample(x.T, SAMPLE_RATE, 48000).T.copy(), "fltp")
        frame.sample_rate, frame.pts = 48000, 0
        output.mux([*stream.encode(frame), *stream.encode(None)])
    file.seek(0)
    with av.open(file, "r") as source:
        samples = np.hstack([frame.to_ndarray() for frame in source.decode(audio=0)])
    return soxr.resample(samples.T, 48000, SAMPLE_RATE).T[:, : x.shape[1]]


def faults(suites: Suites, args: argparse.Namespace) -> None:
    losses: dict[str, list[float]] = {}
    for scene in suites["paper2"]:
        x = scene.mixture.numpy()
        clean, found = default_gain(scene, x), {}
        for offset, drift in ((0.1, 0), (0, 50), (45, -200)):
            aligned = torchiva.align([x[0], on_another_clock(x[1], offset, drift)], SAMPLE_RATE)
            found[f"{offset} s and {drift} ppm off, aligned"] = clean - default_gain(
                scene, aligned[0]
            )
        found["Hum at 60 Hz"] = hum_loss(scene, 60)
        found["Hum at 49.8 Hz, wandering by 0.03 Hz"] = hum_loss(scene, 49.8, 0.03)
        for name, form in CODECS.items():
            for rate in BIT_RATES:
                found[f"{name} at {rate} kb/s"] = clean - default_gain(
                    scene, coded(x, *form, 1000 * rate)
                )
        for name, loss in found.items():
            losses.setdefault(name, []).append(loss)
    rows = [[name, np.mean(values), max(values)] for name, values in losses.items()]
    timing.print_table("SDR lost on `paper2`, in dB", ["Fault", "Mean", "Worst scene"], rows)


TABLES = {table.__name__: table for table in (tables, alarms, faults)}


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.recordings", description=__doc__)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    scenes.add_selection_options(parser)
    args = parser.parse_args(argv)
    if "alarms" not in args.tables:
        args.suites = ["paper2"]
    suites = scenes.selected(parser, args)
    timing.use_threads(1)
    print(timing.machine_line())
    for name in args.tables:
        TABLES[name](suites, args)


if __name__ == "__main__":
    main()
