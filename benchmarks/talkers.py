"""People who move, and who is who: ``python -m benchmarks.talkers``.

``voices`` and ``--resemblyzer`` need Resemblyzer, which the extra ``voices`` installs.
"""

import argparse
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy.signal import oaconvolve
from torch import Tensor

import torchiva
from benchmarks.common import conversations, scenes, tables, timing
from benchmarks.common.conversations import Conversation, everyday, talker_gains
from benchmarks.common.scenes import SAMPLE_RATE
from benchmarks.conversations import diarization_error
from torchiva.base.runs import bridged, runs
from torchiva.io.rttm import read_rttm
from torchiva.recording.talkers.enrolment import voice_likeness
from torchiva.recording.talkers.voices import Embedder, embed
from torchiva.recording.training.voices import equal_error_rate
from torchiva.steps import Diarizer
from torchiva.training.simulation.conversations import Meeting, converse
from torchiva.training.simulation.corpus import find_corpus
from torchiva.training.simulation.scenes import Conditions

LIVE = tuple(f"{kind}{mics}" for kind in ("still", "walker", "walkers") for mics in (2, 4, 8))
SUITES = (*LIVE, "noisy1x2", "noisy2x2", "noisy2x4", "shifting", "moved", "traded")
# Layout, talkers and microphones.
SETUPS = (("close", 2, 2), ("close", 4, 4), ("array", 2, 2), ("array", 3, 4), ("array", 4, 8))


def resemblyzer() -> Embedder:
    from resemblyzer import VoiceEncoder, normalize_volume

    encoder = VoiceEncoder("cpu", verbose=False)
    return lambda waveform: encoder.embed_utterance(normalize_volume(waveform.numpy(), -30))


def told_nothing(mixture: np.ndarray, args: argparse.Namespace, **steps: Any) -> torchiva.Result:
    """What ``separate_talkers`` does, with its findings."""
    diarizer = Diarizer(embedder=resemblyzer() if args.resemblyzer else None)
    pipeline = torchiva.Pipeline(n_src="auto", ref_mic=0, aligner=None, diarizer=diarizer, **steps)
    return pipeline(mixture, SAMPLE_RATE)


def is_doubted(result: torchiva.Result) -> bool:
    return any(finding.kind == "count" for finding in result.findings)


def suites(args: argparse.Namespace) -> None:
    rows = []
    for name in args.suites:
        gains, wrong, doubted = [], [], []
        for scene in everyday(args.data, name):
            result = told_nothing(scene.mixture, args, **({"follower": None} if args.fixed else {}))
            gains.append(talker_gains(scene, result.tracks))
            wrong.append(len(result.tracks) != len(scene.images))
            doubted.append(is_doubted(result))
        right = f"{len(wrong) - sum(wrong)} of {len(wrong)}"
        unsaid = int(np.sum(np.greater(wrong, doubted)))
        rows.append([f"`{name}`", np.mean(gains), np.min(gains), right, sum(doubted), unsaid])
    header = ["Suite", "SDR gain (dB)", "Worst talker (dB)", "Count right", "Count in doubt"]
    timing.print_table("Told nothing", [*header, "Wrong without a word"], rows)


def recordings(args: argparse.Namespace) -> None:
    def found() -> Iterator[tuple[str, np.ndarray]]:
        walker = scenes.read_audio(args.data / "recordings/live/walker_8ch.flac")
        for mics in ([0, 2], [0, 2, 4, 6]):
            yield f"walker_8ch, {len(mics)} channels", walker[mics]
        for folder in (
            "recordings/live",
            "recordings/arrays",
            "recordings/two_talkers_5mic",
            "noise",
        ):
            for path in sorted((args.data / folder).glob("*.flac")):
                yield f"{folder.rpartition('/')[2]}/{path.stem}", scenes.read_audio(path)

    rows = []
    for name, audio in found():
        result = told_nothing(audio, args)
        rows.append([f"`{name}`", len(result.tracks), "yes" * is_doubted(result)])
    timing.print_table("Real recordings", ["Recording", "Talkers found", "Warning"], rows)


def awkward(args: argparse.Namespace) -> None:
    """Two cases beside the data folder, and dry voices that bleed into each other's channel."""
    found = {}
    for name in ("gain-step", "close-pair"):
        folder = args.data.parent / "awkward" / "tracks" / name
        mixture = scenes.read_audio(
            folder / json.loads((folder / "case.json").read_text())["input"]
        )
        images = [scenes.read_audio(path)[0] for path in sorted(folder.glob("reference_*"))]
        found[name] = Conversation(mixture, np.stack(images), [])
    script = conversations.random_script(2, 40, np.random.default_rng(0))
    dry = conversations.speak(conversations.long_voices(args.data), script, 40)
    for bleed in (0.05, 0.3, 0.7):
        mixing = np.array([[1, bleed], [bleed, 1]], np.float32)
        found[f"bleed of {bleed}"] = Conversation(mixing @ dry, mixing[:1].T * dry, script)
    rows = []
    for name, scene in found.items():
        result = told_nothing(scene.mixture, args)
        gains = ", ".join(f"{gain:.1f}" for gain in talker_gains(scene, result.tracks))
        rows.append([name, f"{len(result.tracks)} of {len(scene.images)}", gains])
    timing.print_table("Awkward recordings", ["Case", "Talkers found", "SDR gains (dB)"], rows)


def simulated(args: argparse.Namespace) -> None:
    """Minutes of people who sway and lean, in recorded noise at 5 to 25 dB SNR."""
    speech, noise = (args.data / (x + "_train" * args.tuning) for x in ("speech", "noise"))
    corpus, rows = find_corpus([speech], noise, None, print), []
    for layout, n_talkers, n_mics in SETUPS:
        errors, counts = [], []
        for index in range(args.scenes):
            rng = np.random.default_rng([n_talkers, n_mics, index, args.tuning])
            size = n_talkers, n_mics, 60 * SAMPLE_RATE, rng.uniform(5, 25)
            conditions = Conditions(*size, layout, "sway", ("diffuse",), takes_turns=True)
            mixture, images, script = converse(Meeting(conditions, lean=0.15), corpus, rng)
            found = torchiva.separate_talkers(mixture, SAMPLE_RATE)
            scene = Conversation(mixture.numpy(), images.numpy(), script)
            errors.append(diarization_error(scene, found.turns, collar=0))
            counts.append(len(found.tracks) == n_talkers)
        where = "clip-on" if layout == "close" else "in an array"
        right = f"{sum(counts)} of {len(counts)}"
        rows.append([n_talkers, f"{n_mics} {where}", np.mean(errors), max(errors), right])
    header = ["Talkers", "Microphones", "Diarisation error (%)", "Worst scene (%)", "Count right"]
    timing.print_table("Simulated conversations, without a collar", header, rows)


def live(args: argparse.Namespace) -> None:
    """Live conversations, and live dialogues put in rooms, whose turns are their dry levels'."""
    found: dict[str, tuple[np.ndarray, list[Any]]] = {}
    for path in sorted((args.data / "recordings" / "conversations").glob("*.flac")):
        (given,) = read_rttm(path.with_suffix(".rttm")).values()
        found[path.stem] = scenes.read_audio(path), given
    for k, path in enumerate(sorted((args.data / "recordings" / "dry_dialogues").glob("*.flac"))):
        dry = scenes.read_audio(path)
        dry = dry / dry.std(1, keepdims=True)
        for room in ("small1_near", "medium1_far"):
            seats = (scenes.read_audio(args.data / "rirs" / f"reverb_{room}{x}.wav") for x in "AB")
            heard = sum(
                oaconvolve(x[None], h[[1, 3]], axes=1) for x, h in zip(dry, seats, strict=True)
            )
            noise = np.random.default_rng(k).normal(0, 0.03 * np.std(heard), np.shape(heard))
            found[f"{path.stem} in {room}"] = (heard + noise).astype("f"), _turns_by_level(dry)
    rows = []
    for name, (mixture, turns) in found.items():
        result = torchiva.Pipeline()(mixture, SAMPLE_RATE)
        error = diarization_error(Conversation(mixture, mixture, turns), result.turns, collar=0)
        counts = f"{len(result.tracks)} of {len({turn[0] for turn in turns})}"
        rows.append([f"`{name}`", error, counts, "yes" * is_doubted(result)])
    header = ["Recording", "Diarisation error (%)", "Talkers found", "Warning"]
    timing.print_table("Live conversations, without a collar", header, rows)


def _turns_by_level(dry: np.ndarray) -> list[Any]:
    """Where a voice is within 35 dB of its loud parts, through pauses under 0.3 s."""
    size, turns = SAMPLE_RATE // 50, []
    for talker, voice in enumerate(dry):
        power = np.square(voice[: len(voice) // size * size]).reshape(-1, size).mean(1)
        spans = runs(bridged(power > 10**-3.5 * np.quantile(power, 0.99), 15)) / 50
        turns += [(talker, start, end) for start, end in spans.tolist() if end - start > 0.1]
    return turns


def voices(args: argparse.Namespace) -> None:
    """Equal error rates between pieces of 2 s, and how enrolment's cosines fall."""
    models, rows = {"**Shipped**": embed, "Resemblyzer": resemblyzer()}, []
    groups = {"Read, in six rooms": [_read_pieces(args)], "Meetings": _meeting_pieces(args)}
    for name, model in models.items():
        row: list[object] = [name]
        for recordings in groups.values():
            same, other = list[float](), list[float]()
            for pieces in recordings:
                vectors = torch.stack([torch.as_tensor(model(x)) for _, x in pieces])
                for (i, a), (j, b) in itertools.combinations(enumerate(pieces), 2):
                    (same if a[0] == b[0] else other).append(float(vectors[i] @ vectors[j]))
            row.append(100 * equal_error_rate(torch.tensor(same), torch.tensor(other)))
        rows.append(row)
    timing.print_table("Equal error rate in per cent", ["Model", *groups], rows)


def _read_pieces(args: argparse.Namespace) -> list[tuple[str, Tensor]]:
    """Each of a speaker's six pieces is in another room, at 20 dB SNR."""
    rng, size, pieces = np.random.default_rng(0), 2 * SAMPLE_RATE, []
    rooms = [scenes.read_audio(x)[0] for x in sorted((args.data / "rirs").glob("reverb_*A.wav"))]
    for speaker, voice in enumerate(conversations.long_voices(args.data)):
        for k, room in enumerate(rooms):
            heard = np.convolve(voice[k * size : (k + 1) * size], room[:8000])[:size]
            heard = 0.1 * heard / heard.std() + 0.01 * rng.standard_normal(size)
            pieces.append((str(speaker), torch.from_numpy(heard).float()))
    return pieces


def _meeting_pieces(args: argparse.Namespace) -> list[list[tuple[str, Tensor]]]:
    """In each AMI excerpt, the stretches in which one person talks alone."""
    folder, size, found = args.data / "recordings" / "ami_mono", 2 * SAMPLE_RATE, []
    for name, turns in read_rttm(folder / "turns.rttm").items():
        audio, speakers = (
            scenes.read_audio(folder / f"{name}.flac")[0],
            sorted({t[0] for t in turns}),
        )
        talks = np.zeros((len(speakers), len(audio)), bool)
        for speaker, start, end in turns:
            talks[speakers.index(speaker), int(start * SAMPLE_RATE) : int(end * SAMPLE_RATE)] = True
        pieces = []
        for speaker, row in zip(speakers, talks, strict=True):
            alone = torch.from_numpy(audio[row & (talks.sum(0) == 1)]).float()
            pieces += [(speaker, x) for x in alone.split(size) if len(x) == size]
        found += [pieces] * (len(pieces) > 1)
    return found


def enrolment(args: argparse.Namespace) -> None:
    """How like a talker's separated track is to a dry sample of their voice, and of others'."""
    paths = sorted((args.data / ("speech_train" if args.tuning else "speech")).glob("*.flac"))
    read = [scenes.read_audio(path)[0] for path in (paths[::6] if args.tuning else paths)]
    halves = [np.array_split(voice, 2) for voice in read]
    samples = [torch.from_numpy(first[: 10 * SAMPLE_RATE]).float() for first, _ in halves]
    script, tracks = [(0, 0.5, 6.0), (1, 5.0, 10.5)], []
    for index in range(len(halves) // 2):
        pair = [second for _, second in halves[2 * index : 2 * index + 2]]
        scene = conversations.at_a_table(pair, script, 11, index)
        mixture = scene.mixture / scene.mixture.std(1, keepdims=True)
        order = np.random.default_rng(index).permutation(2).argsort()  # As `at_a_table` seats them.
        turns = [(str(talker), start, end) for talker, start, end in script]
        found = torchiva.separate_talkers(mixture, SAMPLE_RATE, turns=turns).tracks
        tracks += [found[k, int(script[k][1] * SAMPLE_RATE) :][: 5 * SAMPLE_RATE] for k in order]
    every = [x.tensor_split(2) for x in [*samples, *map(torch.from_numpy, tracks)]]
    scores = voice_likeness(every, [embed])[: len(samples), len(samples) :]
    is_same = torch.eye(*scores.shape, dtype=torch.bool)
    quantiles = torch.tensor([0.02, 0.1, 0.5, 0.9, 0.98])
    rows = [
        [name, *(f"{x:.2f}" for x in scores[chosen].quantile(quantiles))]
        for name, chosen in (("Their own", is_same), ("Another's", ~is_same))
    ]
    timing.print_table("Cosines, by percentile", ["Sample", "2", "10", "50", "90", "98"], rows)


TABLES = suites, recordings, awkward, simulated, live, voices, enrolment


def main(argv: Sequence[str] | None = None) -> None:
    parser = tables.parser_for("talkers", __doc__, TABLES)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--fixed", action="store_true", help="switch the follower off")
    parser.add_argument("--resemblyzer", action="store_true", help="tell voices apart by it")
    parser.add_argument("--scenes", type=int, default=8, help="of each kind, for simulated")
    parser.add_argument("--tuning", action="store_true", help="take the training voices and noises")
    tables.run(parser, argv, TABLES)


if __name__ == "__main__":
    main()
