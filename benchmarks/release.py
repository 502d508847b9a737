"""This tree beside another checkout, such as a release: ``python -m benchmarks.release FOLDER``.

Times the default ``Separator``, without and with backward, and a step of ``torchiva train``; or
with ``--calls``, ``separate`` and ``separate_talkers``; or with ``--recipes``, the blind solver and
the speech prior. ``--stream`` and ``--command`` give the processor time of a live ``Stream`` and of
``torchiva separate``. Each tree runs in a process of its own, and needs its kernel built.
"""

import argparse
import functools
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import soundfile
import soxr
import torch

from benchmarks.common import conversations, scenes, timing
from benchmarks.common.inputs import speech_mixture
from benchmarks.common.scenes import SAMPLE_RATE
from benchmarks.common.stream_scenes import Setting
from torchiva.frontend.stft import STFT

THIS_TREE = Path(__file__).resolve().parents[1]
# Start-up and validation drop out of the difference between a short run and a long one.
TRAINING_STEPS = (12, 108)

# Answers each line "file call rate" with the seconds of the best of a few calls.
_SERVER = """
import sys, time, warnings, torch, torchiva
warnings.simplefilter("ignore")
separator, prior = torchiva.Separator(16000), torchiva.priors.speech()
calls = {
    "forward": lambda x, _: separator(x),
    "backward": lambda x, _: separator(x.detach().requires_grad_())[0].square().sum().backward(),
    "separate": lambda x, rate: torchiva.separate(x, rate, n_src=2),
    "separate_talkers": torchiva.separate_talkers,
    "given_turns": lambda x, rate: torchiva.separate_talkers(x[0], rate, turns=x[1]),
    "solver": lambda x, _: separator.iva(x),
    "blind": torchiva.separate,
    "trained": lambda x, rate: torchiva.separate(x, rate, prior=prior),
}
for line in sys.stdin:
    name, call, rate = line.split()
    x, taken = torch.load(name), []
    while len(taken) < 3 and sum(taken) < 2:
        start = time.perf_counter()
        calls[call](x, int(rate))
        taken.append(time.perf_counter() - start)
    print(min(taken), flush=True)
"""
CONVERSATIONS = {2: "talk2x2", 4: "talk3x4", 8: "talk4x8"}

# A name, the input, the call and the rate. "a/b" is call a in the other tree and b in this one.
Case = tuple[str, Any, str, int]


def in_tree(tree: Path, scratch: Path) -> dict[str, Any]:
    """Options for a child process that imports the package from ``tree``, on one thread."""
    return {"cwd": scratch, "env": os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}}


def separator_cases(data_dir: Path) -> Iterator[Case]:
    for n_src, call in itertools.product((2, 3), ("forward", "backward")):
        name = f"`Separator`, {n_src} sources" + ", with backward" * (call == "backward")
        yield name, speech_mixture(n_src, data_dir), call, SAMPLE_RATE


def recipe_cases(data_dir: Path) -> Iterator[Case]:
    suites = "paper2", "paper3", "four", "over2x8"
    mixtures = [next(scenes.iter_suite(suite, data_dir)).mixture for suite in suites]
    for x in mixtures:
        yield f"The blind solver, {len(x)} sources", STFT(SAMPLE_RATE)(x), "solver", SAMPLE_RATE
    for x in mixtures[:-1]:
        yield f"`separate` with the prior, {len(x)} sources", x, "trained", SAMPLE_RATE
        yield "The same, against the other's without", x, "blind/trained", SAMPLE_RATE


def call_cases(data_dir: Path) -> Iterator[Case]:
    """Ten seconds of two who talk at once, and a minute of conversation."""
    for call, rate in itertools.product(("separate", "separate_talkers"), (SAMPLE_RATE, 48000)):
        for n_mics, suite in CONVERSATIONS.items():
            scene = conversations.suite_scene(data_dir, suite, 0)
            if call == "separate":
                script = [(0, 0, 10), (1, 0, 10)]
                scene = conversations.at_an_array(data_dir, script, 10, n_mics, 2, 30)
            x = torch.from_numpy(soxr.resample(scene.mixture.T, SAMPLE_RATE, rate).T.copy())
            hiss = 3e-3 * x.std() * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
            yield f"`{call}`, {n_mics} microphones at {rate // 1000} kHz", x + hiss, call, rate
            if call == "separate_talkers":
                turns = [(str(k), float(start), float(end)) for k, start, end in scene.turns]
                yield "The same with given turns", (x + hiss, turns), "given_turns", rate


def timed_rows(
    cases: Iterator[Case], trees: list[Path], scratch: Path, repeats: int
) -> list[list[object]]:
    def ask(server: Any, call: str, rate: int) -> float:
        print("input.pt", call, rate, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    rows = []
    with ExitStack() as stack:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _SERVER]
        servers = [
            stack.enter_context(subprocess.Popen(command, **pipes, **in_tree(tree, scratch)))
            for tree in trees
        ]
        for name, x, call, rate in cases:
            torch.save(x, scratch / "input.pt")
            each = zip(servers, itertools.cycle(call.split("/")))
            timers = {k: functools.partial(ask, *pair, rate) for k, pair in enumerate(each)}
            rows.append(_row(name, *timing.best_of(timers, repeats).values()))
    return rows


def training_step(tree: Path, scratch: Path, speech: Path) -> float:
    def train(n_steps: int) -> float:
        command = [
            sys.executable,
            "-m",
            "torchiva",
            "train",
            speech,
            "--steps",
            n_steps,
            "--overwrite",
        ]
        options: dict[str, Any] = in_tree(tree, scratch) | {"check": True, "capture_output": True}
        return timing.seconds(lambda: subprocess.run(list(map(str, command)), **options))

    few, many = TRAINING_STEPS
    train(few)  # A cold start in the short run would make the steps look cheap.
    return (train(many) - train(few)) / (many - few)


_STREAM = """
import time, soundfile, torchiva
x, rate = soundfile.read("input.wav", dtype="float32")
stream = torchiva.Stream(rate, 2, latency=0.016, realtime=False)
start = time.process_time()
for block in x.reshape(-1, rate // 100, 2):
    stream(block.T)
print(time.process_time() - start)
"""


def stream_rows(data_dir: Path, trees: list[Path], scratch: Path, repeats: int) -> list[Any]:
    """A minute of two who talk at once, in blocks of 10 ms as a sound card gives them."""

    def taken(tree: Path) -> float:
        command = [sys.executable, "-c", _STREAM]
        return float(subprocess.check_output(command, **in_tree(tree, scratch)))

    rows, x = [], Setting(data_dir, 2).still(60).mixture.numpy().T
    for rate in SAMPLE_RATE, 48000:
        soundfile.write(scratch / "input.wav", soxr.resample(x, SAMPLE_RATE, rate), rate)
        best = timing.best_of({tree: functools.partial(taken, tree) for tree in trees}, repeats)
        rows.append(_row(f"`Stream`, a minute of stereo at {rate // 1000} kHz", *best.values()))
    return rows


def command_rows(data_dir: Path, trees: list[Path], scratch: Path, repeats: int) -> list[Any]:
    """From start to exit, with bytecode as an installed package has it."""

    def taken(tree: Path) -> float:
        options, before = in_tree(tree, scratch), os.times()
        options["env"] |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(scratch)}
        command = [sys.executable, "-m", "torchiva", "separate", "input.wav", "-o"]
        subprocess.check_output([*command, tempfile.mkdtemp(dir=scratch)], **options)
        after = os.times()
        user = after.children_user - before.children_user
        return user + after.children_system - before.children_system

    soundfile.write(scratch / "input.wav", Setting(data_dir, 2).still(5).mixture.T, SAMPLE_RATE)
    best = timing.best_of({tree: functools.partial(taken, tree) for tree in trees}, repeats + 1)
    return [_row("`torchiva separate`, 5 s of stereo", *best.values())]


def _row(name: str, theirs: float, ours: float) -> list[object]:
    return [name, f"{1e3 * theirs:.1f}", f"{1e3 * ours:.1f}", theirs / ours]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("folder", type=Path, help="the other checkout")
    parser.add_argument("--repeats", type=int, default=4, help="timed rounds (default: 4)")
    parser.add_argument("--calls", action="store_true", help="time the two functions instead")
    parser.add_argument("--recipes", action="store_true", help="time the two recipes instead")
    for flag, rows_of in ("--stream", stream_rows), ("--command", command_rows):
        parser.add_argument(
            flag, dest="rows", action="store_const", const=rows_of, help="time that instead"
        )
    scenes.add_data_option(parser)
    args = parser.parse_args()
    if not (args.folder / "torchiva" / "__init__.py").is_file():
        parser.error(f"{args.folder} is no checkout of torchiva; make one with `git worktree add`")
    timing.use_threads(1)
    print(timing.machine_line())
    trees, speech = [args.folder.resolve(), THIS_TREE], args.data.resolve() / "speech_train"
    speech = speech if speech.is_dir() else speech.with_name("speech")
    with tempfile.TemporaryDirectory() as name:
        cases = call_cases if args.calls else recipe_cases if args.recipes else separator_cases
        if args.rows:
            rows = args.rows(args.data, trees, Path(name), args.repeats)
        else:
            rows = timed_rows(cases(args.data), trees, Path(name), args.repeats)
        if speech.is_dir() and cases is separator_cases and not args.rows:
            steps = (training_step(tree, Path(name), speech) for tree in trees)
            rows.append(_row("A step of `torchiva train`", *steps))
    timing.print_table("One thread", ["", "The other, ms", "This tree, ms", "Speed-up"], rows)


if __name__ == "__main__":
    main()
