"""What the trained prior costs, and where it helps or not: ``python -m benchmarks.prior``.

The prior also brings a longer frame, so each table shows the blind recipe and the prior at both
frames. ``benchmarks.quality --prior speech`` scores every suite in full.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torchaudio.functional import resample

import torchiva
from benchmarks.common import scenes, scoring, simulation, timing
from benchmarks.common.scenes import N_SAMPLES, SAMPLE_RATE, Scene, shortened
from benchmarks.common.scoring import Method
from torchiva.files.request import METHODS
from torchiva.frontend.stft import default_n_fft
from torchiva.iva.recipes import refined_iva
from torchiva.priors import Gauss, Neural, Relative

N_DUETS = 6
PENTATONIC = (0, 2, 4, 7, 9, 12)


def methods(prior: Neural, device: torch.device) -> dict[str, Method]:
    def separate(scene: Scene, prior: Neural | None, seconds: float) -> torch.Tensor:
        rate = scene.sample_rate
        n_fft = default_n_fft(rate, seconds)
        return torchiva.separate(
            scene.mixture.to(device), rate, prior=prior, n_fft=n_fft, reverb="ignore"
        )

    frames = (default_n_fft(SAMPLE_RATE) / SAMPLE_RATE, prior.frame_seconds)
    return {
        f"{name}, {1000 * seconds:.0f} ms": partial(separate, prior=model, seconds=seconds)
        for name, model in (("blind", None), ("trained prior", prior))
        for seconds in frames
    }


def each_method(prior: Neural, device: torch.device) -> dict[str, Method]:
    """What the command runs for ``--method``, without and with ``--prior``."""

    def separate(scene: Scene, name: str, refine: bool) -> torch.Tensor:
        layer, arguments = METHODS[name]
        iva = getattr(torchiva, layer)(**arguments, n_src=scene.n_src)
        iva = refined_iva(iva, prior) if refine else iva
        return torchiva.separate(scene.mixture.to(device), scene.sample_rate, iva)

    return {
        f"`{name}`" + ", trained prior" * refine: partial(separate, name=name, refine=refine)
        for name in METHODS
        for refine in (False, True)
    }


def print_rules(prior: Neural, suites: dict[str, list[Scene]], device: torch.device) -> None:
    """The paper's rule on its own, with each prior on the frame that ``Separator`` takes for it."""
    models = {"Laplace": None, "relative Gauss": Relative(Gauss()), "trained": prior}

    def separate(scene: Scene, model: torch.nn.Module | None) -> torch.Tensor:
        layer = torchiva.FasterIVA(prior=model, n_src=scene.n_src)
        return torchiva.Separator(scene.sample_rate, layer)(scene.mixture.to(device))

    rows = []
    for name, model in models.items():
        gains = ([scoring.gains(x, separate(x, model)).sdr for x in one] for one in suites.values())
        rows.append([name, *(f"{np.mean(each):.2f} ({min(each):.2f})" for each in gains)])
    header = ["Prior", *(f"`{name}`" for name in suites)]
    timing.print_table("SDR gain in dB, mean (worst scene): FasterIVA(10)", header, rows)


def at_rate(method: Method, sample_rate: int) -> Method:
    """Separate at another rate, and score at the scene's own."""

    def separate(scene: Scene) -> torch.Tensor:
        mixture = resample(scene.mixture, scene.sample_rate, sample_rate)
        sources = method(replace(scene, mixture=mixture, sample_rate=sample_rate))
        return resample(sources, sample_rate, scene.sample_rate)

    return separate


def duet(index: int, in_step: bool) -> Scene:
    """A plucked and a bowed synthetic instrument in one key, on one beat or each on its own."""
    rng = np.random.default_rng(index)
    beats = rng.uniform(0.25, 0.5, 1 if in_step else 2) * np.ones(2)
    parts = [tune(147, beats[0], 5.0, rng), tune(294, beats[1], 0.3, rng)]
    t60 = list(simulation.ROOM_SIZES)[index % len(simulation.ROOM_SIZES)]
    return scenes.mix(f"duet/{index}", parts, simulation.room_responses(t60, 1.0, 2), index)


def tune(root_hz: float, beat: float, fading: float, rng: np.random.Generator) -> np.ndarray:
    notes: list[np.ndarray] = []
    harmonics = np.arange(1, 13)[:, None]
    while sum(map(len, notes)) < N_SAMPLES:
        time = np.arange(round(beat * SAMPLE_RATE) * rng.integers(1, 4)) / SAMPLE_RATE
        pitch = root_hz * 2 ** (rng.choice(PENTATONIC) / 12)
        phases = 2 * np.pi * (pitch * harmonics * time + rng.random(harmonics.shape))
        partials = np.sin(phases) / harmonics * np.exp(-fading * harmonics**0.5 * time)
        edges = np.minimum(np.minimum(time, time[-1] - time) / 0.01, 1)
        notes.append(rng.uniform(0.5, 1) * edges * partials.sum(0))
    return np.concatenate(notes)[:N_SAMPLES]


def print_speed(prior: Neural, args: argparse.Namespace) -> None:
    mixture = duet(0, in_step=False).mixture.to(args.device)
    backend = timing.fast_backend(args.device)
    calls = {
        name: partial(
            torchiva.separate, mixture, SAMPLE_RATE, prior=model, backend=backend, reverb="ignore"
        )
        for name, model in (("default", None), ("default, trained prior", prior))
    }
    seconds = timing.compare(calls, args.repeats, args.device)
    rows = [
        [name, round(N_SAMPLES / SAMPLE_RATE / taken), taken / seconds["default"]]
        for name, taken in seconds.items()
    ]
    header = ["Method", "Times real time", "Time over the default's"]
    timing.print_table(f"10 s of stereo at 16 kHz, reverb=ignore, {backend} backend", header, rows)


def print_quality(prior: Neural, suites: dict[str, list[Scene]], args: argparse.Namespace) -> None:
    compared = methods(prior, args.device)

    def table(title: str, methods: dict[str, Method], suites: dict[str, list[Scene]]) -> None:
        scoring.print_scores(
            f"{title}, reverb=ignore", scoring.measure(methods, suites, args.check_every)
        )

    duets = {
        name: [duet(index, in_step) for index in range(N_DUETS)]
        for name, in_step in (("own beats", False), ("one beat", True))
    }
    table("duets of synthetic instruments", compared, duets)
    if not suites:
        return
    table("the frame's share and the prior's", compared, suites)
    name, first = next(iter(suites.items()))
    table(
        f"{name}, cut short", compared, {f"{s} s": [shortened(x, s) for x in first] for s in (3, 5)}
    )
    blind, *_, trained = compared.items()
    by_rate = {
        f"{label}, {rate // 1000} kHz": at_rate(method, rate)
        for rate in (8000, 16000, 48000)
        for label, method in (blind, trained)
    }
    table("resampled", by_rate, {name: first[::2]})


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.prior", description=__doc__)
    scenes.add_selection_options(parser, suites=("paper2", "paper3"))
    scoring.add_scoring_option(parser, default=100)
    timing.add_timing_options(parser, repeats=10)
    parser.add_argument("--file", help="a prior's file, in place of the speech prior")
    parser.add_argument("--only-speed", action="store_true", help="leave out the quality tables")
    parser.add_argument("--methods", action="store_true", help="score each --method instead")
    parser.add_argument("--rule", action="store_true", help="score FasterIVA on its own instead")
    args = parser.parse_args(argv)
    timing.use_threads(1)
    print(timing.machine_line(args.device))

    prior = torchiva.priors.load(args.file) if args.file else torchiva.priors.speech()
    if args.rule:
        print_rules(prior.to(args.device), scenes.selected(parser, args), args.device)
        return
    if args.methods:
        compared = each_method(prior.to(args.device), args.device)
        scores = scoring.measure(compared, scenes.selected(parser, args), args.check_every)
        scoring.print_scores("each --method, reverb=ignore", scores)
        return
    print_speed(prior.to(args.device), args)
    if not args.only_speed:
        has_data = scenes.has_data(args.data)
        print_quality(prior, scenes.selected(parser, args) if has_data else {}, args)
        if not has_data:
            print(f"\n{args.data} holds no scenes, so speech was not scored; see --data.")


if __name__ == "__main__":
    main()
