"""Tests and times both GPU backends beside the peer: ``python -m benchmarks.gpu``.

It needs the ``test`` extra. Please send back all that it prints. ``--device cpu`` tries the command
on the host build, whose times say nothing about a GPU.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from benchmarks.common import timing
from benchmarks.common.cuda_host import on_the_host
from benchmarks.common.inputs import random_spectrum
from benchmarks.common.peer_process import PypiTorchiva
from torchiva import FasterIVA, Separator

BACKENDS = ("cuda", "tensor")
N_SAMPLES = 160000
TESTS = (
    "tests/iva/backends",
    "tests/iva/core",
    "tests/frontend/reverb/test_regression_backward.py",
    "tests/priors",
    "tests/iva/test_layers.py",
    "tests/iva/test_module.py",
    "tests/frontend/test_waveform.py",
)


def run_tests(device: torch.device) -> str:
    """pytest's last line. The names of any failures come before it."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-rfE",
        "--tb=line",
        f"--device={device}",
        *TESTS,
    ]
    done = subprocess.run(
        command,
        cwd=Path(__file__).resolve().parents[1],
        capture_output=True,
        text=True,
        check=False,
    )
    lines = done.stdout.strip().splitlines()
    if done.returncode not in (0, 1) or not lines:  # It crashed, or never got to the tests.
        return "\n".join(
            [*lines[-10:], done.stderr.strip(), f"pytest ended with {done.returncode}"]
        )
    failures = [line for line in lines if line.startswith(("FAILED", "ERROR"))]
    return "\n".join([*failures, lines[-1]])


def milliseconds(timer: Callable[[], float], repeats: int) -> float | str:
    """A contender that fails, for lack of memory perhaps, must not cost the others' figures."""
    try:
        return 1e3 * timing.best_of({"": timer}, repeats)[""]
    except (RuntimeError, ChildProcessError) as error:
        return f"failed: {' '.join(str(error).split())[:200]}"


def start_peer(stack: ExitStack) -> PypiTorchiva | None:
    """A machine with a GPU may have no way to install it."""
    try:
        return stack.enter_context(PypiTorchiva())
    except (subprocess.CalledProcessError, OSError) as error:
        print(f"Going on without the peer: {error}", flush=True)
        return None


def rows_for(
    n_mics: int, batch: int, peer: PypiTorchiva | None, args: argparse.Namespace
) -> list[list[object]]:
    X = random_spectrum(batch, n_mics).to(args.device)
    x = torch.randn(batch, n_mics, N_SAMPLES, device=args.device)
    if peer:
        peer.load(X)

    def ours(layer: torch.nn.Module, signal: torch.Tensor, backward: bool) -> float | str:
        call = partial(timing.run, layer.to(args.device), signal, backward)
        return milliseconds(timing.timer(call, args.device), args.repeats)

    rows: list[list[object]] = []
    for backward in (False, True):
        times = [ours(FasterIVA(10, backend=name), X, backward) for name in BACKENDS]
        theirs = [
            milliseconds(partial(peer.seconds, name, backward=backward), args.repeats)
            if peer
            else None
            for name in ("iss", "ip")
        ]
        rows.append(
            ["10 iterations" + ", with backward" * backward, n_mics, batch, *times, *theirs]
        )
    times = [ours(Separator(16000, backend=name), x, False) for name in BACKENDS]
    return [*rows, ["Default recipe", n_mics, batch, *times, None, None]]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda", help="cuda, cuda:1, cpu")
    parser.add_argument("--mics", nargs="+", type=int, default=[2, 3, 4, 8])
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 16])
    parser.add_argument("--repeats", type=int, default=3, help="timed rounds (default: 3)")
    parser.add_argument("--no-tests", action="store_true", help="only time")
    args = parser.parse_args(argv)
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no GPU; `python -m benchmarks.cuda` needs none")
    print(timing.machine_line(args.device), flush=True)
    if not args.no_tests:
        print("Testing, which takes some minutes ...", flush=True)
        print(run_tests(args.device), flush=True)
    with ExitStack() as stack:
        if args.device.type == "cpu":
            print("`cuda` is the host build: its times say nothing about a GPU.", flush=True)
            stack.enter_context(on_the_host())
        peer = start_peer(stack)
        rows = [
            row
            for n_mics in args.mics
            for batch in args.batches
            for row in rows_for(n_mics, batch, peer, args)
        ]
    header = [
        "Call",
        "Microphones",
        "Batch",
        *(f"`{name}`" for name in BACKENDS),
        "PyPI ISS",
        "PyPI IP",
    ]
    timing.print_table("Milliseconds for 10 s of audio in each item", header, rows)


if __name__ == "__main__":
    main()
