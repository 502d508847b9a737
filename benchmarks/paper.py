"""The paper's experiment: ``python -m benchmarks.paper``.

Draws gain over iterations and over wall time, and prints the gains and the runtime per iteration.
Without a data folder it simulates the paper's geometry. Scores are cached; timings never are.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

import torchiva
from benchmarks.common import plots, scenes, scoring, timing
from benchmarks.common.methods import PAPER_METHODS, PAPER_N_FFT, paper_separator, source_version
from benchmarks.common.peer_quality import separate_waveform
from benchmarks.common.peers import Peer
from benchmarks.common.scenes import Scene
from benchmarks.common.score_cache import cached_gains
from benchmarks.common.simulation import paper_scenes

ITERATIONS = (1, 2, 3, 4, 5, 7, 10, 20, 30)
RACE_SCENES = 12  # The peers are slow, so the race takes about this many, evenly spread.
PEER_ITERATIONS = {
    ("pyroomacoustics", "AuxIVA"): (3, 10, 30),
    ("ssspy", "IPA"): (1, 3, 10),
    ("PyPI torchiva", "ISS"): (3, 10, 30),
}
Method = Callable[[torch.Tensor], torch.Tensor]


def our_series(device: torch.device) -> dict[str, list[Method]]:
    """Each method of the paper, from waveform to waveform, at each of `ITERATIONS`."""
    return {
        name: [_on(device, paper_separator(make(n_iter))) for n_iter in ITERATIONS]
        for name, make in PAPER_METHODS.items()
    }


def peer_series() -> dict[str, list[Method]]:
    """The peers, with the paper's prior and STFT."""
    window = torch.hamming_window(PAPER_N_FFT)

    def run(peer: Peer, x: torch.Tensor) -> torch.Tensor:
        return separate_waveform(peer, x, len(x), window)

    return {
        f"{library} {method}": [functools.partial(run, Peer(library, method, n)) for n in counts]
        for (library, method), counts in PEER_ITERATIONS.items()
    }


def score(
    series: dict[str, list[Method]], suite: Sequence[Scene], version: str, scorer: scoring.Scorer
) -> dict[str, np.ndarray]:
    """For each series, the gains (scenes, points, 3): SDR, SIR and SAR."""

    def compute(name: str, scene: Scene) -> list[scoring.Gains]:
        return [scorer(scene, method(scene.mixture)) for method in series[name]]

    scores: dict[str, list[list[scoring.Gains]]] = {name: [] for name in series}
    for scene, name in itertools.product(suite, series):
        method = f"paper; {name}; {version}"
        scores[name].append(cached_gains(scene, method, functools.partial(compute, name, scene)))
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
    """Seconds and mean SDR gain, for us, the default (on its own STFT) and the peers."""
    ours = our_series(args.device) | {
        "default": [_on(args.device, torchiva.Separator(scenes.SAMPLE_RATE))]
    }
    peers, scorer = peer_series(), scoring.Scorer(args.check_every)
    gains = score(ours, suite, _our_version(args), scorer)
    versions = [(Peer(*key, 1).version, counts) for key, counts in PEER_ITERATIONS.items()]
    gains |= score(peers, suite, str(versions), scorer)
    calls = {
        (name, point): functools.partial(method, suite[0].mixture)
        for name, methods in (ours | peers).items()
        for point, method in enumerate(methods)
    }
    taken = timing.compare(calls, args.repeats, args.device)
    return {
        name: ([taken[name, point] for point in range(values.shape[1])], values[..., 0].mean(0))
        for name, values in gains.items()
    }


def _on(device: torch.device, separator: torchiva.Separator) -> Method:
    separator = separator.to(device)
    return lambda x: separator(x.to(device))


def _our_version(args: argparse.Namespace) -> str:
    return f"{source_version()}; {args.device.type}; {ITERATIONS}"


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    scenes.add_data_option(parser)
    scoring.add_scoring_option(parser, default=200)
    timing.add_timing_options(parser, repeats=2)
    parser.add_argument("--simulate", action="store_true", help="even if there is a data folder")
    parser.add_argument("--draws", choices=("quick", "tuning", "all"), default="all")
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="folder for plots")
    parser.add_argument("--only", choices=("gains", "timing"), help="run one half")
    args = parser.parse_args(argv)
    if args.data != scenes.DEFAULT_DATA_DIR and not scenes.has_data(args.data):
        parser.error(f"{args.data} holds no scenes.jsonl; leave out --data to simulate the scenes")
    if args.simulate or not scenes.has_data(args.data):
        args.data = None
    return args


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    args = parse_arguments(argv)
    timing.use_threads(1)
    kind = "measured" if args.data else "simulated"
    print(f"{timing.machine_line(args.device)}; {kind} rooms")
    args.out.mkdir(parents=True, exist_ok=True)

    suites = {n_src: list(paper_scenes(n_src, args.data, args.draws)) for n_src in (2, 3)}
    if args.only != "timing":
        series, scorer, gains = our_series(args.device), scoring.Scorer(args.check_every), {}
        for n_src, suite in suites.items():
            gains[n_src] = score(series, suite, _our_version(args), scorer)
            print_gains(f"{n_src} sources, {len(suite)} scenes", gains[n_src])
        plots.gain_over_iterations(gains, ITERATIONS, args.out / f"{kind}_iterations.png")
    if args.only != "gains":
        print_runtimes({n_src: suite[0].mixture for n_src, suite in suites.items()}, args)
        few = {
            n_src: suite[:: max(len(suite) // RACE_SCENES, 1)] for n_src, suite in suites.items()
        }
        curves = {n_src: race(suite, args) for n_src, suite in few.items()}
        plots.gain_over_time(curves, args.out / f"{kind}_time.png")
    print(f"\nThe plots are in {args.out}.")


if __name__ == "__main__":
    main()
