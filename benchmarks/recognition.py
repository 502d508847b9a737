"""Word error rate of the separated talkers: ``python -m benchmarks.recognition``.

Two talkers of ``speech_transcribed`` in each room and distance, mixed as the scenes are.
Where the speech has no transcripts, the reference is what the recogniser hears in each clean voice.
The recogniser needs the ``recognition`` extra, and is downloaded from Hugging Face.
"""

import argparse
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchiva
from benchmarks.common import scenes, timing
from benchmarks.common.scenes import SAMPLE_RATE, Scene

ROOMS = [f"{room}_{at}" for room in ("small1", "medium1", "large2") for at in ("near", "far")]
CHANNELS = {2: [0, 1], 4: [0, 2, 4, 6], 8: list(range(8))}
# Left after the longer utterance for its reverberation.
TAIL_SECONDS = 0.5
# Twice what speech needs. It ends the loops that Whisper can fall into on a mixture.
MOST_TOKENS_PER_SECOND = 8

Recogniser = Callable[[np.ndarray], list[str]]


class Trial(NamedTuple):
    scene: Scene
    clean: np.ndarray
    texts: list[str] | None


def _separated(trial: Trial, reverb: str, prior: Callable[[], Any] | None = None) -> np.ndarray:
    model = prior() if prior else None
    mixture = trial.scene.mixture.numpy()
    return torchiva.separate(mixture, SAMPLE_RATE, n_src=2, reverb=reverb, prior=model)


SIGNALS: dict[str, Callable[[Trial], np.ndarray]] = {
    "mixture": lambda trial: trial.scene.mixture[[0, 0]].numpy(),
    "ignore": functools.partial(_separated, reverb="ignore"),
    "keep": functools.partial(_separated, reverb="keep"),
    "remove": functools.partial(_separated, reverb="remove"),
    "remove+prior": functools.partial(_separated, reverb="remove", prior=torchiva.priors.speech),
    "alone": lambda trial: trial.scene.references.numpy(),
    "clean": lambda trial: trial.clean,
}


def trials(data_dir: Path, n_mics: int, rounds: int = 1) -> Iterator[Trial]:
    """In a round each room gets another pair of the four speakers. Two use each utterance once."""
    folder = data_dir / "speech_transcribed"
    lines = (folder / "text").read_text().splitlines() if (folder / "text").exists() else []
    texts = dict(line.split(" ", 1) for line in lines)
    stems = sorted(path.stem for path in folder.glob("*.flac"))
    groups = itertools.groupby(stems, lambda name: name.partition("-")[0])
    speakers = [itertools.cycle(list(names)) for _, names in groups]
    for seed, pair in enumerate([*itertools.combinations(speakers, 2)] * rounds):
        room = ROOMS[(seed + seed // len(ROOMS)) % len(ROOMS)]
        names = [next(speaker) for speaker in pair]
        talkers = [scenes.read_audio(folder / f"{name}.flac")[0] for name in names]
        length = max(map(len, talkers)) + round(TAIL_SECONDS * SAMPLE_RATE)
        talkers = [np.pad(talker, (0, length - len(talker))) for talker in talkers]
        paths = [data_dir / "rirs" / f"reverb_{room}{side}.wav" for side in "AB"]
        rirs = [scenes.read_audio(path)[CHANNELS[n_mics]] for path in paths]
        scene = scenes.mix(room, talkers, rirs, seed, length)
        yield Trial(scene, np.stack(talkers), [texts[name] for name in names] if texts else None)


def words(text: str) -> list[str]:
    return re.findall(r"[a-z0-9']+", text.lower())


def word_errors(reference: Sequence[str], heard: Sequence[str]) -> int:
    """The Levenshtein distance: substitutions, deletions and insertions."""
    row = list(range(len(heard) + 1))
    for i, word in enumerate(reference, 1):
        above, row = row, [i]
        for j, other in enumerate(heard):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def recogniser(name: str) -> Recogniser:
    """Whisper or a CTC model. Decoding is greedy, so that a run can be repeated."""
    import transformers

    is_whisper = transformers.AutoConfig.from_pretrained(name).model_type == "whisper"
    kind: Any = transformers.AutoModelForCTC
    if is_whisper:
        kind = transformers.WhisperForConditionalGeneration
    processor: Any = transformers.AutoProcessor.from_pretrained(name)
    model = kind.from_pretrained(name)

    @functools.cache
    def recognise(samples: bytes) -> list[str]:
        audio = np.frombuffer(samples, np.float32).copy()
        inputs = processor(audio, sampling_rate=SAMPLE_RATE, return_tensors="pt")
        if not is_whisper:
            return words(processor.decode(model(inputs.input_values).logits[0].argmax(-1)))
        most = round(MOST_TOKENS_PER_SECOND * len(audio) / SAMPLE_RATE)
        tokens = model.generate(inputs.input_features, language="en", max_new_tokens=most)[0]
        return words(processor.decode(tokens, skip_special_tokens=True))

    return lambda audio: recognise((0.5 * audio / abs(audio).max()).astype(np.float32).tobytes())


def spoken(trial: Trial, recognise: Recogniser) -> list[list[str]]:
    return [*map(words, trial.texts)] if trial.texts else [*map(recognise, trial.clean)]


def errors(references: list[list[str]], heard: list[list[str]]) -> int:
    """With the better of the two orders."""
    return min(sum(map(word_errors, references, order)) for order in itertools.permutations(heard))


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.recognition", description=__doc__)
    scenes.add_data_option(parser)
    parser.add_argument("--mics", type=int, nargs="+", choices=CHANNELS, default=[2, 8])
    parser.add_argument("--signals", nargs="+", choices=SIGNALS, default=list(SIGNALS))
    parser.add_argument("--model", default="openai/whisper-tiny", help="default: %(default)s")
    parser.add_argument("--rounds", type=int, default=1, help="of six mixtures each")
    parser.add_argument("--prior", type=Path, help="also score this file, as remove+file")
    args = parser.parse_args(argv)
    if not (args.data / "speech_transcribed").is_dir():
        parser.error(f"{args.data} holds no speech_transcribed; {scenes.NO_DATA} --speech FOLDER")
    try:
        recognise = recogniser(args.model)
    except ImportError as error:
        parser.error(f'{error}; install the recogniser with pip install -e ".[recognition]"')
    timing.use_threads(1)
    print(timing.machine_line())

    signals = {name: SIGNALS[name] for name in args.signals}
    if args.prior:
        prior = torchiva.priors.load(args.prior)
        signals["remove+file"] = functools.partial(_separated, reverb="remove", prior=lambda: prior)

    rows = []
    for n_mics in args.mics:
        mixtures = [(t, spoken(t, recognise)) for t in trials(args.data, n_mics, args.rounds)]
        n_words = sum(len(text) for _, texts in mixtures for text in texts)
        counts = np.array(
            [
                [errors(texts, [*map(recognise, signal(trial))]) for trial, texts in mixtures]
                for signal in signals.values()
            ]
        )
        rates = 100 * counts / n_words
        rows.append([n_mics, *(f"{rate:.1f}" for rate in rates.sum(1))])
        spread = np.diff(rates, axis=0).std(1, ddof=1) * len(mixtures) ** 0.5
        rows.append(["Standard error of the step from the left", None, *spread])
    title = f"Word error rate in %, of {n_words} words"
    timing.print_table(title, ["Microphones", *signals], rows)


if __name__ == "__main__":
    main()
