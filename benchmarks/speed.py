"""Speed and memory of inference, beside the peers: ``python -m benchmarks.speed [PART ...]``."""

import argparse
import functools
from collections.abc import Callable, Sequence

import torch

import torchiva
from benchmarks.common import memory, scenes, timing
from benchmarks.common.inputs import N_BINS, N_FRAMES, random_spectrum, speech_mixture
from benchmarks.common.peer_quality import AUXIVA, HOP_LENGTH, N_FFT, separate_waveform
from benchmarks.common.peers import Peer
from torchiva.backends import native

N_ITER = 10
PYPI_PEERS = tuple(Peer("PyPI torchiva", method, N_ITER) for method in ("ISS", "IP", "IP2"))
NUMPY_PEERS = (
    Peer("pyroomacoustics", "AuxIVA", N_ITER),
    Peer("ssspy", "IP", N_ITER),
    Peer("ssspy", "ISS", N_ITER),
)
FLOOR = "floor: one read of the input per iteration"

Timers = dict[Peer | str, Callable[[], float]]


def against_peers(args: argparse.Namespace) -> None:
    """FasterIVA and the peers, on one item and on a batch.

    At batch 16 the winner of batch 1 runs item by item. The slow contenders would take many minutes
    there, so unless ``--full`` is given, only the best PyPI method takes the whole batch, once.
    """
    alone, batched = {}, {}
    for n_mics in args.mics:
        item, X = (random_spectrum(batch, n_mics).to(args.device) for batch in (1, 16))
        pypi = tuple(peer for peer in PYPI_PEERS if peer.takes(n_mics))
        peers = pypi + NUMPY_PEERS
        alone[n_mics] = _contest(item, _slow_timers(item, peers), args.repeats)

        winner = min(peers, key=alone[n_mics].__getitem__)
        batched[n_mics] = _contest(X, _item_by_item(X, winner), args.repeats)
        if args.full:
            batched[n_mics] |= _contest(X, _slow_timers(X, peers), args.repeats)
        else:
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


def threads(args: argparse.Namespace) -> None:
    """Two threads against one, on a batch."""

    def on_threads(n_threads: int, X: torch.Tensor) -> float:
        timing.use_threads(n_threads)
        taken = timing.seconds(lambda: _layer(args.device)(X), X.device)
        timing.use_threads(1)
        return taken

    rows = []
    for n_mics in args.mics:
        X = random_spectrum(16, n_mics).to(args.device)
        taken = timing.best_of(
            {n: functools.partial(on_threads, n, X) for n in (1, 2)}, args.repeats
        )
        rows.append([n_mics, 1e3 * taken[1], 1e3 * taken[2], taken[1] / taken[2]])
    header = ["Microphones", "One thread, ms", "Two threads, ms", "Speed-up"]
    timing.print_table("Threads, batch 16", header, rows)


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
    """The default from waveform to waveform, against the peer, and where its time goes."""
    columns = {}
    for n_src in (2, 3):
        x = speech_mixture(n_src, args.data).to(args.device)
        separator = torchiva.Separator(scenes.SAMPLE_RATE).to(args.device)
        faster = torchiva.Separator(scenes.SAMPLE_RATE, _layer(args.device)).to(args.device)
        X = separator.stft(x)
        calls = {
            str(AUXIVA): functools.partial(separate_waveform, AUXIVA, x.cpu(), n_src),
            "`separate`": functools.partial(torchiva.separate, x, scenes.SAMPLE_RATE),
            "... its STFT": functools.partial(separator.stft, x),
            "... its solver": functools.partial(separator.iva, X),
            "... its inverse STFT": functools.partial(separator.stft.inverse, X, x.shape[-1]),
            f"`Separator` with FasterIVA, {N_ITER}": functools.partial(faster, x),
        }
        taken = timing.compare(calls, args.repeats, args.device)
        ratio, duration = taken[str(AUXIVA)] / taken["`separate`"], x.shape[-1] / scenes.SAMPLE_RATE
        columns[f"{n_src} sources"] = {name: f"{1e3 * t:.1f}" for name, t in taken.items()} | {
            "**`separate`, times the peer**": f"**{ratio:.1f}**",
            "`separate`, times real time": f"{duration / taken['`separate`']:.0f}",
        }
    rows = [[name, *(c[name] for c in columns.values())] for name in columns["2 sources"]]
    title = f"Milliseconds from waveform to waveform: 10 s at 16 kHz, Hann {N_FFT}/{HOP_LENGTH}"
    timing.print_table(title, ["", *columns], rows)


PARTS = {"peers": against_peers, "threads": threads, "growth": growth, "waveform": waveform}


def _layer(device: torch.device) -> torchiva.IVA:
    return torchiva.FasterIVA(N_ITER, backend=timing.fast_backend(device))


def _ours(device: torch.device) -> str:
    return f"**FasterIVA, {timing.fast_backend(device)}**"


def _slow_timers(X: torch.Tensor, peers: Sequence[Peer]) -> Timers:
    reference = functools.partial(torchiva.FasterIVA(N_ITER, backend="reference"), X)
    timers: Timers = {peer: peer.timer(X) for peer in peers}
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
