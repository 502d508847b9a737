"""The command on recordings as people bring them: ``python -m benchmarks.awkward``.

It needs the folder ``awkward/tracks`` beside the data folder.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from click.testing import CliRunner
from scipy.optimize import linear_sum_assignment
from scipy.signal import butter, sosfiltfilt

import torchiva
from benchmarks.common import conversations, scenes, tables, timing
from benchmarks.common.scenes import SAMPLE_RATE
from torchiva.cli import main as command
from torchiva.training.simulation.awkward import KINDS, draw_awkward
from torchiva.training.simulation.conversations import converse
from torchiva.training.simulation.corpus import find_corpus

SHORT = "short-clip"
_SECONDS = 30
_HIGH_PASS = butter(4, 300, "high", fs=SAMPLE_RATE, output="sos")
_HEARD = 1.0  # Who says less in a drawn conversation need not be counted, but may be.


def cases(args: argparse.Namespace) -> None:
    """Each talker's SDR on their best track: overall, above 300 Hz, and in the case's spans."""
    rows = []
    for path in sorted((args.data.parent / "awkward" / "tracks").glob("*/case.json")):
        folder, case = path.parent, json.loads(path.read_text())
        if args.cases and folder.name not in args.cases:
            continue
        options = [*case["options"].split(), *args.options.split()]
        with tempfile.TemporaryDirectory() as output:
            run = CliRunner().invoke(
                command,
                ["separate", str(folder / case["input"]), "-o", output, *options],
                catch_exceptions=False,
            )
            print(f"{folder.name}:\n{run.output}" if args.verbose else "", end="")
            line = json.loads(Path(output, "report.jsonl").read_text().splitlines()[0])
            tracks = [soundfile.read(Path(output, name))[0] for name in line.get("outputs", [])]
        images = np.stack([scenes.read_audio(x)[0] for x in sorted(folder.glob("reference_*"))])
        found = np.zeros((max(len(tracks), len(images)), images.shape[1]))
        for row, track in zip(found, tracks, strict=False):
            row[: len(track)] = track[: len(row)]
        found = found[linear_sum_assignment(conversations.sdr_table(images, found), True)[1]]
        spans = [slice(*(round(s * SAMPLE_RATE) for s in span)) for span in case.get("spans", [])]
        scores = [_sdrs(images[:, span], found[:, span]) for span in [slice(None), *spans]]
        high = _sdrs(*(sosfiltfilt(_HIGH_PASS, x) for x in (images, found)))
        kinds = sorted({one["kind"] for one in line.get("findings", [])})
        said = line.get("error") or ", ".join(kinds)
        raw = ", ".join(map(str, case["raw_sdr"]))
        rows.append([folder.name, len(tracks), raw, scores[0], high, "; ".join(scores[1:]), said])
    if not rows:
        raise FileNotFoundError(f"there is no such case in {args.data.parent}")
    header = [
        "Case",
        "Tracks",
        "Raw SDR (dB)",
        "SDR (dB)",
        "Above 300 Hz",
        "In each span",
        "Findings",
    ]
    timing.print_table("Awkward recordings", header, rows)


def _sdrs(images: np.ndarray, tracks: np.ndarray) -> str:
    return ", ".join(
        f"{conversations.sdr_table(image[None], track[None])[0, 0]:.1f}"
        if image.any()
        else "silent"
        for image, track in zip(images, tracks, strict=True)
    )


def arrays(args: argparse.Namespace) -> None:
    """Two talkers at up to four measured arrays of eight microphones, as if in one room."""
    script = conversations.random_script(2, 20, np.random.default_rng(0))
    parts = [conversations.at_an_array(args.data, script, 20, 8, k, 20) for k in range(4)]
    mixture, rows = np.vstack([part.mixture for part in parts]), []
    torchiva.Pipeline()(mixture[:2], SAMPLE_RATE)  # Loads the models.
    routes = {"Talkers": torchiva.Pipeline(), "Blind": torchiva.Pipeline(n_src=2, blind=True)}
    for name, pipeline in routes.items():
        for n_mics in (8, 16, 32):
            start = time.process_time()
            tracks = pipeline(mixture[:n_mics], SAMPLE_RATE).tracks
            seconds = time.process_time() - start
            rows.append([name, n_mics, seconds, conversations.mean_gain(parts[0], tracks)])
    header = ["Route", "Channels", "Processor time (s)", "SDR gain (dB)"]
    timing.print_table("Large arrays, 20 s", header, rows)


def draws(args: argparse.Namespace) -> None:
    """The count on fresh scenes of each kind, of voices and noises that were not trained on."""
    corpus, rows = find_corpus([args.data / "speech"], args.data / "noise", None, print), []
    for kind in args.kinds:
        right, warned, close = np.zeros((3, args.scenes), bool)
        for index in range(args.scenes):
            rng = np.random.default_rng([index, *kind.encode()])
            if kind == SHORT:
                mixture, spoken, is_close = _short_clip(args.data, rng), [_HEARD] * 2, True
            else:
                meeting = draw_awkward(kind, corpus, _SECONDS * SAMPLE_RATE, rng)
                heard, images, script = converse(meeting, corpus, rng)
                spoken = [sum(b - a for k, a, b in script if k == n) for n in range(len(images))]
                mixture, is_close = heard.numpy(), meeting.conditions.layout != "array"
            result = torchiva.Pipeline(noise="keep", follower=None)(mixture, SAMPLE_RATE)
            right[index] = sum(x >= _HEARD for x in spoken) <= len(result.tracks) <= len(spoken)
            warned[index] = any(one.kind == "count" for one in result.findings)
            close[index] = (result.ref_mic == "own") == is_close
        counts = right, ~right & warned, right & warned, close
        rows.append([kind, args.scenes, *(int(x.sum()) for x in counts)])
    rows.append(["All", *np.sum([row[1:] for row in rows], 0).tolist()])
    header = ["Kind", "Scenes", "Count right", "Wrong, with a warning", "Right, with a warning"]
    timing.print_table("Fresh draws", [*header, "Close microphones or not: right"], rows)


def _short_clip(data: Path, rng: np.random.Generator) -> np.ndarray:
    """Two people who say a word or two each."""
    seconds, index = rng.uniform(1.5, 3), int(rng.integers(1000))
    script = [(0, 0.1, 0.55 * seconds), (1, 0.45 * seconds, seconds - 0.1)]
    voices = [np.roll(x, -rng.integers(len(x))) for x in conversations.long_voices(data)]
    return conversations.at_a_table(voices, script, seconds, index).mixture


TABLES = cases, draws, arrays


def main(argv: Sequence[str] | None = None) -> None:
    parser = tables.parser_for("awkward", __doc__, TABLES)
    parser.add_argument("--cases", nargs="+", default=[], help="only these folders")
    parser.add_argument("--kinds", nargs="+", choices=(*KINDS, SHORT), default=(*KINDS, SHORT))
    parser.add_argument("--scenes", type=int, default=6, help="of each kind, for draws")
    parser.add_argument("--options", default="", help="more flags, as in --options=--blind")
    parser.add_argument("--verbose", action="store_true", help="also print what the command says")
    tables.run(parser, argv, TABLES)


if __name__ == "__main__":
    main()
