"""One long stereo recording through the command: time, memory, gain and who is on which output.

Two talkers in a measured room. In every ten minutes, each is silent for a minute and so are both.
Ten-second windows of the result are scored against separating each of those windows alone.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile

import torchiva
from benchmarks.common import command, scenes, scoring, timing
from benchmarks.common.scenes import SAMPLE_RATE
from benchmarks.common.stream_scenes import WINDOW, WINDOWS_PER_MINUTE, Meeting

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


def measure(meeting: Meeting, minutes: int, args: argparse.Namespace) -> list[object]:
    n_windows = minutes * WINDOWS_PER_MINUTE
    with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
        recording = Path(scratch) / "meeting.wav"
        with soundfile.SoundFile(recording, "w", SAMPLE_RATE, 2, "PCM_16", format="RF64") as file:
            for window in range(n_windows):
                file.write(meeting.scene(window).mixture.T.numpy())
        usage = command.run_separate(recording, Path(scratch), args)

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    scenes.add_data_option(parser)
    command.add_command_options(parser)
    parser.add_argument(
        "--minutes", type=int, nargs="+", default=[10, 60], help="lengths; 600 needs 7 GB of disk"
    )
    parser.add_argument("--room", default="medium1_near", help="default: %(default)s")
    args = parser.parse_args()
    timing.use_threads(args.cores)
    print(timing.machine_line(args.device))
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
