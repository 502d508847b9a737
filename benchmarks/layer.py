"""The differentiable layer beside PyPI's torchiva: time, memory, operations, compilation.

python -m benchmarks.layer [time] [memory] [operations] [compile]
"""

import argparse
import os
import tempfile
from collections.abc import Callable
from functools import partial

import torch

from benchmarks.common import timing
from benchmarks.common.inputs import random_spectrum
from benchmarks.common.peer_process import METHODS, PypiTorchiva
from benchmarks.common.tracing import Trace, peak_bytes
from torchiva import AuxIVA, FasterIVA, FastIVA, priors

BATCH = 4


def spectra(n_mics: int, device: torch.device, batch: int = BATCH) -> torch.Tensor:
    return random_spectrum(batch, n_mics).to(device)


def peer_methods(n_mics: int) -> list[str]:
    return [method for method in METHODS if method != "ip2" or n_mics == 2]


def run(layer: Callable[..., torch.Tensor], X: torch.Tensor, backward: bool) -> None:
    Y = layer(X.detach().requires_grad_(backward))
    if backward:
        timing.energy(Y).backward()


def times(args: argparse.Namespace) -> None:
    rows = []
    cases = [(k, False) for k in (2, 3, 4, 6, 8)] + [(k, True) for k in (2, 3, 4)]
    with PypiTorchiva() as peer:
        for n_mics, backward in cases:
            X = spectra(n_mics, args.device)
            peer.load(X)
            # One untimed round finds the peer's fastest method; only that one is repeated.
            theirs = {
                method: partial(peer.seconds, method, backward=backward)
                for method in peer_methods(n_mics)
            }
            fastest = min(theirs, key=lambda method: theirs[method]())
            ours = timing.timer(partial(run, FasterIVA(backend="tensor"), X, backward), args.device)
            best = timing.best_of({"ours": ours, "peer": theirs[fastest]}, args.repeats)
            name = "forward and backward" if backward else "forward"
            milliseconds = [round(1e3 * seconds) for seconds in best.values()]
            rows.append([name, n_mics, *milliseconds, fastest, best["peer"] / best["ours"]])
    header = ["Pass", "Microphones", "`tensor`, ms", "Peer, ms", "Peer's fastest", "Ratio"]
    timing.print_table("Batch 4, 1025 × 157, 10 iterations, Laplace", header, rows)


def memory(args: argparse.Namespace) -> None:
    rows = []
    with PypiTorchiva() as peer:
        for n_mics in (2, 3, 4):
            X = spectra(n_mics, args.device).requires_grad_()
            peer.load(X)
            ours = timing.saved_bytes(partial(FasterIVA(backend="tensor"), X))
            theirs = min(peer.saved_bytes(method) for method in peer_methods(n_mics))
            rows.append([n_mics, ours / X.nbytes, theirs / X.nbytes])
    header = ["Microphones", "`tensor`", "Peer's leanest"]
    timing.print_table("Saved for backward, in multiples of the input", header, rows)

    X, prior, rows = spectra(2, args.device, batch=1), priors.Neural().to(args.device), []
    for checkpoint in (False, True):
        layers = (FasterIVA(n, prior=prior, checkpoint=checkpoint) for n in (3, 30))
        few, many = (peak_bytes(partial(run, layer, X, True)) / 2**20 for layer in layers)
        rows.append([checkpoint, few, many, many / few])
    header = ["`checkpoint`", "3 iterations", "30 iterations", "Ratio"]
    timing.print_table("Peak MiB of tensors, one stereo item, neural prior", header, rows)


def operations(args: argparse.Namespace) -> None:
    layers: dict[str, Callable[..., torch.nn.Module]] = {
        "evd": FasterIVA,
        "pairwise": partial(FasterIVA, update="pairwise"),
        "fixed_point": FastIVA,
        "ip": AuxIVA,
        "ip2": partial(AuxIVA, update="ip2"),
    }
    rows = []
    for rule, make in layers.items():
        row = [rule]
        for n_mics in (2, 3, 4):
            X = spectra(n_mics, torch.device("meta"))
            with Trace() as short:
                make(2)(X)
            with Trace() as long:
                make(3)(X)
            count = long.operations.total() - short.operations.total()
            row.append(f"{count}, {(long.bytes_moved - short.bytes_moved) / X.nbytes:.1f}")
        rows.append(row)
    title = "Each forward iteration: operations other than views, and bytes moved over the input's"
    timing.print_table(title, ["Rule", "2 microphones", "3", "4"], rows)


def compilation(args: argparse.Namespace) -> None:
    X, layer = spectra(2, args.device), FasterIVA(backend="tensor")
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
        compiled = partial(torch.compile(layer, fullgraph=True), X)
        first = timing.seconds(compiled, args.device)
        best = timing.compare({"eager": partial(layer, X), "compiled": compiled}, 5, args.device)
    header = ["Compile time, s", "Eager, ms", "Compiled, ms", "Ratio"]
    row = [first, 1e3 * best["eager"], 1e3 * best["compiled"], best["eager"] / best["compiled"]]
    timing.print_table("torch.compile: forward, 2 microphones, empty cache", header, [row])


PARTS = {"time": times, "memory": memory, "operations": operations, "compile": compilation}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    timing.add_timing_options(parser, repeats=2)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    timing.use_threads(1)
    print(timing.machine_line(args.device))
    for part in args.parts or PARTS:
        PARTS[part](args)


if __name__ == "__main__":
    main()
