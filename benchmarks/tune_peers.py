"""Choose each peer's prior and frame: ``python -m benchmarks.tune_peers``.

The search climbs on the mean SDR gain over a few tuning draws, which no other table reports. From
the best setting so far it tries half and twice the frame, and then the other priors, until none is
better. Its choices are recorded in `benchmarks.common.peers.TUNED`. Scores are cached.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from benchmarks.common import peers, scenes, timing
from benchmarks.common.methods import DEFAULT_FRAME, LONG_FRAME, hann
from benchmarks.common.peers import Peer

FRAMES_MS = (128, 256, 512, 1024)
# Of the 90 tuning scenes, this takes two of each room and distance for two sources, one for three.
STRIDES = {2: 8, 3: 16}


def search(peer: Peer, score: Callable[[Peer], float]) -> dict[Peer, float]:
    """The score of every setting that the climb visits."""
    priors = peers.PRIORS[peer.method]
    scores: dict[Peer, float] = {}
    untried = [replace(peer, prior=priors[0], frame=frame) for frame in (DEFAULT_FRAME, LONG_FRAME)]
    while untried:
        scores |= {setting: score(setting) for setting in untried}
        best = best_setting(scores)
        lengths = [ms for ms in (best.frame.ms // 2, best.frame.ms * 2) if ms in FRAMES_MS]
        frames = [replace(best, frame=hann(ms)) for ms in lengths]
        others = [replace(best, prior=prior) for prior in priors]
        untried = [s for s in frames if s not in scores] or [s for s in others if s not in scores]
    return scores


def best_setting(scores: dict[Peer, float]) -> Peer:
    """A setting that failed on some scene scores NaN, and loses."""
    return max(scores, key=lambda peer: -math.inf if math.isnan(scores[peer]) else scores[peer])


def print_search(n_src: int, suite: Sequence[scenes.Scene]) -> None:
    rows, notes = [], []
    for recorded in peers.tuned(n_src):
        scores = search(recorded, lambda peer: peer.mean_gain(suite))
        best = best_setting(scores)
        cells = {s: f"**{db:.2f}**" if s == best else f"{db:.2f}" for s, db in scores.items()}
        for prior in peers.PRIORS[recorded.method]:
            settings = [replace(recorded, prior=prior, frame=hann(ms)) for ms in FRAMES_MS]
            rows.append([str(settings[0]), *map(cells.get, settings)])
        if best != recorded:
            notes.append(f"peers.TUNED holds {recorded.label}, but the best is {best.label}.")
    title = f"Mean SDR gain in dB: {n_src} sources, {len(suite)} tuning scenes (a dash: not tried)"
    timing.print_table(title, ["Peer", *(f"{ms} ms" for ms in FRAMES_MS)], rows)
    print("", *notes, sep="\n", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tune_peers", description=__doc__)
    scenes.add_data_option(parser)
    parser.add_argument("--sources", nargs="+", type=int, choices=STRIDES, default=list(STRIDES))
    args = parser.parse_args(argv)
    timing.use_threads(1)
    for n_src in args.sources:
        try:
            suite = scenes.load_suite(f"paper{n_src}", args.data, "tuning")
        except FileNotFoundError as error:
            parser.error(str(error))
        print_search(n_src, suite[:: STRIDES[n_src]])


if __name__ == "__main__":
    main()
