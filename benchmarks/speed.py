"""Speed and memory of inference, beside the peers: ``python -m benchmarks.speed [PART ...]``.

With a data folder, each contest also gives the contenders' SDR gains at the timed settings, on the
quick sets of two and three talkers. The peers' scores are cached.
"""

import argparse
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch

import torchiva
from benchmarks import reverb
from benchmarks.common import memory, peers, scenes, scoring, timing
from benchmarks.common.inputs import N_BINS, N_FRAMES, random_spectrum, speech_mixture
from benchmarks.common.methods import (
    DEFAULT_FRAME,
    PAPER_FRAME,
    default_method,
    paper_separator,
    separator_method,
)
from benchmarks.common.peers import Peer
from torchiva.iva.backends import native

N_ITER = 10
_MOST_MICS_BATCHED = 4  # Beyond, the peer takes minutes for a batch, and longer than item by item.
FLOOR = "floor: one read of the input per iteration"

Timers = dict[Peer | str, Callable[[], float]]


def against_peers(args: argparse.Namespace) -> None:
    """FasterIVA and the peers, on one item and on a batch.

    At batch 16 the winner of batch 1 runs item by item. The slow contenders would take many minutes
    there, so unless ``--full`` is given, only the best PyPI method takes the whole batch, once.
    """
    alone, batched, winners = {}, {}, {}
    for n_mics in args.mics:
        item, X = (random_spectrum(batch, n_mics).to(args.device) for batch in (1, 16))
        rivals = peers.as_in_the_paper(n_mics, N_ITER)
        pypi = [peer for peer in rivals if peer.library == "PyPI torchiva"]
        alone[n_mics] = _contest(item, _slow_timers(item, rivals), args.repeats)

        winner = winners[n_mics] = min(rivals, key=alone[n_mics].__getitem__)
        batched[n_mics] = _contest(X, _item_by_item(X, winner), args.repeats)
        if args.full:
            batched[n_mics] |= _contest(X, _slow_timers(X, rivals), args.repeats)
        elif n_mics <= _MOST_MICS_BATCHED:
            best_batched = min(pypi, key=alone[n_mics].__getitem__)
            batched[n_mics]["best PyPI peer, whole batch"] = best_batched.timer(X)()
    for batch, taken in ((1, alone), (16, batched)):
        names = dict.fromkeys(name for column in taken.values() for name in column)
        rows: list[list[object]] = [
            [str(name), *(1e3 * c[name] if name in c else None for c in taken.values())]
            for name in names
        ]
        ratios = (_fastest_peer(column) / column[_ours(args.device)] for column in taken.values())
        rows.append(["**times the fastest peer**", *(f"**{ratio:.1f}**" for ratio in ratios)])
        title = f"Milliseconds a call: batch {batch}, {N_BINS} x {N_FRAMES}, {N_ITER} iterations"
        timing.print_table(title, ["Microphones", *args.mics], rows)
    _print_gains(winners, args)


def _print_gains(winners: dict[int, Peer], args: argparse.Namespace) -> None:
    """What the timed settings achieve on speech, with a row for the fastest peer of batch 1."""
    ours = separator_method(args.device, paper_separator(_layer(args.device)))
    columns = {}
    for n_src in (2, 3):
        if n_src in winners and (suite := _quick_set(n_src, args)):
            gains = {str(p): p.mean_gain(suite) for p in peers.as_in_the_paper(n_src, N_ITER)}
            gains["**the fastest peer**"] = gains[str(winners[n_src])]
            columns[n_src] = {_ours(args.device): scoring.mean_gain(ours, suite)} | gains
    if columns:
        names = dict.fromkeys(name for column in columns.values() for name in column)
        rows = [[name, *(column.get(name) for column in columns.values())] for name in names]
        title = f"Mean SDR gain in dB at these settings, on {PAPER_FRAME}"
        timing.print_table(title, ["Microphones", *columns], rows)


def threads(args: argparse.Namespace) -> None:
    """Two threads against one, on a batch of 16, and with backward on one of 4."""

    def on_threads(n_threads: int, X: torch.Tensor) -> float:
        timing.use_threads(n_threads)
        with torch.enable_grad():
            call = functools.partial(timing.run, _layer(args.device), X, X.requires_grad)
            taken = timing.timer(call, X.device)()
        timing.use_threads(1)
        return taken

    rows = []
    for n_mics in args.mics:
        row: list[object] = [n_mics]
        for batch, backward in ((16, False), (4, True)):
            X = random_spectrum(batch, n_mics).to(args.device).requires_grad_(backward)
            timers = {n: functools.partial(on_threads, n, X) for n in (1, 2)}
            taken = timing.best_of(timers, args.repeats)
            row.append(taken[1] / taken[2])
        rows.append(row)
    header = ["Microphones", "Inference, batch 16", "Forward and backward, batch 4"]
    timing.print_table("The speed of two threads over one", header, rows)


def growth(args: argparse.Namespace) -> None:
    """Time and extra memory at ten times the length and the batch."""
    layer, rows = _layer(args.device), []
    for n_mics in sorted({min(args.mics), max(args.mics)}):
        sizes = [(1, N_FRAMES), (1, 10 * N_FRAMES), (10, N_FRAMES)]
        inputs = {size: random_spectrum(size[0], n_mics, size[1]).to(args.device) for size in sizes}
        calls = {size: functools.partial(layer, X) for size, X in inputs.items()}
        taken = timing.compare(calls, args.repeats, args.device)
        for size, X in inputs.items():
            extra = memory.extra_bytes(layer, X)
            relative = None if extra is None else extra / X.nbytes
            rows.append([n_mics, *size, 1e3 * taken[size], taken[size] / taken[sizes[0]], relative])
    header = ["Microphones", "Batch", "Frames", "ms", "Relative time", "Extra memory / input"]
    timing.print_table("Growth (the extra memory includes the output)", header, rows)


def waveform(args: argparse.Namespace) -> None:
    """The default from waveform to waveform, against each peer at its best, and its parts.

    No method here looks across frames: the part ``reverb`` times ``reverb="keep"``.
    """
    for n_src in (2, 3):
        x = speech_mixture(n_src, args.data).to(args.device)
        separator = torchiva.Separator(scenes.SAMPLE_RATE).to(args.device)
        faster = torchiva.Separator(scenes.SAMPLE_RATE, _layer(args.device)).to(args.device)
        X = separator.stft(x)
        default = f"**`separate`, {DEFAULT_FRAME.ms} ms**"
        plain = f"`Separator` with FasterIVA, Laplace, {N_ITER}, {DEFAULT_FRAME.ms} ms"
        calls = {
            default: functools.partial(torchiva.separate, x, scenes.SAMPLE_RATE, reverb="ignore"),
            "... its STFT": functools.partial(separator.stft, x),
            "... its solver": functools.partial(separator.iva, X),
            "... its inverse STFT": functools.partial(separator.stft.inverse, X, x.shape[-1]),
            plain: functools.partial(faster, x),
        }
        timers = {name: timing.timer(call, args.device) for name, call in calls.items()}
        timers |= {peer.label: peer.waveform_timer(x.cpu()) for peer in peers.timed(n_src)}
        taken = timing.best_of(timers, args.repeats)

        gains = {}
        if suite := _quick_set(n_src, args):
            gains = {peer.label: peer.mean_gain(suite) for peer in peers.timed(n_src)}
            gains[default] = scoring.mean_gain(default_method(args.device, "ignore"), suite)
            gains[plain] = scoring.mean_gain(separator_method(args.device, faster), suite)
        rows = [
            [name, f"{1e3 * t:.1f}", t / taken[default], gains.get(name)]
            for name, t in taken.items()
        ]
        real_time = x.shape[-1] / scenes.SAMPLE_RATE / taken[default]
        title = f"{n_src} sources, 10 s at 16 kHz, reverb=ignore: {real_time:.0f} times real time"
        timing.print_table(title, ["Method", "ms", "Time over `separate`'s", "SDR gain (dB)"], rows)


def limits(args: argparse.Namespace) -> None:
    """The kernel's time beside the least that its arithmetic and its memory traffic allow.

    The peak rate is that of NumPy's matrix product. The traffic is timed as one sum over as many
    bytes as the whitened data for each iteration, and over the input and the output.
    """
    square, rows = np.ones((1024, 1024), np.float32), []
    for n_mics in args.mics:
        X = random_spectrum(1, n_mics)
        whitened = torch.ones(X.numel() * (n_mics if n_mics <= 3 else 2))
        passes = [whitened] * (N_ITER + 2) + [torch.view_as_real(X.mT)] * 3
        calls: dict[str, Callable[[], object]] = {
            "kernel": functools.partial(_layer(X.device), X),
            "product": functools.partial(np.matmul, square, square),
            "memory": functools.partial(lambda parts: [part.sum() for part in parts], passes),
        }
        taken = timing.compare(calls, args.repeats)
        arithmetic = taken["product"] * _multiplications(n_mics) * N_BINS * N_FRAMES / 1024**3
        binding = "arithmetic" if arithmetic > taken["memory"] else "memory"
        share = f"{max(arithmetic, taken['memory']) / taken['kernel']:.0%} of {binding}"
        rows.append([n_mics, 1e3 * taken["kernel"], 1e3 * arithmetic, 1e3 * taken["memory"], share])
    header = ["Microphones", "Kernel, ms", "Arithmetic, ms", "Memory, ms", "Reached"]
    timing.print_table("The limits of one item on the CPU", header, rows)


def _multiplications(m: int) -> int:
    """Real ones in the loops over frames, for each bin and frame. The small matrices' are extra."""
    outer, filtering = 2 * m * m, 4 * m * m
    if m <= 3:  # The outer products are stored.
        return N_ITER * 2 * m**3 + 2 * outer + 2 * filtering
    return N_ITER * (m**3 + outer + m * (3 * m + 2)) + outer + 2 * filtering


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    "limits": limits,
    "peers": against_peers,
    "threads": threads,
    "growth": growth,
    "waveform": waveform,
    "reverb": functools.partial(reverb.speed, {}),
}


def _quick_set(n_src: int, args: argparse.Namespace) -> list[scenes.Scene]:
    return scenes.load_suite(f"paper{n_src}", args.data) if scenes.has_data(args.data) else []


def _layer(device: torch.device) -> torchiva.IVA:
    return torchiva.FasterIVA(N_ITER, backend=timing.fast_backend(device))


def _ours(device: torch.device) -> str:
    return f"**FasterIVA, {timing.fast_backend(device)}**"


def _slow_timers(X: torch.Tensor, rivals: Sequence[Peer]) -> Timers:
    reference = functools.partial(torchiva.FasterIVA(N_ITER, backend="reference"), X)
    timers: Timers = {peer: peer.timer(X) for peer in rivals}
    return timers | {"FasterIVA, reference": timing.timer(reference, X.device)}


def _item_by_item(X: torch.Tensor, peer: Peer) -> Timers:
    """The peer is timed on the first item, as if every item were as warm in the cache."""
    one_item = peer.timer(X[:1])
    return {"fastest peer, item by item": lambda: len(X) * one_item()}


def _contest(X: torch.Tensor, rivals: Timers, repeats: int) -> dict[Peer | str, float]:
    in_memory_order = torch.view_as_real(X.mT)
    ours: Timers = {
        _ours(X.device): timing.timer(functools.partial(_layer(X.device), X), X.device),
        FLOOR: timing.timer(lambda: [in_memory_order.sum() for _ in range(N_ITER)], X.device),
    }
    return timing.best_of(rivals | ours, repeats)


def _fastest_peer(taken: dict[Peer | str, float]) -> float:
    return min(t for name, t in taken.items() if isinstance(name, Peer) or "peer" in name)


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (all)")
    parser.add_argument("--mics", nargs="+", type=int, default=[2, 3, 4, 6, 8])
    parser.add_argument("--full", action="store_true", help="time every contender at batch 16")
    timing.add_timing_options(parser, repeats=5)
    scenes.add_data_option(parser)
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    timing.use_threads(1)
    print(f"{timing.machine_line(args.device)}; kernel: {native.status()}")
    for part in args.parts or PARTS:
        PARTS[part](args)


if __name__ == "__main__":
    main()
