"""What the uses with networks in them cost: ``python -m benchmarks.cliffs``.

Each row is the processor time of one use over that of its plain neighbour, on one thread. The last
row needs ``--release``, another checkout with its kernel built.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.common import timing
from benchmarks.common.scenes import SAMPLE_RATE
from benchmarks.release import THIS_TREE, in_tree
from torchiva import FasterIVA, Separator, priors

Call = Callable[[Tensor], Tensor]
Case = tuple[Call, Tensor]

# Prints the seconds of a forward pass and of a training step, each the best of a few.
_TRAINING = """
import sys, time, torch, torchiva
x, prior = torch.load("input.pt"), torchiva.priors.speech().requires_grad_()
layer = torchiva.Separator(16000, torchiva.FasterIVA(5, prior=prior))
def seconds(backward):
    start = time.process_time()
    with torch.set_grad_enabled(backward):
        loss = layer(x)[:, 0].square().sum()
    if backward:
        loss.backward()
    return time.process_time() - start
print(*(min(seconds(backward) for _ in range(1 + int(sys.argv[1]))) for backward in (False, True)))
"""


def bursts(batch: int, n_mics: int, seconds: float) -> Tensor:
    """Two sources that come and go, and a little noise at each microphone."""
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    n_samples = round(seconds * SAMPLE_RATE)
    envelopes = normal(batch, 2, n_samples // 2000 + 1).square().repeat_interleave(2000, -1)
    sources = normal(batch, 2, n_samples) * envelopes[..., :n_samples]
    return normal(batch, n_mics, 2) @ sources + 0.03 * normal(batch, n_mics, n_samples)


def laplace(estimates: Tensor) -> Tensor:
    """``priors.Laplace()`` as a user would write it."""
    power = estimates.real.square() + estimates.imag.square()
    return (power.sum(-2, keepdim=True) + 1e-6).rsqrt()


def pairs(batch: int, seconds: float) -> Iterator[tuple[str, Case, Case]]:
    """A name, a use and its neighbour."""
    stereo, layer = bursts(batch, 2, seconds), partial(Separator, SAMPLE_RATE)
    short, blind = layer(FasterIVA(3)), layer(FasterIVA())
    yield "compile", (torch.compile(short, fullgraph=True), stereo), (short, stereo)
    mask = torch.rand(batch, *blind.stft(stereo).shape[1:])
    yield "guide", (partial(blind, guide=mask), stereo), (blind, stereo)
    yield "callable", (layer(FasterIVA(prior=laplace)), stereo), (blind, stereo)
    trained = FasterIVA(5, prior=priors.speech())
    yield "frames", (layer(trained, n_fft=512), stereo), (layer(trained, n_fft=4096), stereo)
    truncated = FasterIVA(5, prior=priors.speech(), grad_iters=1)
    yield "truncated", (layer(truncated), stereo), (layer(trained), stereo)
    two = layer(FasterIVA(n_src=2), n_fft=1024)
    yield "microphones", (two, bursts(1, 20, seconds)), (two, bursts(1, 16, seconds))


TITLES = {
    "compile": "`torch.compile` of `Separator(FasterIVA(3))`, against eager",
    "guide": "`guide=` with a mask, against blind",
    "callable": "A callable as the prior, against the same one built in",
    "frames": "The speech prior at `n_fft=512`, against 4096",
    "truncated": "`FasterIVA(5)` with the speech prior and `grad_iters=1`, against without",
    "microphones": "20 microphones with `n_src=2`, against 16",
    "training": "Training `FasterIVA(5)` with the speech prior, against the other checkout",
}


def processor_seconds(case: Case, backward: bool) -> float:
    """With that of child processes, which a compiler starts."""
    call, x = case
    start = _clock()
    sources = call(x.detach().requires_grad_(backward))
    if backward:
        sources[:, 0].square().sum().backward()
    return _clock() - start


def _clock() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def training(tree: Path, scratch: Path, repeats: int) -> list[float]:
    command = [sys.executable, "-c", _TRAINING, str(repeats)]
    printed = subprocess.check_output(command, **in_tree(tree, scratch))
    return [float(word) for word in printed.split()]


def _cell(ours: float, theirs: float) -> str:
    return f"{ours / theirs:.2f} ({1e3 * ours:.0f} / {1e3 * theirs:.0f} ms)"


def rows(args: argparse.Namespace, scratch: Path) -> Iterator[list[str]]:
    for name, *cases in pairs(args.batch, args.seconds):
        if name not in args.only:
            continue
        cells, first_calls = [], []
        for backward in (False, True):
            timers = {k: partial(processor_seconds, x, backward) for k, x in enumerate(cases)}
            if name == "compile":
                first_calls.append(f"{timers[0]():.1f}")
            cells.append(_cell(*timing.best_of(timers, args.repeats).values()))
        yield [TITLES[name], *cells]
        if first_calls:
            yield ["Seconds to compile, with an empty cache", *first_calls]
    if args.release and "training" in args.only:
        torch.save(bursts(args.batch, 2, args.seconds), scratch / "input.pt")
        each = (training(tree, scratch, args.repeats) for tree in (THIS_TREE, args.release))
        yield [TITLES["training"], *map(_cell, *each)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cliffs", description=__doc__)
    parser.add_argument("--batch", type=int, default=5, help="clips (default: %(default)s)")
    parser.add_argument("--seconds", type=float, default=7, help="of each (default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=4, help="timed rounds (default: 4)")
    parser.add_argument("--only", nargs="+", choices=TITLES, default=TITLES, help="these rows")
    parser.add_argument("--release", type=lambda name: Path(name).resolve(), help="a checkout")
    args = parser.parse_args()
    timing.use_threads(1)
    print(timing.machine_line())
    with tempfile.TemporaryDirectory() as scratch:
        # Workers that outlive the call would hide their time from this process's clock.
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=scratch, TORCHINDUCTOR_COMPILE_THREADS="1")
        title = f"{args.batch} clips of {args.seconds:g} s"
        timing.print_table(title, ["", "Forward", "With backward"], rows(args, Path(scratch)))


if __name__ == "__main__":
    main()
