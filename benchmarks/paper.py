"""The paper's experiment: ``python -m benchmarks.paper``.

Draws gain over iterations, and prints the gains and the runtime per iteration. The race draws gain
over wall time, with each peer at its best, on the scenes of ``benchmarks.quality``. Without a data
folder the paper's geometry is simulated. Scores are cached; timings never are.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import torchiva
from benchmarks.common import cache, peers, plots, scenes, scoring, timing
from benchmarks.common.methods import (
    DEFAULT_FRAME,
    LONG_FRAME,
    PAPER_METHODS,
    default_method,
    paper_separator,
    separator_method,
)
from benchmarks.common.scenes import SAMPLE_RATE, Scene
from benchmarks.common.simulation import paper_scenes
from torchiva.priors import Gauss, Relative

ITERATIONS = (1, 2, 3, 4, 5, 7, 10, 20, 30)
RACE_ITERATIONS = (1, 2, 3, 5, 10)
# A peer's curve has these points before its full count. ILRMA has none.
EARLY_ITERATIONS = {"AuxIVA": (3, 10), "IPA": (1, 3), "ISS": (3, 10)}

Series = dict[str, list[scoring.Method]]  # The points of each curve


def paper_series(iterations: Sequence[int], device: torch.device) -> Series:
    """Each method of the paper, from waveform to waveform."""
    return {
        name: [separator_method(device, paper_separator(make(n_iter))) for n_iter in iterations]
        for name, make in PAPER_METHODS.items()
    }


def score(
    series: Series, points: object, suite: Sequence[Scene], args: argparse.Namespace
) -> dict[str, np.ndarray]:
    """For each series, the gains (scenes, points, 3): SDR, SIR and SAR.

    ``points`` tells series of the same name apart in the cache.
    """
    scorer = scoring.Scorer(args.check_every)

    def compute(name: str, scene: Scene) -> list[scoring.Gains]:
        return [scorer(scene, method(scene)) for method in series[name]]

    scores: dict[str, list[list[scoring.Gains]]] = {name: [] for name in series}
    for scene, name in itertools.product(suite, series):
        key = f"paper; {name}; {points}; {cache.package_digest()}; {args.device.type}"
        scores[name].append(cache.cached_gains(scene, key, functools.partial(compute, name, scene)))
    return {name: np.array(gains) for name, gains in scores.items()}


def print_gains(title: str, gains: dict[str, np.ndarray]) -> None:
    rows = [
        [name, f"Δ{measure}", *values.mean(axis=0)[:, index].tolist()]
        for index, measure in enumerate(("SDR", "SIR", "SAR"))
        for name, values in gains.items()
    ]
    timing.print_table(f"Mean gain in dB: {title}", ["Iterations", "", *ITERATIONS], rows)


def print_runtimes(mixtures: dict[int, torch.Tensor], args: argparse.Namespace) -> None:
    """The cost of iterations 2 to 30, which leaves out whitening and back-projection."""
    rows = []
    for backend in (timing.fast_backend(args.device), "reference"):
        for n_src, x in mixtures.items():
            X = paper_separator().stft(x).to(args.device)
            calls = {
                (name, n_iter): functools.partial(make(n_iter, backend=backend), X)
                for (name, make), n_iter in itertools.product(PAPER_METHODS.items(), (1, 30))
            }
            repeats = args.repeats * (1 if backend == "reference" else 3)
            taken = timing.compare(calls, repeats, args.device)
            each = {name: (taken[name, 30] - taken[name, 1]) / 29 for name in PAPER_METHODS}
            relative = [seconds / each["FastIVA"] for seconds in each.values()]
            rows.append([backend, n_src, *relative, f"{1e3 * each['FastIVA']:.3f}"])
    header = ["Backend", "Sources", *PAPER_METHODS, "FastIVA, ms"]
    timing.print_table("Runtime per iteration, relative to FastIVA", header, rows)


def race(suite: Sequence[Scene], args: argparse.Namespace) -> dict[str, plots.Curve]:
    """Seconds on the first scene and mean SDR gain on all, by the label of each curve.

    No method here looks across frames, so the default runs with ``reverb="ignore"``.
    """
    speech = torchiva.priors.speech().to(args.device)
    ours = {
        f"default, {frame.ms} ms": [default_method(args.device, "ignore", n_fft=frame.n_fft)]
        for frame in (DEFAULT_FRAME, LONG_FRAME)
    }
    ours["default with the speech prior"] = [default_method(args.device, "ignore", prior=speech)]
    models = {
        "FasterIVA, Laplace": (None, DEFAULT_FRAME),
        "relative FasterIVA, Gauss": (Relative(Gauss()), DEFAULT_FRAME),
        "trained FasterIVA": (speech, LONG_FRAME),
    }
    for name, (prior, frame) in models.items():
        layers = (torchiva.FasterIVA(n_iter, prior=prior) for n_iter in RACE_ITERATIONS)
        ours[f"{name}, {frame.ms} ms"] = [
            separator_method(args.device, torchiva.Separator(SAMPLE_RATE, x, n_fft=frame.n_fft))
            for x in layers
        ]
    gains = {
        label: values[..., 0].mean(axis=0).tolist()
        for label, values in score(ours, RACE_ITERATIONS, suite, args).items()
    }
    timers = {
        (label, point): timing.timer(functools.partial(method, suite[0]), args.device)
        for label, methods in ours.items()
        for point, method in enumerate(methods)
    }
    for peer in peers.timed(suite[0].n_src):
        label = f"{peer.name}, {peer.prior}, {peer.frame.ms} ms"
        counts = (*EARLY_ITERATIONS.get(peer.method, ()), peer.n_iter)
        runs = [replace(peer, n_iter=n_iter) for n_iter in counts]
        gains[label] = [run.mean_gain(suite) for run in runs]
        timers |= {(label, i): run.waveform_timer(suite[0].mixture) for i, run in enumerate(runs)}
    taken = timing.best_of(timers, args.repeats)
    return {
        label: plots.Curve([taken[label, point] for point in range(len(values))], values)
        for label, values in gains.items()
    }


def print_race(title: str, curves: dict[str, plots.Curve]) -> None:
    peer = max(
        (c for name, c in curves.items() if not plots.is_ours(name)), key=lambda c: max(c.gains)
    )
    goal, taken = max(zip(peer.gains, peer.seconds, strict=True))
    rows = []
    for name, (seconds, gains) in curves.items():
        reached = [time for time, gain in zip(seconds, gains, strict=True) if gain >= goal]
        sooner = taken / min(reached) if reached else None
        rows.append([name, f"{1e3 * seconds[-1]:.1f}", gains[-1], sooner])
    header = ["Method", "ms", "SDR gain (dB)", f"Times sooner at the best peer's {goal:.2f} dB"]
    timing.print_table(f"The end of each curve: {title}", header, rows)


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    scenes.add_data_option(parser)
    scoring.add_scoring_option(parser, default=200)
    timing.add_timing_options(parser, repeats=2)
    parser.add_argument("--simulate", action="store_true", help="even if there is a data folder")
    parser.add_argument(
        "--draws",
        choices=("quick", "tuning", "all"),
        default="all",
        help="of the gains; the race takes the quick set",
    )
    parser.add_argument("--out", type=Path, help="folder for plots")
    parser.add_argument("--only", choices=("gains", "runtime", "race"), help="run one part")
    args = parser.parse_args(argv)
    if args.data != scenes.DEFAULT_DATA_DIR and not scenes.has_data(args.data):
        parser.error(f"{args.data} holds no scenes.jsonl; leave out --data to simulate the scenes")
    if args.simulate or not scenes.has_data(args.data):
        args.data = None
    args.out = args.out or scenes.plot_folder(args.data)
    return args


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    args = parse_arguments(argv)
    timing.use_threads(1)
    kind = "measured" if scenes.is_measured(args.data) else "simulated"
    print(f"{timing.machine_line(args.device)}; {kind} rooms")
    args.out.mkdir(parents=True, exist_ok=True)

    if args.only in (None, "gains"):
        series, gains = paper_series(ITERATIONS, args.device), {}
        for n_src in (2, 3):
            suite = list(paper_scenes(n_src, args.data, args.draws))
            gains[n_src] = score(series, ITERATIONS, suite, args)
            print_gains(f"{n_src} sources, {len(suite)} scenes", gains[n_src])
        plots.gain_over_iterations(gains, ITERATIONS, args.out / f"{kind}_iterations.png")
    if args.only in (None, "runtime"):
        print_runtimes({n: next(paper_scenes(n, args.data, "quick")).mixture for n in (2, 3)}, args)
    if args.only in (None, "race"):
        panels = {}
        for n_src in (2, 3):
            suite = list(paper_scenes(n_src, args.data, "quick"))
            title = f"{n_src} sources, {len(suite)} scenes"
            panels[title] = race(suite, args)
            print_race(title, panels[title])
        plots.gain_over_time(panels, args.out / f"{kind}_time.png")
    print(f"\nThe plots are in {args.out}.")


if __name__ == "__main__":
    main()
