"""One long stereo recording through the command: time, memory, gain and who is on which output.

Two talkers in a measured room. In every ten minutes, each is silent for a minute and so are both.
Ten-second windows of the result are scored against separating each of those windows alone.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import soxr

import torchiva
from benchmarks.common import command, scenes, scoring, timing
from benchmarks.common.scenes import SAMPLE_RATE
from benchmarks.common.stream_scenes import (
    ROOMS,
    WINDOW,
    WINDOWS_PER_MINUTE,
    Meeting,
    ScriptedMeeting,
)

MOST_SCORED = 60


def read_window(files: list[Path], window: int) -> np.ndarray:
    return np.stack([soundfile.read(f, WINDOW, window * WINDOW, dtype="float32")[0] for f in files])


def count_swaps(meeting: Meeting, files: list[Path], n_windows: int) -> int:
    """The windows with speech whose talkers are not on their usual outputs."""
    crossed = []
    for window in range(n_windows):
        if any(meeting.talking(window)):
            likeness = meeting.images(window)[:, 0] @ read_window(files, window).T
            crossed.append(np.trace(likeness[::-1]) > np.trace(likeness))
    return int(min(sum(crossed), len(crossed) - sum(crossed)))


def record(meeting: Meeting, n_windows: int, path: Path, drift_ppm: float = 0.0) -> None:
    """The second microphone's clock runs ``drift_ppm`` fast."""
    clock = soxr.ResampleStream(1e6, 1e6 + drift_ppm, 1)
    first = second = np.zeros(0, np.float32)
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, 2, "PCM_16", format="RF64") as file:
        for window in range(n_windows):
            ours, theirs = meeting.scene(window).mixture.numpy()
            if drift_ppm:
                theirs = clock.resample_chunk(theirs, last=window == n_windows - 1)
            first, second = np.concatenate([first, ours]), np.concatenate([second, theirs])
            ready = min(len(first), len(second))
            file.write(np.stack([first[:ready], second[:ready]], axis=1))
            first, second = first[ready:], second[ready:]


def hard_scenes(args: argparse.Namespace) -> None:
    """Three scripts that invite a swap, in each of six rooms."""
    scripts = ScriptedMeeting.TURNS, ScriptedMeeting.LATECOMER, ScriptedMeeting.ASIDES
    rows = []
    for room in map("_".join, ROOMS):
        swaps = []
        for script in scripts:
            meeting = ScriptedMeeting(args.data, room, script)
            with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
                record(meeting, len(script), path := Path(scratch) / "meeting.wav")
                (line,) = torchiva.separate_files(
                    path, scratch, reverb=args.reverb, blind=args.blind
                )
                files = [Path(scratch, name) for name in line["outputs"]]
                swaps.append(count_swaps(meeting, files, len(script)))
        rows.append([room, *swaps])
    header = ["Room", "Turns and a long silence", "A latecomer", "Asides"]
    timing.print_table(f"Windows with talkers swapped, --reverb {args.reverb}", header, rows)


def measure(meeting: Meeting, minutes: int, args: argparse.Namespace) -> list[object]:
    n_windows = minutes * WINDOWS_PER_MINUTE
    with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
        recording = Path(scratch) / "meeting.wav"
        record(meeting, n_windows, recording, args.drift)
        usage = command.run_separate(recording, Path(scratch), args, *["--blind"] * args.blind)

        files = sorted(Path(scratch).glob("meeting/source_*.wav"))
        both = [window for window in range(n_windows) if all(meeting.talking(window))]
        whole, alone = [], []
        for window in both[:: -(-len(both) // MOST_SCORED)]:
            scene = meeting.scene(window)
            whole.append(scoring.gains(scene, read_window(files, window)).sdr)
            sources = torchiva.separate(scene.mixture, SAMPLE_RATE, reverb=args.reverb)
            alone.append(scoring.gains(scene, sources).sdr)
        swaps = count_swaps(meeting, files, n_windows)
    return [minutes, *usage, np.mean(whole), np.mean(alone), swaps]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.long", description=__doc__)
    scenes.add_data_option(parser)
    command.add_command_options(parser)
    parser.add_argument("--blind", action="store_true", help="linear sources, and not talkers")
    parser.add_argument(
        "--minutes", type=int, nargs="+", default=[10, 60], help="lengths; 600 needs 7 GB of disk"
    )
    parser.add_argument("--room", default="medium1_near", help="default: %(default)s")
    parser.add_argument("--drift", type=float, default=0.0, help="of one channel's clock, in ppm")
    parser.add_argument("--hard", action="store_true", help="count swaps in 18 hard scenes instead")
    args = parser.parse_args(argv)
    scenes.require_data(parser, args)
    timing.use_threads(args.cores)
    print(timing.machine_line(args.device))
    if args.hard:
        hard_scenes(args)
        return
    meeting = Meeting(args.data, args.room)
    timing.print_table(
        f"One 16 kHz stereo recording on {args.cores} cores, whole process, --reverb {args.reverb}",
        [
            "Minutes",
            "Seconds taken",
            "CPU seconds",
            "Peak memory (GiB)",
            "SDR gain (dB)",
            "Gain of 10 s clips (dB)",
            "Windows with talkers swapped",
        ],
        [measure(meeting, minutes, args) for minutes in args.minutes],
    )


if __name__ == "__main__":
    main()
