"""How well the default separates, beside the peers: ``python -m benchmarks.quality``.

Each peer runs on the prior and frame that ``benchmarks.tune_peers`` chose for it. That choice may
not suit other arrays, so it also runs where that search starts. The peers need hours for all
suites, so their scores are cached, and only ``--run-peers`` works out missing ones.
"""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path

import torch

import torchiva
from benchmarks.common import peers, scenes, scoring, timing
from benchmarks.common.methods import (
    DEFAULT_FRAME,
    LONG_FRAME,
    PAPER_FRAME,
    default_method,
    paper_separator,
    separator_method,
)
from benchmarks.common.scenes import SAMPLE_RATE, Scene

PAPER_ITERATIONS = 10


def our_methods(args: argparse.Namespace) -> dict[str, scoring.Method]:
    methods = {
        f'**`"ignore"`, {frame.ms} ms**': default_method(args.device, "ignore", n_fft=frame.n_fft)
        for frame in (DEFAULT_FRAME, LONG_FRAME)
    }
    methods['**`"keep"`, the default**'] = default_method(args.device, "keep")
    if args.prior:
        priors = torchiva.priors
        prior = priors.speech() if args.prior == "speech" else priors.load(Path(args.prior))
        ms = 1000 * torchiva.Separator(SAMPLE_RATE, prior=prior).stft.n_fft // SAMPLE_RATE
        with_prior = functools.partial(default_method, args.device, prior=prior.to(args.device))
        methods[f'**`"ignore"`, trained prior, {ms} ms**'] = with_prior("ignore")
        methods['**`"keep"`, trained prior**'] = with_prior("keep")
    return methods


def print_comparison(
    title: str,
    ours: dict[str, scoring.Method],
    theirs: Sequence[peers.Peer],
    suites: dict[str, list[Scene]],
    args: argparse.Namespace,
) -> None:
    def sdr(peer: peers.Peer, scene: Scene) -> float | None:
        gains = peer.gains(scene, run=args.run_peers) if peer.takes(scene.n_mics) else None
        return None if gains is None else gains.sdr

    if not suites:
        return
    scores = scoring.measure(ours, suites, args.check_every)
    for peer in theirs:
        scores[peer.label] = {
            name: [sdr(peer, scene) for scene in suite] for name, suite in suites.items()
        }
    scoring.print_scores(title, scores)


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

    methods = our_methods(args)
    for n_src, title in ((2, "two sources"), (3, "three or more sources")):
        group = {name: suite for name, suite in suites.items() if min(suite[0].n_src, 3) == n_src}
        pairs = ((peer, peers.starting_point(peer)) for peer in peers.tuned(n_src))
        theirs = list(dict.fromkeys(peer for pair in pairs for peer in pair))
        print_comparison(f"{title}, {args.draws} draws", methods, theirs, group, args)

    if not args.no_paper:
        methods = {
            f"**FasterIVA, {backend}**": separator_method(
                args.device, paper_separator(torchiva.FasterIVA(PAPER_ITERATIONS, backend=backend))
            )
            for backend in ("reference", timing.fast_backend(args.device))
        }
        group = {name: suites[name] for name in ("paper2", "paper3") if name in suites}
        title = f"{PAPER_ITERATIONS} iterations, Laplace, {PAPER_FRAME}"
        print_comparison(title, methods, peers.as_in_the_paper(2, PAPER_ITERATIONS), group, args)
    if not args.run_peers:
        print("\nA dash can mean that a score is not in the cache yet; see --run-peers.")


if __name__ == "__main__":
    main()
