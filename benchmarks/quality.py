"""How well the default separates, beside the peers: ``python -m benchmarks.quality``.

The peers need several hours for all suites, so their scores are cached, and only ``--run-peers``
works out missing ones.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchiva
from benchmarks.common import scenes, scoring, timing
from benchmarks.common.methods import paper_separator
from benchmarks.common.peer_quality import HOP_LENGTH, N_FFT, PEERS, peer_gains
from benchmarks.common.scenes import Scene

Method = Callable[[Scene], torch.Tensor]
Scores = dict[str, dict[str, list[float | None]]]  # SDR gains by method and suite; None: not run


def default_method(device: torch.device, **options: Any) -> Method:
    def separate(scene: Scene) -> torch.Tensor:
        x = scene.mixture.to(device)
        return torchiva.separate(x, scene.sample_rate, n_src=scene.n_src, **options)

    return separate


def paper_method(device: torch.device, backend: str) -> Method:
    separator = paper_separator(torchiva.FasterIVA(10, backend=backend)).to(device)
    return lambda scene: separator(scene.mixture.to(device))


def measure(
    methods: dict[str, Method],
    suites: dict[str, list[Scene]],
    args: argparse.Namespace,
    *,
    peers: bool,
) -> Scores:
    scorer = scoring.Scorer(args.check_every)
    scores: Scores = {}
    for suite, members in suites.items():
        for scene in members:
            found: dict[str, scoring.Gains | None] = {
                name: scorer(scene, method(scene)) for name, method in methods.items()
            }
            if peers:
                found |= {str(peer): peer_gains(peer, scene, run=args.run_peers) for peer in PEERS}
            for name, gains in found.items():
                scores.setdefault(name, {}).setdefault(suite, []).append(gains and gains.sdr)
    return scores


def summary(gains: Sequence[float | None]) -> str | None:
    """Mean (worst tenth) of the scenes that did not fail; None unless every scene was run."""
    if None in gains:
        return None
    finite = [gain for gain in gains if gain is not None and math.isfinite(gain)]
    failed = [f"{len(gains) - len(finite)} failed"] * (len(finite) < len(gains))
    figures = [f"{np.mean(finite):.2f} ({scoring.worst_tenth(finite):.2f})"] if finite else []
    return ", ".join(figures + failed)


def print_scores(title: str, scores: Scores) -> None:
    if scores:
        suites = next(iter(scores.values()))
        header = ["Method", *(f"`{name}` ({len(gains)})" for name, gains in suites.items())]
        rows = [[name, *map(summary, by_suite.values())] for name, by_suite in scores.items()]
        timing.print_table(f"SDR gain in dB, mean (worst tenth): {title}", header, rows)


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    scenes.add_selection_options(parser)
    scoring.add_scoring_option(parser, default=25)
    timing.add_device_option(parser)
    parser.add_argument("--prior", help="also score the default with this: 'speech' or a file")
    parser.add_argument("--run-peers", action="store_true", help="fill the gaps in the cache")
    parser.add_argument("--no-paper", action="store_true", help="leave out FasterIVA's table")
    args = parser.parse_args(argv)
    suites = scenes.selected(parser, args)
    timing.use_threads(1)
    print(timing.machine_line(args.device))

    methods = {"**default**": default_method(args.device)}
    if args.prior:
        priors = torchiva.priors
        prior = priors.speech() if args.prior == "speech" else priors.load(Path(args.prior))
        n_fft = torchiva.Separator(scenes.SAMPLE_RATE, prior=prior).stft.n_fft
        frame = "" if n_fft == N_FFT else f", Hann {n_fft}/{n_fft // 4}"
        methods[f"**default{frame}**"] = default_method(args.device, n_fft=n_fft)
        methods[f"**trained prior{frame}**"] = default_method(
            args.device, prior=prior.to(args.device)
        )
    scores = measure(methods, suites, args, peers=True)
    print_scores(f"{args.draws} draws, Hann {N_FFT}/{HOP_LENGTH}", scores)
    if any(None in gains for by_suite in scores.values() for gains in by_suite.values()):
        print("\nA dash: not in the cache yet; see --run-peers.")

    if not args.no_paper:
        backends = ("reference", timing.fast_backend(args.device))
        methods = {f"FasterIVA, {name}": paper_method(args.device, name) for name in backends}
        suites = {name: suites[name] for name in ("paper2", "paper3") if name in suites}
        print_scores(
            "10 iterations, Hamming 2048/1024", measure(methods, suites, args, peers=False)
        )


if __name__ == "__main__":
    main()
