"""The differentiable layer beside PyPI's torchiva: time, accuracy, memory, operations, compilation.

python -m benchmarks.layer [training] [forward] [accuracy] [memory] [operations] [compile]
"""

import argparse
import os
import statistics
import tempfile
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import torch

from benchmarks.common import scenes, timing
from benchmarks.common.inputs import random_spectrum
from benchmarks.common.methods import paper_separator
from benchmarks.common.peer_process import METHODS, PypiTorchiva
from benchmarks.common.tracing import Trace, peak_bytes
from torchiva import AuxIVA, FasterIVA, FastIVA, priors

BATCH = 4
SETTING = f"batch {BATCH}, 1025 × 157, 10 iterations, Laplace"
RULES: dict[str, Callable[..., torch.nn.Module]] = {
    "evd": FasterIVA,
    "pairwise": partial(FasterIVA, update="pairwise"),
    "fixed_point": FastIVA,
    "ip": AuxIVA,
    "ip2": partial(AuxIVA, update="ip2"),
}


def spectra(n_mics: int, device: torch.device, batch: int = BATCH) -> torch.Tensor:
    return random_spectrum(batch, n_mics).to(device)


def peer_methods(n_mics: int) -> list[str]:
    return [method for method in METHODS if method != "ip2" or n_mics == 2]


def contest(
    n_mics: int, backward: bool, peer: PypiTorchiva, args: argparse.Namespace
) -> list[object]:
    X = spectra(n_mics, args.device)
    peer.load(X)
    # One round finds the peer's fastest method; only that one is repeated.
    theirs = {name: partial(peer.seconds, name, backward=backward) for name in peer_methods(n_mics)}
    fastest = min(theirs, key=lambda method: theirs[method]())
    backends = (timing.fast_backend(args.device), "tensor") if backward else ("tensor",)
    timers = {
        name: timing.timer(partial(timing.run, FasterIVA(backend=name), X, backward), args.device)
        for name in backends
    }
    best = timing.best_of(timers | {"peer": theirs[fastest]}, args.repeats)
    ours = [f"{1e3 * best[name]:.0f} ({best['peer'] / best[name]:.1f}×)" for name in backends]
    return [n_mics, *ours, f"{1e3 * best['peer']:.0f} ({fastest.upper()})"]


def training(args: argparse.Namespace) -> None:
    with PypiTorchiva() as peer:
        rows = [contest(n_mics, True, peer, args) for n_mics in args.mics]
    header = ["Microphones", f"`{timing.fast_backend(args.device)}`", "`tensor`", "Fastest peer"]
    timing.print_table(f"Forward and backward, {SETTING}: ms (times the peer)", header, rows)


def forward(args: argparse.Namespace) -> None:
    with PypiTorchiva() as peer:
        rows = [contest(n_mics, False, peer, args) for n_mics in args.mics]
    header = ["Microphones", "`tensor`", "Fastest peer"]
    timing.print_table(f"Forward, {SETTING}: ms (times the peer)", header, rows)


def accuracy(args: argparse.Namespace) -> None:
    """The gradient's error in complex64, against the reference backend in complex128."""

    def gradient(layer: torch.nn.Module, X: torch.Tensor) -> torch.Tensor:
        X = X.detach().requires_grad_()
        loss = (torch.view_as_real(layer(X)).square() + 1e-2).sqrt().mean()
        return torch.autograd.grad(loss, X)[0]

    rows, stft = [], paper_separator().stft
    suites = [scenes.load_suite(name, args.data)[::3] for name in ("paper2", "paper3")]
    speech = priors.speech().to(args.device)

    def trained(**options: Any) -> FasterIVA:
        return FasterIVA(prior=deepcopy(speech), **options)

    layers = RULES | {"evd, speech prior": trained}
    layers["The same, `grad_iters=1`"] = partial(trained, grad_iters=1)
    for rule, make in layers.items():
        row = [rule]
        for suite in suites:
            errors = []
            for scene in suite:
                X = stft(scene.mixture.to(args.device))
                exact = gradient(make(backend="reference").double(), X.to(torch.complex128))
                found = gradient(make(backend=timing.fast_backend(args.device)), X)
                errors.append(100 * float((found - exact).norm() / exact.norm()))
            row.append(f"{statistics.median(errors):.3f} ({max(errors):.2f})")
        rows.append(row)
    title = f"Gradient error in %, median (worst) of {len(suites[0])} scenes, 10 iterations"
    timing.print_table(title, ["Rule", "`paper2`", "`paper3`"], rows)


def memory(args: argparse.Namespace) -> None:
    rows, backends = [], (timing.fast_backend(args.device), "tensor")
    with PypiTorchiva() as peer:
        for n_mics in args.mics:
            X = spectra(n_mics, args.device, batch=1).requires_grad_()
            peer.load(X)
            ours = [timing.saved_bytes(partial(FasterIVA(backend=name), X)) for name in backends]
            theirs = min(peer.saved_bytes(method) for method in peer_methods(n_mics))
            rows.append([n_mics, *(n_bytes / X.nbytes for n_bytes in (*ours, theirs))])
    header = ["Microphones", *(f"`{name}`" for name in backends), "Peer's leanest"]
    timing.print_table("Saved for backward, in multiples of the input", header, rows)

    X, prior, rows = spectra(2, args.device, batch=1), priors.Neural().to(args.device), []
    for checkpoint in (False, True):
        layers = (FasterIVA(n, prior=prior, checkpoint=checkpoint) for n in (3, 30))
        few, many = (peak_bytes(partial(timing.run, layer, X, True)) / 2**20 for layer in layers)
        rows.append([checkpoint, few, many, many / few])
    header = ["`checkpoint`", "3 iterations", "30 iterations", "Ratio"]
    timing.print_table("Peak MiB of tensors, one stereo item, neural prior", header, rows)


def operations(args: argparse.Namespace) -> None:
    rows = []
    for rule, make in RULES.items():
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


PARTS = {
    "training": training,
    "forward": forward,
    "accuracy": accuracy,
    "memory": memory,
    "operations": operations,
    "compile": compilation,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--mics", nargs="+", type=int, default=[2, 3, 4, 8])
    timing.add_timing_options(parser, repeats=2)
    scenes.add_data_option(parser)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    timing.use_threads(1)
    print(timing.machine_line(args.device))
    for part in args.parts or PARTS:
        PARTS[part](args)


if __name__ == "__main__":
    main()
