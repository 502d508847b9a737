"""Checks and times the GPU backends within eight minutes: ``python -m benchmarks.gpu``.

It needs a checkout with torch, NumPy and safetensors, and no network, data or native build. Please
send back the file that it writes. ``--device cpu`` rehearses it on the host build, whose times say
nothing about a GPU.
"""

import argparse
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch

from benchmarks.common import gpu_checks as checks
from benchmarks.common import gpu_timings as timings
from benchmarks.common import timing
from benchmarks.common.cuda_host import on_the_host
from benchmarks.common.gpu_timings import Load, Timing
from benchmarks.common.isolation import Child, Failure

BACKENDS = ("cuda", "tensor")
_STEP_SECONDS = 120  # Enough to compile for eight microphones on a slow processor.

Steps = Iterator[tuple[str, Callable[[], Any]]]


def steps(mics: Sequence[int], load: Load) -> Steps:
    """In order of worth, because time may run out: stereo comes first, and the rivals last."""
    for n_mics in mics:
        yield from _checks(n_mics, load.device)
        yield from _layer_timings(BACKENDS, n_mics, load)
        if n_mics == 2:
            yield from _stereo(load)
    for n_mics in mics:
        yield from _layer_timings(("PyPI", "reference"), n_mics, load)


def _checks(n_mics: int, device: torch.device) -> Steps:
    names = [*checks.LAYERS, *(checks.SEPARATORS if n_mics == 2 else ())]
    for name, backend in product(names, BACKENDS):
        call = partial(checks.agrees, name, n_mics, backend, device)
        yield f"check {name}: {n_mics} mics, {backend}", call
    call = partial(checks.agrees, "FasterIVA", n_mics, "reference", device)
    yield f"check FasterIVA: {n_mics} mics, reference", call


def _layer_timings(contenders: Sequence[str], n_mics: int, load: Load) -> Steps:
    for who, backward in product(contenders, (False, True)):
        measure = timings.peer if who == "PyPI" else partial(timings.layer, who)
        yield f"time {_case(n_mics, backward)}, {who}", partial(measure, n_mics, backward, load)


def _stereo(load: Load) -> Steps:
    yield "time the floor", partial(timings.floor, load)
    for backend in BACKENDS:
        modes = {"deterministic autocast": checks.agrees_when_strict}
        modes |= {"no waiting": checks.never_waits, "CUDA graph": checks.replays}
        for (mode, check), name in product(modes.items(), ("FasterIVA", "Separator")):
            is_idle = load.device.type == "cpu" and check is not checks.agrees_when_strict
            call = partial(check, name, 2, backend, load.device)
            yield f"check {mode}: {name}, {backend}", _needs_gpu if is_idle else call
        for name, whole in ("separate", checks.separate_agrees), ("talkers", checks.talkers_agree):
            yield f"check {name}: {backend}", partial(whole, backend, load.device)
        for has_prior in False, True:
            measure = partial(timings.recipe, backend, has_prior, load)
            yield f"time {_recipe(has_prior)}, {backend}", measure


def _case(n_mics: int, backward: bool) -> str:
    return f"FasterIVA(10): {n_mics} mics, {'with backward' if backward else 'forward'}"


def _recipe(has_prior: bool) -> str:
    return f"separate: {'with the' if has_prior else 'no'} prior"


def _needs_gpu() -> str:
    return "skipped: it needs a GPU"


def targets(times: dict[str, Timing], mics: Sequence[int], seconds: float) -> str:
    """The table of what ``"cuda"`` reaches. A dash stands where a timing is missing."""
    taken = {name.removeprefix("time "): one.milliseconds for name, one in times.items()}
    taken["real time"] = 1e3 * seconds

    def ratio(slower: str, faster: str) -> float | None:
        return taken[slower] / taken[faster] if {slower, faster} <= taken.keys() else None

    rows = []
    for n_mics, backward, rival in product(mics, (False, True), ("PyPI", "reference")):
        case = _case(n_mics, backward)
        rows.append([case, f"10 times {rival}", ratio(f"{case}, {rival}", f"{case}, cuda")])
    case = _case(2, backward=False)
    rows.append([case, "within 3 times the floor", ratio(f"{case}, cuda", "the floor")])
    for case in map(_recipe, (False, True)):
        rows.append([case, "5000 times real time", ratio("real time", f"{case}, cuda")])
    return timing.table(["What", "Target", "Reached"], rows)


def on_device(device: torch.device, call: Callable[[], Any]) -> Any:
    """A step, in the child process."""
    try:
        if device.type == "cpu":
            with on_the_host():
                return call()
        torch.cuda.set_device(device.index or 0)
        torch.cuda.empty_cache()
        return call()
    except (ModuleNotFoundError, FileNotFoundError) as error:
        if getattr(call, "func", None) not in (timings.peer, checks.talkers_agree):
            raise
        return f"skipped: {error}"


def probe(device: torch.device) -> None:
    """Raises if a failure has left the device unusable for this process."""
    torch.randn(2, device=device).cpu()


def run(
    todo: Steps, device: torch.device, seconds: float, say: Callable[[str], None]
) -> tuple[dict[str, Timing], int]:
    """The timings, and the number of steps that failed or found no time."""
    deadline, times, n_bad = time.monotonic() + seconds, {}, 0
    with closing(Child(partial(probe, device))) as child:
        for name, call in todo:
            start = time.monotonic()
            try:
                if start >= deadline:
                    raise Failure("no time was left")
                result = child(
                    partial(on_device, device, call), min(deadline - start, _STEP_SECONDS)
                )
            except Failure as failure:
                result, n_bad = f"FAILED: {failure}".replace("\n", "\n      "), n_bad + 1
            say(f"- {name} ({time.monotonic() - start:.1f} s): {result}")
            if isinstance(result, Timing):
                times[name] = result
    return times, n_bad


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda", help="cuda, cuda:1, cpu")
    parser.add_argument("--mics", nargs="+", type=int, default=[2, 4, 8])
    parser.add_argument("--batch", type=int, default=256, help="clips (default: 256)")
    parser.add_argument("--seconds", type=float, default=10, help="of each clip (default: 10)")
    parser.add_argument("--minutes", type=float, default=7.5, help="time limit (default: 7.5)")
    parser.add_argument("--only", default="", metavar="REGEX", help="the steps to run, by name")
    parser.add_argument("--output", type=Path, default="gpu.md", help="default: gpu.md")
    args = parser.parse_args(argv)
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no GPU; `python -m benchmarks.cuda` needs none")
    # Deterministic algorithms need this in some releases of torch, before cuBLAS starts.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    every = steps(args.mics, Load(args.device, args.batch, args.seconds))
    todo = ((name, call) for name, call in every if re.search(args.only, name))

    with args.output.open("w", encoding="utf-8") as file:

        def say(text: str) -> None:
            for target in file, sys.stdout:
                print(text, file=target, flush=True)

        say(f"{timing.machine_line(args.device)}; CUDA {torch.version.cuda}\n")
        if args.device.type == "cpu":
            say("`cuda` is the host build: its times say nothing about a GPU.\n")
        times, n_bad = run(todo, args.device, 60 * args.minutes, say)
        say(f"\n{targets(times, args.mics, args.seconds)}\n\n{n_bad} steps failed.")
    return int(n_bad > 0)


if __name__ == "__main__":
    sys.exit(main())
