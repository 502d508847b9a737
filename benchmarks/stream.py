"""Live separation: gain over time as talkers stand, move and fall silent, and speed.

Every scene is played in six rooms, each with other speakers, and fed to a ``torchiva.Stream`` in
chunks of 10 ms. Fits are waited for, except in ``calls``, which runs in real time.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.signal import oaconvolve

import torchiva
from benchmarks.common import conversations, scenes, timing
from benchmarks.common.scenes import SAMPLE_RATE, Scene
from benchmarks.common.stream_feeding import CHUNK, Feed, feed_release, feed_stream
from benchmarks.common.stream_scenes import ROOMS, Place, Setting, long_voice, swapped_seconds
from benchmarks.conversations import leads_over_microphones

SUITES = ("2x2", "2x4", "3x4", "2x8", "3x8")  # Talkers and microphones.
SECONDS, MOVE, BACK = 30, 20, 6
COMMAND = (10, 12)
EVENTS: dict[str, tuple[Callable[[Setting], Scene], tuple[int, int]]] = {
    "Both move at 30 s and back at 45": (lambda s: s.move(60, (30, 45), [0, 1]), (55, 60)),
    "Turns, and both from 42 s on": (lambda s: s.turns(60, (8, 16, 22), 42), (45, 60)),
    "One is silent from 25 to 85 s": (lambda s: s.pause(90, (25, 85), [s.draw % 2]), (85, 90)),
    "Both are": (lambda s: s.pause(90, (25, 85), [0, 1]), (85, 90)),
}
LIVE = [f"{kind}{mics}" for kind in ("still", "walker", "walkers") for mics in (2, 4, 8)]


def gain_table(scene: Scene, sources: np.ndarray, start: float, end: float) -> np.ndarray:
    """The SDR gain of every output as every talker, between two seconds."""
    span = slice(round(start * SAMPLE_RATE), round(end * SAMPLE_RATE))
    tracks = np.vstack([scene.mixture[:1, span].numpy(), sources[:, span]])
    table = conversations.sdr_table(scene.references[:, span].numpy(), tracks)
    return table[:, 1:] - table[:, :1]


def best_order(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return linear_sum_assignment(table, maximize=True)


def gain(scene: Scene, sources: np.ndarray, start: float, end: float) -> float:
    table = gain_table(scene, sources, start, end)
    return float(table[best_order(table)].mean())


def curve(scene: Scene, sources: np.ndarray) -> list[float]:
    """The gain in the two seconds from each second on."""
    return [gain(scene, sources, k, k + 2) for k in range(sources.shape[1] // SAMPLE_RATE - 1)]


def offline(scene: Scene, **options: str) -> np.ndarray:
    return torchiva.separate(scene.mixture.numpy(), SAMPLE_RATE, n_src=scene.n_src, **options)  # type: ignore[arg-type]


def settings(args: argparse.Namespace, suite: str) -> list[Setting]:
    return [Setting(args.data, draw, *map(int, suite.split("x"))) for draw in args.draws]


def mean_and_least(values: Sequence[float] | np.ndarray) -> str:
    return f"{np.mean(values):.1f} ({np.min(values):.1f})"


def targets(args: argparse.Namespace, feed: Feed) -> None:
    """One talker moves to their place in the still scene, so the two are alike from then on."""
    rows, curves = [], {}
    for suite in args.suites:
        found, each = [], []
        for setting in settings(args, suite):
            still = setting.still(SECONDS)
            moved = setting.move(SECONDS, (0, MOVE), [setting.draw % still.n_src])
            (settled, taken), (after, taken_after) = feed(still), feed(moved)
            steady, moving = curve(still, settled), curve(moved, after)
            order = best_order(gain_table(moved, after, MOVE - 10, MOVE))
            back = gain_table(moved, after, MOVE + BACK, SECONDS)
            level = gain(still, settled, 20, SECONDS)
            found.append(
                [
                    level,
                    level - gain(still, offline(still), 20, SECONDS),
                    steady[2],
                    steady[4],
                    back[order].mean(),
                    back[order].mean() - gain(still, settled, MOVE + BACK, SECONDS),
                    min(steady + moving),
                    SECONDS / taken,
                    SECONDS / taken_after,
                    np.array_equal(best_order(back), order),
                ]
            )
            each.append(moving)
        *columns, is_same = np.array(found).T
        rows.append([suite, *map(mean_and_least, columns), f"{is_same.sum():.0f} of {len(found)}"])
        curves[suite] = np.array(each)
    header = ["Talkers x microphones", "Still, 20-30 s", "Against `separate`", "2-4 s", "4-6 s"]
    header += ["6-10 s after a move", "Against no move", "Worst 2 s", "Times real time"]
    title = "SDR gain in dB, mean (worst room)"
    timing.print_table(title, [*header, "With a move", "Same outputs"], rows)
    if args.plot is not None:
        plot(curves, ["-".join(ROOMS[draw % len(ROOMS)]) for draw in args.draws], args.plot)


def plot(curves: dict[str, np.ndarray], rooms: list[str], path: Path) -> None:
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    for axes, (suite, each) in zip(panels, curves.items(), strict=True):
        middles = np.arange(each.shape[1]) + 1
        axes.plot(middles, each.T, linewidth=0.8, alpha=0.6, label=rooms)
        axes.plot(middles, each.mean(0), "k", linewidth=2, label="mean")
        axes.axvline(MOVE, color="grey", linestyle="--", label="one moves")
        axes.set(title="{} talkers, {} microphones".format(*suite.split("x")), xlabel="Seconds")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("SDR gain over 2 s (dB)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.savefig(path, dpi=100)


def events(args: argparse.Namespace, feed: Feed) -> None:
    rows = []
    for name, (render, span) in EVENTS.items():
        pairs = [(scene, feed(scene)[0]) for scene in map(render, settings(args, "2x2"))]
        judged = mean_and_least([gain(*pair, *span) for pair in pairs])
        n_swapped = sum(len(swapped_seconds(scene, torch.from_numpy(y))) for scene, y in pairs)
        rows.append([name, "{}-{}".format(*span), judged, n_swapped])
    timing.print_table("Stereo", ["Scene", "Seconds", "SDR gain (dB)", "Seconds swapped"], rows)


def command(args: argparse.Namespace, feed: Feed) -> None:
    """The second talker says two seconds and nothing else."""
    rows = []
    for suite in (suite for suite in args.suites if suite.startswith("2")):
        found = []
        for setting in settings(args, suite):
            steady, other = setting.places
            routes = [[(0, steady)], [(0, None), (COMMAND[0], other), (COMMAND[1], None)]]
            scene = setting.render(COMMAND[1] + 2, routes)  # type: ignore[arg-type]
            tables = (gain_table(scene, y, *COMMAND) for y in (feed(scene)[0], offline(scene)))
            found.append([table[best_order(table)][1] for table in tables])
        rows.append([suite, *map(mean_and_least, np.array(found).T)])
    timing.print_table("The command's SDR gain in dB", ["Suite", "Stream", "`separate`"], rows)


def recorded(args: argparse.Namespace, suite: str) -> Iterator[Scene]:
    for one in conversations.everyday(args.data, suite):
        yield Scene(suite, torch.from_numpy(one.mixture), torch.from_numpy(one.images).float())


def live(args: argparse.Namespace, feed: Feed) -> None:
    found = []
    for suite in LIVE:
        pairs = [(scene, (feed(scene)[0], offline(scene))) for scene in recorded(args, suite)]
        means = np.mean([[gain(s, y, 4, 60) for y in both] for s, both in pairs], 0)
        signals = ((s.references.numpy(), s.mixture.numpy(), both[0]) for s, both in pairs)
        leads = (leads_over_microphones(*(x[:, 4 * SAMPLE_RATE :] for x in one)) for one in signals)
        found.append([*means, min(map(min, leads))])
    names = "Stream", "`separate`", "The stream's worst track, over the best microphone"
    rows = [[name, *gains] for name, gains in zip(names, np.array(found).T, strict=True)]
    timing.print_table("SDR gain in dB from 4 s on", ["", *LIVE], rows)


def noise(args: argparse.Namespace, feed: Feed) -> None:
    rows = []
    for suite in ("noisy1x2", "noisy2x2", "noisy2x4"):
        found = []
        for scene in recorded(args, suite):
            tracks = [feed(scene, noise=mode)[0] for mode in ("keep", "remove")]
            found.append([gain(scene, y, 4, 10) for y in (*tracks, offline(scene, noise="remove"))])
        rows.append([suite, *np.mean(found, 0)])
    header = ["Suite", "keep", "remove", "`separate`, remove"]
    timing.print_table("SDR gain in dB from 4 s on", header, rows)


def far_end(args: argparse.Namespace, feed: Feed) -> None:
    """A loudspeaker plays a further talker 30 ms late, and 10 dB louder than each of the others."""
    found = []
    for setting in settings(args, "2x2"):
        scene, voice = setting.still(SECONDS), min({0, 1, 2} - {*setting.speakers})
        played = np.resize(
            scenes.read_audio(long_voice(args.data, voice)), (1, SECONDS * SAMPLE_RATE)
        )
        response = np.pad(
            setting.response(Place(setting.places[0].room, "near", "B", 4)), ((0, 0), (480, 0))
        )
        echo = oaconvolve(played, response, axes=-1)[:, : played.shape[1]]
        echo *= scenes.IMAGE_LEVEL * 10**0.5 / echo[0].std()
        both, alone = (
            replace(scene, mixture=torch.from_numpy(np.vstack([echo + near, played])).float())
            for near in (scene.mixture.numpy(), 0)
        )
        left = feed(alone, far_end=2)[0]
        spans = (slice(a * SAMPLE_RATE, b * SAMPLE_RATE) for a, b in ((2, 4), (20, 30)))
        losses = [
            20 * np.log10(np.linalg.norm(echo[0, k]) / np.linalg.norm(left[:, k])) for k in spans
        ]
        tracks = feed(both, far_end=2)[0], feed(scene)[0]
        found.append([*losses, *(gain(scene, y, 20, 30) for y in tracks)])
    header = ["Echo loss, 2-4 s", "20-30 s", "Gain over a microphone without echo", "Without echo"]
    timing.print_table("In dB", header, [[*map(mean_and_least, np.array(found).T)]])


def talkers(args: argparse.Namespace, feed: Feed) -> None:
    """Conversations with ``n_src="auto"``. A talker speaks while within 10 dB of their level."""
    rows, step = [], SAMPLE_RATE // 10
    for suite in ("talk1x4", "talk2x2", "talk3x4"):
        found = []
        for index in args.draws:
            one = conversations.suite_scene(args.data, suite, index)
            scene = Scene(suite, torch.from_numpy(one.mixture), torch.from_numpy(one.images))
            stream = torchiva.Stream(SAMPLE_RATE, scene.n_mics, n_src="auto", **args.options)
            pieces, said, start = [], [], time.process_time()
            for chunk in scene.mixture.split(step, -1):
                pieces.append(stream(chunk))
                said.append(np.isin(range(stream.n_src), stream.speaking))
            speed = len(pieces) / 10 / (time.process_time() - start)
            table = gain_table(scene, torch.cat([*pieces, stream.flush()], -1).numpy(), 20, 60)
            who, outputs = best_order(table)
            power = np.square(one.images).reshape(scene.n_src, -1, step).mean(-1)
            level = np.square(power).sum(1, keepdims=True) / power.sum(1, keepdims=True)
            speaks, silent = np.zeros((2, stream.n_src, len(said)), bool)
            silent[:], speaks[outputs] = True, power > 0.1 * level
            silent[outputs] = power < 1e-3 * level
            rates = [100 * np.array(said).T[:, 200:][m[:, 200:]].mean() for m in (speaks, silent)]
            found.append(
                [stream.n_talkers == scene.n_src, table[who, outputs].mean(), *rates, speed]
            )
        right, *others = np.array(found).T
        rows.append([suite, f"{right.sum():.0f} of {len(right)}", *np.mean(others, 1)])
    header = ["Suite", "Counted right", "SDR gain (dB)", "Speech found (%)", "False alarms (%)"]
    timing.print_table("From 20 s on", [*header, "Times real time"], rows)


def calls(args: argparse.Namespace, feed: Feed) -> None:
    """Chunks come at the pace of real time, and calls are timed by the wall clock."""
    rows = []
    for suite in args.suites:
        setting = settings(args, suite)[len(args.draws) // 2]
        scene = setting.move(SECONDS, (0, MOVE), [0])
        options = args.options | {"n_src": scene.n_src, "realtime": True}
        stream = torchiva.Stream(SAMPLE_RATE, scene.n_mics, **options)
        pieces, taken, due = [], [], time.perf_counter()
        for chunk in np.split(scene.mixture.numpy(), SECONDS * SAMPLE_RATE // CHUNK, -1):
            due += CHUNK / SAMPLE_RATE
            time.sleep(max(due - time.perf_counter(), 0))
            start = time.perf_counter()
            pieces.append(stream(chunk))
            taken.append(1e3 * (time.perf_counter() - start))
        tracks = np.hstack([*pieces, stream.flush()]), feed(scene)[0]
        spans = (4, 6), (10, MOVE), (MOVE + BACK, SECONDS)
        losses = [gain(scene, tracks[0], *span) - gain(scene, tracks[1], *span) for span in spans]
        rows.append([suite, *np.percentile(taken, [50, 99.9, 100]), *losses])
    header = ["Suite", "Median call (ms)", "99.9 %", "Slowest", "Against waiting, 4-6 s (dB)"]
    timing.print_table("Chunks of 10 ms", [*header, "10-20 s", "6-10 s after a move"], rows)


PARTS = {f.__name__: f for f in (targets, events, command, live, noise, far_end, talkers, calls)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stream", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    scenes.add_data_option(parser)
    timing.add_device_option(parser)
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--latency", default="0.016", help="seconds, or none (default: 0.016)")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--draws", nargs="+", type=int, default=range(len(ROOMS)))
    parser.add_argument("--release", type=Path, help="measure this other checkout's stream")
    parser.add_argument("--plot", type=Path, help="where the picture of the targets goes")
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"{min(unknown)} is not one of {', '.join(PARTS)}")
    scenes.require_data(parser, args)
    timing.use_threads(1)
    print(timing.machine_line(args.device))
    latency = None if args.latency == "none" else float(args.latency)
    args.options = {"latency": latency, "realtime": False}
    args.options |= {"backend": args.backend, "device": args.device}
    with feed_release(args.release) if args.release else feed_stream(args.options) as feed:
        for name in args.parts or ["targets"]:
            PARTS[name](args, feed)


if __name__ == "__main__":
    main()
