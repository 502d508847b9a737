"""A folder of ten-second stereo clips: the whole command against a pyroomacoustics loop.

Our time runs from the start of the process to its exit. The loop is timed on a sample of the
clips, without its imports: once as the plain loop, and once split into a process for each core.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyroomacoustics
import soundfile

from benchmarks.common import command, scenes, scoring, timing

N_FFT, HOP_LENGTH = 4096, 1024  # The command's own frames at 16 kHz.


def peer_loop(clips: list[Path], output: Path) -> float:
    """Read, separate and write each clip; returns the seconds taken."""
    analysis = pyroomacoustics.hann(N_FFT)
    stft = pyroomacoustics.transform.stft
    synthesis = stft.compute_synthesis_window(analysis, HOP_LENGTH)
    delay = N_FFT - HOP_LENGTH
    start = time.perf_counter()
    for clip in clips:
        x, sample_rate = soundfile.read(clip)
        X = stft.analysis(np.pad(x, ((0, delay), (0, 0))), N_FFT, HOP_LENGTH, win=analysis)
        Y = pyroomacoustics.bss.auxiva(X, n_iter=50)
        y = stft.synthesis(Y, N_FFT, HOP_LENGTH, win=synthesis)[delay : delay + len(x)]
        (output / clip.stem).mkdir(parents=True)
        for number, source in enumerate(y.T, start=1):
            path = output / clip.stem / f"source_{number}.wav"
            soundfile.write(path, source, sample_rate, subtype="FLOAT")
    return time.perf_counter() - start


def peer_on_all_cores(clips: list[Path], output: Path, n_cores: int) -> float:
    shares = [clips[core::n_cores] for core in range(n_cores)]
    with ProcessPoolExecutor(n_cores, multiprocessing.get_context("spawn")) as pool:
        return float(np.mean(list(pool.map(peer_loop, shares, [output] * n_cores))))


def mean_gain(suite: list[scenes.Scene], clips: list[Path], output: Path) -> float:
    def sources(clip: Path) -> np.ndarray:
        files = sorted((output / clip.stem).glob("source_*.wav"))
        return np.stack([soundfile.read(file)[0] for file in files])

    pairs = zip(suite, clips, strict=False)
    return float(np.mean([scoring.gains(scene, sources(clip)).sdr for scene, clip in pairs]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_data_option(parser)
    command.add_command_options(parser)
    parser.add_argument("--clips", type=int, default=1000, help="default: %(default)s")
    parser.add_argument("--sample", type=int, default=30, help="clips that the loop is timed on")
    args = parser.parse_args()
    timing.use_threads(args.cores)
    print(timing.machine_line(args.device))
    suite = scenes.load_suite("paper2", args.data, limit=args.clips)

    with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
        folder = Path(scratch)
        (folder / "clips").mkdir()
        clips = [folder / "clips" / f"{index:06d}.wav" for index in range(args.clips)]
        for index, clip in enumerate(clips):
            scene = suite[index % len(suite)]
            soundfile.write(clip, scene.mixture.T.numpy(), scene.sample_rate)

        ours = command.run_separate(folder / "clips", folder / "ours", args)
        again = command.run_separate(folder / "clips", folder / "ours", args)
        sample = clips[: args.sample]
        scale = len(clips) / len(sample)
        cpu_before = time.process_time()
        plain = scale * peer_loop(sample, folder / "plain")
        peer_cpu = scale * (time.process_time() - cpu_before)
        split = scale * peer_on_all_cores(sample, folder / "split", args.cores)
        our_gain, peer_gain = (mean_gain(suite, sample, folder / out) for out in ("ours", "plain"))

    peer = "pyroomacoustics AuxIVA, 50 iterations"
    timing.print_table(
        f"{len(clips)} ten-second stereo clips on {args.cores} cores",
        ["Program", "Seconds", "Times ours", "CPU seconds", "SDR gain (dB)"],
        [
            ["`torchiva separate`", ours.seconds, 1.0, ours.cpu_seconds, our_gain],
            ["The same again, with nothing left", again.seconds, None, again.cpu_seconds, None],
            [f"{peer}, one loop", plain, plain / ours.seconds, peer_cpu, peer_gain],
            [f"{peer}, a loop on each core", split, split / ours.seconds, None, peer_gain],
        ],
    )


if __name__ == "__main__":
    main()
