"""A track for each talker, without being told how many: ``python -m benchmarks.conversations``."""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyroomacoustics
import soundfile
import torch
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate
from scipy.optimize import linear_sum_assignment
from ssspy.bss.cacgmm import CACGMM

import torchiva
from benchmarks.common import command, conversations, scenes, tables, timing
from benchmarks.common.conversations import Conversation, mean_gain, suite_scene
from benchmarks.common.methods import hann
from benchmarks.common.scenes import SAMPLE_RATE
from torchiva.base.choices import NOISES
from torchiva.frontend.stft import STFT
from torchiva.io.signal import Signal
from torchiva.recording.talkers.diarization import Diarizer

# The collar reaches a quarter of a second to either side of every true boundary.
COLLAR_SECONDS = 0.5
PEER_ITERATIONS = 30
# For each script: microphones and room.
MEETING_SETTINGS = ((4, 3), (8, 4))


def diarization_error(
    scene: Conversation,
    turns: Sequence[tuple[object, float, float]],
    collar: float = COLLAR_SECONDS,
) -> float:
    """In per cent, with overlaps scored."""
    truth, found = Annotation(), Annotation()
    for annotation, script in ((truth, scene.turns), (found, turns)):
        for track, (speaker, start, end) in enumerate(script):
            annotation[Segment(start, end), track] = str(speaker)
    whole = Timeline([Segment(0, scene.mixture.shape[1] / SAMPLE_RATE)])
    return 100 * DiarizationErrorRate(collar=collar)(truth.support(), found, uem=whole)


def track_changes(scene: Conversation, tracks: np.ndarray) -> int:
    """The turns of two seconds or more whose talker is mostly on another track than their own."""
    owners = dict(zip(*linear_sum_assignment(scene.images @ tracks.T, maximize=True), strict=True))
    spans = [(k, slice(round(a * SAMPLE_RATE), round(b * SAMPLE_RATE))) for k, a, b in scene.turns]
    return sum(
        (tracks[:, span] @ scene.images[talker, span]).argmax() != owners.get(talker)
        for talker, span in spans
        if span.stop - span.start >= 2 * SAMPLE_RATE
    )


def measure(scene: Conversation, noise: str) -> list[float]:
    """The count, the SDR gain, the diarisation error, track changes, and times real time."""
    start = time.process_time()
    tracks, turns = torchiva.separate_talkers(scene.mixture, SAMPLE_RATE, noise=noise)
    speed = scene.mixture.shape[1] / SAMPLE_RATE / (time.process_time() - start)
    figures = (
        mean_gain(scene, tracks),
        diarization_error(scene, turns),
        track_changes(scene, tracks),
    )
    return [len(tracks), *figures, speed]


def suites(args: argparse.Namespace) -> None:
    rows = []
    for suite in args.suites:
        members = (suite_scene(args.data, suite, index, args.snr) for index in args.indices)
        count, gain, error, changes, speed = np.array([measure(s, args.noise) for s in members]).T
        right = f"{(count == int(suite[4])).sum()} of {len(count)}"
        figures = gain.mean(), gain.min(), error.mean(), int(changes.sum()), f"{speed.min():.0f}"
        rows.append([f"`{suite}`", right, *figures])
    header = ["Suite", "Count right", "SDR gain (dB)", "Worst scene (dB)", "Diarisation error (%)"]
    header += ["Turns on another track", "Times real time, slowest"]
    timing.print_table(f"separate_talkers at {args.snr:g} dB SNR", header, rows)


def worst(args: argparse.Namespace) -> None:
    """No track should be over 1 dB further from its talker than the best microphone is."""
    rows, source = [], conversations.definition(args.data, "everyday")
    for suite in args.only or (
        *conversations.SUITES,
        *source.LIVE,
        *source.NOISY,
        *source.RESTLESS,
    ):
        if suite in conversations.SUITES:
            members = [suite_scene(args.data, suite, index, args.snr) for index in args.indices]
        else:
            members = conversations.everyday(args.data, suite)
        pairs = [(s, torchiva.Pipeline()(s.mixture, SAMPLE_RATE).tracks) for s in members]
        leads = np.hstack([leads_over_microphones(s.images, s.mixture, y) for s, y in pairs])
        gain = np.mean([mean_gain(*pair) for pair in pairs])
        rows.append([f"`{suite}`", gain, leads.min(), f"{(leads < -1).sum()} of {len(leads)}"])
    header = ["Suite", "SDR gain (dB)", "Worst track over the best microphone (dB)", "Under -1 dB"]
    timing.print_table("The pipeline's defaults", header, rows)


def leads_over_microphones(images: np.ndarray, mics: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Each track's SDR less that of its talker's best microphone, both counted up to 35 dB."""
    table = conversations.sdr_table(images, np.vstack([mics, tracks])).clip(max=35)
    leads = table[:, len(mics) :] - table[:, : len(mics)].max(1, keepdims=True)
    return np.asarray(leads[linear_sum_assignment(leads, maximize=True)])


def counts(args: argparse.Namespace) -> None:
    def count(mixture: np.ndarray) -> int:
        return len(Diarizer()(Signal.of(mixture, SAMPLE_RATE)).presence)

    rows: list[list[object]] = []
    for name in ("over2x4", "paper3"):
        right = [count(s.mixture.numpy()) == s.n_src for s in scenes.iter_suite(name, args.data)]
        rows.append([f"`{name}`, fully overlapped", f"right in {sum(right)} of {len(right)}"])
    timing.print_table("Counting", ["Recordings", "Talkers found"], rows)


def meetings(args: argparse.Namespace) -> None:
    rows = []
    scripts = sorted((args.data / "turns").glob("*.rttm"))
    for path, (n_mics, room) in zip(scripts, MEETING_SETTINGS, strict=False):
        script = conversations.meeting_script(path, 0, np.inf)
        seconds = max(end for _, _, end in script) + 1
        scene = conversations.at_an_array(args.data, script, seconds, n_mics, room, args.snr)
        least = min(
            sum(b - a for k, a, b in script if k == one) for one in range(len(scene.images))
        )
        count, gain, error, changes, _ = measure(scene, args.noise)
        facts = f"{seconds / 60:.0f}", n_mics, f"{least:.0f}", f"{count} of {len(scene.images)}"
        rows.append([path.stem, *facts, gain, error, changes])
    header = [
        "Script",
        "Minutes",
        "Microphones",
        "Least talk (s)",
        "Talkers found",
        "SDR gain (dB)",
    ]
    header += ["Diarisation error (%)", "Turns on another track"]
    timing.print_table(f"Whole meetings at {args.snr:g} dB SNR", header, rows)


def cacgmm(stft: STFT, scene: Conversation) -> np.ndarray:
    """With a class for the noise, as is usual. The score takes the best of the outputs."""
    model = CACGMM(len(scene.images) + 1, record_loss=False, rng=np.random.default_rng(0))
    Y = model(stft(torch.from_numpy(scene.mixture)).numpy(), n_iter=PEER_ITERATIONS)
    return stft.inverse(torch.from_numpy(Y), scene.mixture.shape[1]).numpy()


def fastmnmf2(stft: STFT, scene: Conversation) -> np.ndarray:
    X = stft(torch.from_numpy(scene.mixture)).permute(2, 1, 0).numpy()
    np.random.seed(0)
    Y = pyroomacoustics.bss.fastmnmf2(X, n_src=len(scene.images), n_iter=PEER_ITERATIONS)
    return stft.inverse(torch.from_numpy(Y).permute(2, 1, 0), scene.mixture.shape[1]).numpy()


# Each with its best frame in milliseconds, by `peers --frames` on tuning scenes.
PEERS = {"ssspy cACGMM": (cacgmm, 512), "pyroomacoustics FastMNMF2": (fastmnmf2, 1024)}


def peers(args: argparse.Namespace) -> None:
    methods: dict[str, Callable[[Conversation], np.ndarray]] = {
        "**`separate_talkers`**": lambda s: (
            torchiva.separate_talkers(s.mixture, SAMPLE_RATE, noise=args.noise).tracks
        ),
    }
    for name, (peer, best) in PEERS.items():
        for ms in args.frames or [best]:
            stft = STFT(SAMPLE_RATE, n_fft := hann(ms).n_fft, n_fft // 2)
            methods[f"{name}, {PEER_ITERATIONS}, {ms} ms"] = functools.partial(peer, stft)
    cells: dict[str, list[str]] = {name: [] for name in methods}
    for suite in args.suites:
        members = [suite_scene(args.data, suite, index, args.snr) for index in args.indices]
        for name, method in methods.items():
            start = time.process_time()
            results = [method(scene) for scene in members]
            seconds = (time.process_time() - start) / len(members)
            cells[name].append(
                f"{np.mean([*map(mean_gain, members, results)]):.1f} ({seconds:.0f} s)"
            )
    header = ["Method", *(f"`{suite}`" for suite in args.suites)]
    rows = [[name, *row] for name, row in cells.items()]
    timing.print_table(
        "SDR gain in dB (processor time); the peers are told the count", header, rows
    )


def length(args: argparse.Namespace) -> None:
    """One minute's conversation over and over, through the command."""
    (suite, *_), rows = args.suites, []
    minute = suite_scene(args.data, suite, args.indices[0], args.snr).mixture.T
    for minutes in args.minutes:
        with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
            path = Path(scratch) / "meeting.wav"
            with soundfile.SoundFile(
                path, "w", SAMPLE_RATE, minute.shape[1], format="RF64"
            ) as file:
                for _ in range(minutes):
                    file.write(minute)
            usage = command.run_separate(path, Path(scratch), args)
            count = len([*Path(scratch).glob("meeting/source_*.wav")])
        rows.append([minutes, count, usage.seconds, 60 * minutes / usage.seconds, usage.peak_gib])
    header = ["Minutes", "Tracks", "Seconds taken", "Times real time", "Peak memory (GiB)"]
    timing.print_table(f"`{suite}` through the command, on {args.cores} core(s)", header, rows)


TABLES = suites, worst, counts, meetings, peers, length


def main(argv: Sequence[str] | None = None) -> None:
    parser = tables.parser_for("conversations", __doc__, TABLES)
    command.add_command_options(parser)
    parser.set_defaults(cores=1, reverb="keep")
    parser.add_argument(
        "--suites", nargs="+", choices=conversations.SUITES, default=conversations.SUITES
    )
    parser.add_argument("--only", nargs="+", metavar="SUITE", help="for worst (default: all)")
    quick = range(conversations.N_QUICK)
    parser.add_argument("--indices", type=int, nargs="+", default=quick, help="tune from 6 on")
    parser.add_argument("--snr", type=float, default=20.0, help="in dB (default: %(default)s)")
    parser.add_argument("--noise", choices=NOISES, default="remove", help="for all but length")
    parser.add_argument("--frames", type=int, nargs="+", metavar="MS", help="for peers to try")
    parser.add_argument("--minutes", type=int, nargs="+", default=[6, 60], help="for length")
    tables.run(parser, argv, TABLES)


if __name__ == "__main__":
    main()
