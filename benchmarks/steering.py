"""The layer under a guide beside torchaudio's MVDR beamformers, and what Remix delivers.

Every method gets the same masks: true ratio masks at the first microphone, or those spoilt as a
network might spoil them. Each MVDR has its best frame. ``learning`` trains a mask network.
"""

import argparse
import functools
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate
from torchaudio import functional, transforms

import torchiva
from benchmarks.common import scenes, scoring, timing
from benchmarks.common.scenes import SAMPLE_RATE, Scene
from torchiva.augment import Remix
from torchiva.frontend.stft import STFT

FRAMES = (2048, 4096, 8192, 16384)
LOADINGS = (1e-7, 1e-4, 1e-2)
OUR_FRAME = 4096
SEEDS = range(8)  # Some runs end with one of the two voices wrong.
Suites = Mapping[str, Sequence[Scene]]
Method = Callable[[Tensor, Tensor], Tensor]  # From a mixture and masks to the sources.


def true_masks(scene: Scene, n_fft: int) -> Tensor:
    power = STFT(SAMPLE_RATE, n_fft)(scene.references).abs().square()
    return power / (power.sum(0) + 1e-12)


def spoilt_masks(scene: Scene, n_fft: int) -> Tensor:
    """Blurred over 100 Hz and 0.2 s, with errors of that size in the logits, whatever the frame."""
    masks = true_masks(scene, n_fft)
    size = [2 * round(x / 2) + 1 for x in (100 * n_fft / SAMPLE_RATE, 0.8 * SAMPLE_RATE / n_fft)]
    blurred = avg_pool2d(masks, size, 1, [n // 2 for n in size], count_include_pad=False)
    errors = torch.randn(1, len(masks), 80, 50, generator=torch.Generator().manual_seed(0))
    return ((blurred + 1e-3).log() + interpolate(errors, masks.shape[1:])[0]).softmax(0)


def mvdr(kind: str, n_fft: int, loading: float) -> Method:
    stft = STFT(SAMPLE_RATE, n_fft)

    def run(mixture: Tensor, masks: Tensor) -> Tensor:
        spectra = stft(mixture).to(torch.complex128).expand(len(masks), -1, -1, -1)
        target, rest = (functional.psd(spectra, mask) for mask in (masks, 1 - masks))
        if kind == "SoudenMVDR":
            sources = transforms.SoudenMVDR()(spectra, target, rest, 0, diag_eps=loading)
        else:
            rtf = functional.rtf_power(target, rest, 0, diag_eps=loading)
            sources = transforms.RTFMVDR()(spectra, rtf, rest, 0, diag_eps=loading)
        return stft.inverse(sources, mixture.shape[-1])

    return run


def guided(reverb: str) -> Method:
    layer = torchiva.Separator(SAMPLE_RATE, reverb=reverb)
    return lambda mixture, masks: layer(mixture, guide=masks)


def compared(
    suite: Sequence[Scene], make: Callable[..., Tensor], repeats: int
) -> list[list[object]]:
    """Each method's name, gain and time with the masks that ``make`` gives."""
    masks = functools.cache(make)

    def gain(choice: tuple[Method, int], some: Sequence[Scene] = suite[::5]) -> float:
        method, n_fft = choice
        return scoring.mean_gain(lambda scene: method(scene.mixture, masks(scene, n_fft)), some)

    def best(kind: str, frames: Sequence[int]) -> tuple[Method, int]:
        return max(((mvdr(kind, n, loading), n) for n in frames for loading in LOADINGS), key=gain)

    methods = {f'`Separator(reverb="{r}")`': (guided(r), OUR_FRAME) for r in ("keep", "ignore")}
    for kind in ("SoudenMVDR", "RTFMVDR"):
        choice = best(kind, FRAMES)
        methods[f"`{kind}`, {choice[1] * 1000 // SAMPLE_RATE} ms"] = choice
    methods["`SoudenMVDR` on our frame"] = best("SoudenMVDR", [OUR_FRAME])
    first = suite[0]
    calls = {
        k: functools.partial(m, first.mixture, masks(first, n)) for k, (m, n) in methods.items()
    }
    seconds = timing.compare(calls, repeats)
    return [[k, gain(choice, suite), round(1e3 * seconds[k])] for k, choice in methods.items()]


def beamformers(suites: Suites, args: argparse.Namespace) -> None:
    rows = [
        [f"`{name}`", label, *row]
        for name, suite in suites.items()
        for label, make in (("true", true_masks), ("spoilt", spoilt_masks))
        for row in compared(suite, make, args.repeats)
    ]
    header = ["Suite", "Masks", "Method", "SDR gain (dB)", "Time (ms)"]
    timing.print_table("Ten seconds, with the same masks", header, rows)


def gains_in(output: Tensor, scene: Scene) -> np.ndarray:
    """Each reference's gain in dB at the first microphone, by least squares."""
    gains = torch.linalg.lstsq(scene.references.T.double(), output[0].double()).solution
    return 20 * gains.abs().log10().numpy()


def balance(remix: Remix, scene: Scene) -> tuple[float, float]:
    """The spread in dB of the gains that were drawn, and of those that the talkers got."""
    output, draws = remix(scene.mixture, return_draws=True)
    return float(np.ptp(draws.gain_db.numpy())), float(np.ptp(gains_in(output, scene)))


def fall(remix: Remix, scene: Scene) -> tuple[float, float]:
    """A dropped talker's fall in dB, and the same if all else that is wrong counts as theirs."""
    output = remix(scene.mixture)
    left = output[0] - scene.references.sum(0) + scene.references
    ratios = scene.references.norm(dim=1) / left.norm(dim=1)
    return -gains_in(output, scene).min(), float(20 * ratios.log10().max())


def remixes(suites: Suites, args: argparse.Namespace) -> None:
    rows = []
    for name, suite in suites.items():
        for reverb in ("ignore", "keep"):
            torch.manual_seed(0)
            make = functools.partial(Remix, SAMPLE_RATE, p=1, n_src=suite[0].n_src, reverb=reverb)
            changes = [balance(make(), scene) for scene in suite]
            drawn, got = np.mean(changes, 0)
            drop = np.mean([fall(make(gain_db=(0, 0), p_drop=1), scene) for scene in suite], 0)
            call = {reverb: functools.partial(make(), suite[0].mixture)}
            seconds = timing.compare(call, args.repeats)[reverb]
            rows.append(
                [
                    f"`{name}`",
                    reverb,
                    drawn,
                    got,
                    round(100 * got / drawn),
                    *drop,
                    round(1e3 * seconds),
                ]
            )
    header = ["Suite", "`reverb`", "Change of balance drawn (dB)", "Delivered (dB)", "%"]
    timing.print_table(
        "Remix",
        [*header, "A dropped talker's fall (dB)", "With all errors (dB)", "Time (ms)"],
        rows,
    )


def tutorial() -> dict[str, Any]:
    """What the target-speaker tutorial defines before it trains."""
    text = (Path(__file__).parents[1] / "docs" / "target-speaker.md").read_text(encoding="utf-8")
    code, names = "".join(re.findall(r"(?s)```python\n(.*?)```", text)), dict[str, Any]()
    with tempfile.TemporaryDirectory() as folder:
        demo = [sys.executable, "-m", "torchiva", "demo"]
        subprocess.run(demo, cwd=folder, check=True, capture_output=True)
        exec(
            code.partition("\nmodel, ")[0].replace("torchiva-demo", f"{folder}/torchiva-demo"),
            names,
        )
    return names


@torch.enable_grad()
def learning(_: Suites, args: argparse.Namespace) -> None:
    """The tutorial's network, trained on the output's SNR alone, at a rate that falls to zero."""
    examples, snr, make = itemgetter("examples", "snr", "Extractor")(tutorial())

    def trained(layer: torchiva.IVA, seed: int) -> float:
        torch.manual_seed(seed)
        model, (*held_out, wanted) = make(), examples(64)
        model.iva, optimiser = layer, torch.optim.Adam(model.parameters(), lr=1e-2)
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, args.steps)
        for _ in range(args.steps):
            *inputs, target = examples(8)
            optimiser.zero_grad()
            (-snr(model(*inputs)[0], target)).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
        return snr(model(*held_out)[0], wanted).item()

    layers = {"FasterIVA(2)": torchiva.FasterIVA(2), 'AuxIVA(2, "ip2")': torchiva.AuxIVA(2, "ip2")}
    results = {name: [trained(layer, seed) for seed in SEEDS] for name, layer in layers.items()}
    rows = [[f"`{name}`", *each, float(np.mean(each))] for name, each in results.items()]
    header = ["Layer", *(f"Seed {seed}" for seed in SEEDS), "Mean"]
    timing.print_table(f"Held-out SNR in dB after {args.steps} steps", header, rows)


TABLES = {"beamformers": beamformers, "remixes": remixes, "learning": learning}


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.steering", description=__doc__)
    parser.add_argument("table", choices=TABLES)
    scenes.add_selection_options(parser, suites=("paper2", "over2x4"))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200, help="of training, in `learning`")
    args = parser.parse_args(argv)
    suites = scenes.selected(parser, args)
    timing.use_threads(1)
    print(timing.machine_line())
    TABLES[args.table](suites, args)


if __name__ == "__main__":
    main()
