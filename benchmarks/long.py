"""One long stereo recording through the command: time, memory, gain and who is on which output.

Two talkers in a measured room. In every ten minutes, each is silent for a minute and so are both.
Ten-second windows of the result are scored against separating each of those windows alone.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve

import torchiva
from benchmarks.common import command, scenes, scoring, timing

RATE, WINDOW = scenes.SAMPLE_RATE, scenes.N_SAMPLES
WINDOWS_PER_MINUTE = 60 * RATE // WINDOW
TALKERS = {"librispeech_2033_m": "A", "librispeech_3080_f": "B"}
SILENT_MINUTES = ((2, 6), (4, 6))  # For each talker, counted within every ten.
MOST_SCORED = 60


class Meeting:
    """Any ten seconds of an endless scene. The talkers' speech repeats with unequal periods."""

    def __init__(self, data_dir: Path, room: str) -> None:
        self.loops = []
        for speaker, position in TALKERS.items():
            speech = scenes.read_audio(data_dir / "speech" / f"{speaker}.flac")
            rir = scenes.read_audio(data_dir / "rirs" / f"reverb_{room}{position}.wav")[:2]
            period = speech.shape[1]
            image = fftconvolve(np.tile(speech, 2), rir, axes=-1)[:, period : 2 * period]
            self.loops.append((image * scenes.IMAGE_LEVEL / image[0].std()).astype(np.float32))

    def talking(self, window: int) -> list[bool]:
        return [window // WINDOWS_PER_MINUTE % 10 not in silent for silent in SILENT_MINUTES]

    def images(self, window: int) -> np.ndarray:
        """(talkers, mics, samples)."""
        span = np.arange(WINDOW)
        return np.stack(
            [
                loop.take(span + window * WINDOW % loop.shape[1], axis=1, mode="wrap") * talks
                for loop, talks in zip(self.loops, self.talking(window), strict=True)
            ]
        )

    def scene(self, window: int) -> scenes.Scene:
        images = self.images(window)
        noise = np.random.default_rng(window).standard_normal((2, WINDOW), np.float32)
        mixture = images.sum(axis=0) + noise * (scenes.IMAGE_LEVEL * 10 ** (-scenes.SNR_DB / 20))
        return scenes.Scene(str(window), torch.from_numpy(mixture), torch.from_numpy(images[:, 0]))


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
        with soundfile.SoundFile(recording, "w", RATE, 2, "PCM_16", format="RF64") as file:
            for window in range(n_windows):
                file.write(meeting.scene(window).mixture.T.numpy())
        usage = command.run_separate(recording, Path(scratch), args)

        files = sorted(Path(scratch).glob("meeting/source_*.wav"))
        both = [window for window in range(n_windows) if all(meeting.talking(window))]
        whole, alone = [], []
        for window in both[:: -(-len(both) // MOST_SCORED)]:
            scene = meeting.scene(window)
            whole.append(scoring.gains(scene, read_window(files, window)).sdr)
            alone.append(scoring.gains(scene, torchiva.separate(scene.mixture, RATE)).sdr)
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
        f"One 16 kHz stereo recording on {args.cores} cores, whole process",
        [
            "Minutes",
            "Seconds taken",
            "CPU seconds",
            "Peak memory (GiB)",
            "SDR gain (dB)",
            "Gain of 10 s pieces (dB)",
            "Windows with talkers swapped",
        ],
        [measure(meeting, minutes, args) for minutes in args.minutes],
    )


if __name__ == "__main__":
    main()
