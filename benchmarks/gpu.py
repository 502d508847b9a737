"""Tests and times both GPU backends beside the peer: ``python -m benchmarks.gpu``.

It needs the ``test`` extra. Please send back all that it prints.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch

from benchmarks.common import timing
from benchmarks.common.inputs import random_spectrum
from benchmarks.common.peer_process import PypiTorchiva
from torchiva import FasterIVA, Separator

BACKENDS = ("cuda", "tensor")
TESTS = (
    "tests/backends",
    "tests/core",
    "tests/priors",
    "tests/test_layers.py",
    "tests/test_module.py",
    "tests/test_waveform.py",
)


def run_tests(device: torch.device) -> str:
    """pytest's last line. The names of any failures come before it."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-rf",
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
    lines = (done.stdout or done.stderr).splitlines()
    return "\n".join([*(line for line in lines if line.startswith("FAILED")), lines[-1]])


def milliseconds(timer: Callable[[], float], repeats: int) -> float | str:
    """A contender that fails, for lack of memory perhaps, must not cost the others' figures."""
    try:
        return 1e3 * timing.best_of({"": timer}, repeats)[""]
    except RuntimeError as error:
        return f"failed: {str(error).splitlines()[0][:120]}"


def rows_for(
    n_mics: int, batch: int, peer: PypiTorchiva, args: argparse.Namespace
) -> list[list[object]]:
    X = random_spectrum(batch, n_mics).to(args.device)
    x = torch.randn(batch, n_mics, 160000, device=args.device)
    peer.load(X)

    def ours(layer: torch.nn.Module, signal: torch.Tensor, backward: bool) -> float | str:
        return milliseconds(
            timing.timer(partial(timing.run, layer, signal, backward), args.device), args.repeats
        )

    rows: list[list[object]] = []
    for backward in (False, True):
        times = [ours(FasterIVA(10, backend=name), X, backward) for name in BACKENDS]
        theirs = [
            milliseconds(partial(peer.seconds, name, backward=backward), args.repeats)
            for name in ("iss", "ip")
        ]
        rows.append(
            ["10 iterations" + ", with backward" * backward, n_mics, batch, *times, *theirs]
        )
    times = [ours(Separator(16000, backend=name), x, False) for name in BACKENDS]
    return [*rows, ["Default recipe", n_mics, batch, *times, None, None]]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda", help="cuda, cuda:1, ...")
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
    with PypiTorchiva() as peer:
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
