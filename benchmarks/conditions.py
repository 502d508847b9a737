"""The default on other frames, lengths, bands and pauses: ``python -m benchmarks.conditions``."""

import argparse
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import signal

import torchiva
from benchmarks.common import scenes, scoring, timing
from benchmarks.common.methods import add_reverb_option, default_method
from benchmarks.common.scenes import SAMPLE_RATE, Scene, shortened

FRAME_SIZES = (1024, 2048, 4096, 6144, 8192)
CLIP_SECONDS = (2, 4, 10)


def gain_at_rate(
    scene: Scene, device: torch.device, reverb: str, sample_rate: int, hiss_db: float | None = None
) -> float:
    """Separate at another rate, with hiss above 8 kHz if asked, and score back at 16 kHz."""
    x = _resampled(scene.mixture, SAMPLE_RATE, sample_rate)
    if hiss_db is not None:
        high = signal.butter(12, 9000, "highpass", fs=sample_rate, output="sos")
        x = x + _filtered(_noise_like(x, hiss_db), high)
    if sample_rate < SAMPLE_RATE:
        references = _resampled(scene.references, SAMPLE_RATE, sample_rate)
        return default_gain(Scene(scene.name, x, references, sample_rate), device, reverb)
    y = torchiva.separate(x.to(device), sample_rate, n_src=scene.n_src, reverb=reverb).cpu()
    return scoring.gains(scene, _resampled(y, sample_rate, SAMPLE_RATE)).sdr


def gain_on_telephone(scene: Scene, device: torch.device, reverb: str) -> float:
    """Speech from 300 to 3400 Hz only, over faint noise of full bandwidth."""
    band = signal.butter(8, (300, 3400), "bandpass", fs=SAMPLE_RATE, output="sos")
    x, references = _filtered(scene.mixture, band), _filtered(scene.references, band)
    return default_gain(Scene(scene.name, x + _noise_like(x, -40), references), device, reverb)


def gain_after_pause(
    scene: Scene, device: torch.device, reverb: str, seconds: int, noise_db: float = -np.inf
) -> float:
    n_quiet = seconds * SAMPLE_RATE
    x = torch.nn.functional.pad(scene.mixture, (n_quiet, 0))
    x = x + _noise_like(x, noise_db) * (scene.mixture.std() / x.std())
    y = torchiva.separate(x.to(device), SAMPLE_RATE, n_src=scene.n_src, reverb=reverb).cpu()
    return scoring.gains(scene, y[:, n_quiet:]).sdr


def default_gain(
    scene: Scene, device: torch.device, reverb: str, n_fft: int | None = None
) -> float:
    return scoring.gains(scene, default_method(device, reverb, n_fft=n_fft)(scene)).sdr


CONDITIONS: dict[str, Callable[[Scene, torch.device, str], float]] = {
    "16 kHz": default_gain,
    "8 kHz": functools.partial(gain_at_rate, sample_rate=8000),
    "44.1 kHz, empty above 8 kHz": functools.partial(gain_at_rate, sample_rate=44100),
    "48 kHz, hiss above 8 kHz": functools.partial(gain_at_rate, sample_rate=48000, hiss_db=-20),
    "96 kHz, hiss above 8 kHz": functools.partial(gain_at_rate, sample_rate=96000, hiss_db=-20),
    "telephone band at 16 kHz": gain_on_telephone,
    "after 10 s of digital silence": functools.partial(gain_after_pause, seconds=10),
    "more noise": functools.partial(gain_after_pause, seconds=0, noise_db=-30),
    "more noise, and 20 s of it first": functools.partial(
        gain_after_pause, seconds=20, noise_db=-30
    ),
}


def _resampled(x: torch.Tensor, old_rate: int, new_rate: int) -> torch.Tensor:
    return torch.from_numpy(signal.resample(x.numpy(), x.shape[-1] * new_rate // old_rate, axis=-1))


def _filtered(x: torch.Tensor, sections: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(signal.sosfilt(sections, x.numpy())).float()


def _noise_like(x: torch.Tensor, level_db: float) -> torch.Tensor:
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    return noise * x.std() * 10 ** (level_db / 20)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.conditions", description=__doc__)
    scenes.add_selection_options(parser, suites=("paper2", "paper3", "wide2", "linear2"))
    timing.add_device_option(parser)
    add_reverb_option(parser)
    args = parser.parse_args(argv)
    timing.use_threads(1)
    print(timing.machine_line(args.device))
    suites = scenes.selected(parser, args)

    rows = []
    for name, suite in suites.items():
        for seconds in CLIP_SECONDS:
            clips = [shortened(scene, seconds) for scene in suite]
            gains = [
                [default_gain(clip, args.device, args.reverb, n_fft) for n_fft in FRAME_SIZES]
                for clip in clips
            ]
            rows.append([f"`{name}`", seconds, *np.mean(gains, axis=0).tolist()])
    frames = [f"{1000 * n_fft // SAMPLE_RATE} ms" for n_fft in FRAME_SIZES]
    timing.print_table(
        f"Mean SDR gain in dB by frame length, reverb={args.reverb}",
        ["Suite", "Seconds", *frames],
        rows,
    )

    means = [
        np.mean(
            [
                [gain(scene, args.device, args.reverb) for gain in CONDITIONS.values()]
                for scene in suite
            ],
            axis=0,
        ).tolist()
        for suite in suites.values()
    ]
    header = ["Condition", *(f"`{name}`" for name in suites)]
    timing.print_table(
        f"Mean SDR gain in dB, reverb={args.reverb}",
        header,
        list(zip(CONDITIONS, *means, strict=True)),
    )


if __name__ == "__main__":
    main()
