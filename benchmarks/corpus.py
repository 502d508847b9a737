"""A folder of ten-second stereo clips: the whole command against a pyroomacoustics loop.

Our time runs from the start of the process to its exit. The loop runs AuxIVA on its best prior and
frame, in single precision where it allows that. It is timed without its imports, on a sample of the
clips that is spread over the rooms: once as the plain loop, and once split into a process for each
core. Both gains are from that sample.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyroomacoustics
import soundfile

from benchmarks.common import command, peers, scenes, scoring, timing

PEER = peers.tuned_auxiva(2)


def peer_loop(clips: list[Path], output: Path) -> float:
    """Read, separate and write each clip; returns the seconds taken."""
    n_fft, hop_length, _ = PEER.frame
    analysis = pyroomacoustics.hann(n_fft)
    stft = pyroomacoustics.transform.stft
    synthesis = stft.compute_synthesis_window(analysis, hop_length)
    delay = n_fft - hop_length
    start = time.perf_counter()
    for clip in clips:
        x, sample_rate = soundfile.read(clip, dtype="float32")
        X = stft.analysis(np.pad(x, ((0, delay), (0, 0))), n_fft, hop_length, win=analysis)
        Y = pyroomacoustics.bss.auxiva(X, n_iter=PEER.n_iter, model=PEER.prior.lower())
        y = stft.synthesis(Y, n_fft, hop_length, win=synthesis)[delay : delay + len(x)]
        (output / clip.stem).mkdir(parents=True)
        for number, source in enumerate(y.T, start=1):
            path = output / clip.stem / f"source_{number}.wav"
            soundfile.write(path, source, sample_rate, subtype="FLOAT")
    return time.perf_counter() - start


def peer_on_all_cores(clips: list[Path], output: Path, n_cores: int) -> float:
    shares = [clips[core::n_cores] for core in range(n_cores)]
    with ProcessPoolExecutor(n_cores, multiprocessing.get_context("spawn")) as pool:
        return float(np.mean(list(pool.map(peer_loop, shares, [output] * n_cores))))


def spread(n_scenes: int, n_wanted: int) -> list[int]:
    """Evenly spaced indices. A suite is ordered by room, so its first scenes are all the driest."""
    n_taken = min(n_wanted, n_scenes)
    return [place * n_scenes // n_taken for place in range(n_taken)]


def mean_gain(suite: list[scenes.Scene], clips: list[Path], output: Path) -> float:
    def sources(clip: Path) -> np.ndarray:
        files = sorted((output / clip.stem).glob("source_*.wav"))
        return np.stack([soundfile.read(file)[0] for file in files])

    pairs = zip(suite, clips, strict=True)
    return float(np.mean([scoring.gains(scene, sources(clip)).sdr for scene, clip in pairs]))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus", description=__doc__)
    scenes.add_data_option(parser)
    command.add_command_options(parser)
    parser.add_argument("--clips", type=int, default=1000, help="default: %(default)s")
    parser.add_argument(
        "--sample", type=int, default=30, help="clips for the loop (default: all 30 distinct)"
    )
    args = parser.parse_args(argv)
    scenes.require_data(parser, args)
    timing.use_threads(args.cores)
    print(timing.machine_line(args.device))
    quick_set = scenes.load_suite("paper2", args.data)
    suite = [quick_set[index] for index in spread(len(quick_set), args.clips)]
    sampled = spread(len(suite), args.sample)

    with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
        folder = Path(scratch)
        (folder / "clips").mkdir()
        clips = [folder / "clips" / f"{index:06d}.wav" for index in range(args.clips)]
        for index, clip in enumerate(clips):
            scene = suite[index % len(suite)]
            soundfile.write(clip, scene.mixture.T.numpy(), scene.sample_rate)

        ours = command.run_separate(folder / "clips", folder / "ours", args, "--blind")
        again = command.run_separate(folder / "clips", folder / "ours", args, "--blind")
        sample = [clips[index] for index in sampled]
        scale = len(clips) / len(sample)
        cpu_before = time.process_time()
        plain = scale * peer_loop(sample, folder / "plain")
        peer_cpu = scale * (time.process_time() - cpu_before)
        split = scale * peer_on_all_cores(sample, folder / "split", args.cores)
        scored = [suite[index] for index in sampled]
        our_gain, peer_gain = (mean_gain(scored, sample, folder / out) for out in ("ours", "plain"))

    peer = PEER.label
    timing.print_table(
        f"{len(clips)} ten-second stereo clips on {args.cores} cores; a sample of {len(sample)}",
        ["Program", "Seconds", "Times ours", "CPU seconds", "SDR gain (dB)"],
        [
            [
                f"`torchiva separate --reverb {args.reverb}`",
                ours.seconds,
                1.0,
                ours.cpu_seconds,
                our_gain,
            ],
            ["The same again, with nothing left", again.seconds, None, again.cpu_seconds, None],
            [f"{peer}, one loop", plain, plain / ours.seconds, peer_cpu, peer_gain],
            [f"{peer}, a loop on each core", split, split / ours.seconds, None, peer_gain],
        ],
    )


if __name__ == "__main__":
    main()
