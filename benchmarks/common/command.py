"""Run the ``torchiva`` command as a process of its own, and measure all of it."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.common.methods import add_reverb_option

# A child's peak memory starts at that of its parent, so a small process stands in between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""
_MAXRSS_PER_GIB = 2**30 if sys.platform == "darwin" else 2**20


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gib: float


def add_command_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--cores``, ``--device``, ``--reverb`` and ``--scratch``."""
    parser.add_argument("--cores", type=int, default=2, help="cores to use (default: %(default)s)")
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, ...")
    add_reverb_option(parser)
    parser.add_argument("--scratch", type=Path, help="where the temporary audio goes")


def run_separate(source: Path, output: Path, args: argparse.Namespace, *flags: str) -> Usage:
    command = [sys.executable, "-m", "torchiva", "separate", source, "-o", output]
    command += ["--reverb", args.reverb, *flags]
    measured = subprocess.run(
        [sys.executable, "-c", _MEASURE, *map(str, command), "--device", args.device],
        env=os.environ | {"OMP_NUM_THREADS": str(args.cores)},
        stdout=subprocess.PIPE,
        check=True,
    )
    seconds, cpu_seconds, maxrss = map(float, measured.stdout.split())
    return Usage(seconds, cpu_seconds, maxrss / _MAXRSS_PER_GIB)
