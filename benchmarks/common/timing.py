"""What the benchmarks share: fair timing, common options, Markdown tables and the cache."""

import argparse
import gc
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import torch

Key = TypeVar("Key")

LEAST_SECONDS = 0.1


def add_device_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu, cuda, cuda:1, ...")


def add_timing_options(parser: argparse.ArgumentParser, repeats: int = 5) -> None:
    """Add ``--device`` and ``--repeats``."""
    add_device_option(parser)
    parser.add_argument(
        "--repeats", type=int, default=repeats, help="timed rounds (default: %(default)s)"
    )


def fast_backend(device: torch.device) -> str:
    """The backend that serves inference on ``device``. Named, so that nothing falls back."""
    return "native" if device.type == "cpu" else "tensor"


def use_threads(n_threads: int = 1) -> None:
    """Set torch's threads, which the native kernel obeys. NumPy's stay at one (see __init__)."""
    torch.set_num_threads(n_threads)


def seconds(call: Callable[[], object], device: torch.device | str = "cpu") -> float:
    """Wall time of one call, including the work that it queued on ``device``."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        _synchronize(device)
        start = time.perf_counter()
        call()
        _synchronize(device)
        return time.perf_counter() - start
    finally:
        if collecting:
            gc.enable()


def best_of(timers: Mapping[Key, Callable[[], float]], repeats: int = 5) -> dict[Key, float]:
    """The least that each timer reports, after a warm-up round.

    The timers take turns, so that a busy spell of the machine falls on all of them. A timer runs
    its job once and returns the seconds taken, which lets a child process time itself.
    """
    rounds = [{key: timer() for key, timer in timers.items()} for _ in range(1 + repeats)]
    return {key: min(taken[key] for taken in rounds[1:]) for key in timers}


def timer(call: Callable[[], object], device: torch.device | str = "cpu") -> Callable[[], float]:
    """Turn a call into a timer for `best_of`.

    A short call is repeated for `LEAST_SECONDS` and gives its mean, so that it meets the machine's
    noise as a long one does: one sample would be a lottery, and the least of many would flatter.
    """

    def mean_seconds() -> float:
        taken = [seconds(call, device)]
        while sum(taken) < LEAST_SECONDS:
            taken.append(seconds(call, device))
        return sum(taken) / len(taken)

    return mean_seconds


def compare(
    calls: Mapping[Key, Callable[[], object]], repeats: int = 5, device: torch.device | str = "cpu"
) -> dict[Key, float]:
    """Seconds for each call in this process: `best_of` interleaved repeats."""
    return best_of({key: timer(call, device) for key, call in calls.items()}, repeats)


def energy(Y: torch.Tensor) -> torch.Tensor:
    """The loss that timings of a backward pass use, for us and for the peer."""
    return torch.view_as_real(Y).square().sum()


def run(layer: Callable[..., torch.Tensor], X: torch.Tensor, backward: bool) -> None:
    """One call of a layer, and if asked, the backward pass of its `energy`."""
    Y = layer(X.detach().requires_grad_(backward))
    if backward:
        energy(Y).backward()


def saved_bytes(call: Callable[[], object]) -> int:
    """Bytes that ``call`` saves for its backward pass, each storage counted once."""
    saved: dict[int, torch.UntypedStorage] = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        call()
    return sum(storage.nbytes() for storage in saved.values())


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats get two decimals, and None a dash."""

    def line(cells: Sequence[object]) -> str:
        texts = ("-" if c is None else f"{c:.2f}" if isinstance(c, float) else c for c in cells)
        return "| " + " | ".join(map(str, texts)) + " |"

    return "\n".join([line(header), line(["---"] * len(header)), *map(line, rows)])


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n{table(header, rows)}", flush=True)


def machine_line(device: torch.device | str = "cpu") -> str:
    """The hardware and versions that a figure belongs to."""
    parts = [f"{_processor()}, {os.cpu_count()} cores, {torch.backends.cpu.get_cpu_capability()}"]
    if torch.device(device).type == "cuda":
        parts.append(torch.cuda.get_device_name(device))
    parts.append(f"Python {platform.python_version()}, torch {torch.__version__}")
    return "; ".join([*parts, f"{torch.get_num_threads()} thread(s)"])


def cache_dir() -> Path:
    """Where the benchmarks keep scores and the peer: ``$TORCHIVA_BENCH_CACHE`` or ``~/.cache``."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("TORCHIVA_BENCH_CACHE") or user_cache / "torchiva-benchmarks")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _synchronize(device: torch.device | str) -> None:
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
