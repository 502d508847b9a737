"""Folders of speech, noise and responses, read an excerpt at a time so that any size will do."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
import torchaudio.functional
from torch import Tensor
from torch.nn.functional import pad

from ...base.errors import InputError
from ...files.discovery import find_recordings
from ...io.decoding import read_header
from .rooms import N_TAPS, SAMPLE_RATE

MOST_TALKERS = 4
_SHORTEST_SECONDS = 0.5
_HELD_OUT_SHARE = 0.04
# Playing speech faster or slower makes new voices. Simple ratios keep resampling quick.
SPEEDS = (0.8, 0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.25)
_SILENT_DRAWS = 100


class Clip(NamedTuple):
    path: Path
    sample_rate: int
    n_samples: int


class Corpus(NamedTuple):
    """Files of one talker each, of noise without clear speech, and of measured responses."""

    speech: Sequence[Clip]
    noise: Sequence[Clip] = ()
    responses: Sequence[Clip] = ()


def find_corpus(
    speech: Sequence[Path], noise: Path | None, responses: Path | None, warn: Callable[[str], None]
) -> Corpus:
    """The usable audio files below the folders, in a repeatable order."""
    corpus = Corpus(
        [clip for folder in speech for clip in _clips_in(folder, _SHORTEST_SECONDS, 1, warn)],
        [] if noise is None else _clips_in(noise, _SHORTEST_SECONDS, 1, warn),
        [] if responses is None else _clips_in(responses, 0.01, 2, warn),
    )
    needs = (
        (" with ".join(map(str, speech)), 2 * MOST_TALKERS, "one talker"),
        (noise, 1, "noise"),
        (responses, MOST_TALKERS + 1, "an impulse response of two or more channels"),
    )
    for clips, (folder, least, content) in zip(corpus, needs, strict=True):
        if folder is not None and len(clips) < least:
            raise ValueError(
                f"{folder} holds {len(clips)} usable audio files, and training needs at least "
                f"{least}. Name a folder of WAV or FLAC files with {content} in each."
            )
    return corpus


def _clips_in(
    folder: Path, seconds: float, n_channels: int, warn: Callable[[str], None]
) -> list[Clip]:
    clips = []
    for recording in find_recordings([folder], output=folder, mono_files=False):
        path = recording.paths[0]
        try:
            header = read_header(path)
            with path.open("rb") as file:
                soundfile.info(file)
        except (InputError, soundfile.SoundFileError) as error:
            remedy = "excerpts cannot be read from this format; convert it to WAV or FLAC"
            warn(f"skipping {path}: {error if isinstance(error, InputError) else remedy}")
            continue
        if header.n_samples < seconds * header.sample_rate:
            warn(f"skipping {path}: shorter than {seconds} s")
        elif header.n_channels < n_channels:
            warn(f"skipping {path}: fewer than {n_channels} channels")
        else:
            clips.append(Clip(path, header.sample_rate, header.n_samples))
    return clips


def hold_out(clips: Sequence[Clip]) -> tuple[list[Clip], list[Clip]]:
    """Clips to train on, and the last few to validate on: in a corpus, other speakers'."""
    count = max(round(_HELD_OUT_SHARE * len(clips)), MOST_TALKERS)
    return list(clips[:-count]), list(clips[-count:])


def draw_excerpts(
    clips: Sequence[Clip],
    n_src: int,
    n_samples: int,
    rng: np.random.Generator,
    speeds: Sequence[float] = SPEEDS,
) -> Tensor:
    """Excerpts ``(n_src, n_samples)`` of different clips at 16 kHz, each at unit power."""
    talkers: dict[int, Tensor] = {}
    for _ in range(_SILENT_DRAWS):
        index = int(rng.integers(len(clips)))
        if (
            index not in talkers
            and (speech := _excerpt(clips[index], n_samples, rng, speeds)) is not None
        ):
            talkers[index] = speech
        if len(talkers) == n_src:
            return torch.stack(list(talkers.values()))
    raise ValueError(
        f"Too few files hold sound: {clips[index].path} and others are silent, damaged or gone. "
        "Remove them, or add more."
    )


def draw_responses(clips: Sequence[Clip], count: int, rng: np.random.Generator) -> Tensor:
    """Two channels of neighbouring files, which tend to share a room, ``(count, 2, N_TAPS)``."""
    first, responses = int(rng.integers(len(clips))), []
    for index, delay in enumerate(rng.choice(np.arange(-8, 9, 2), count, replace=False).tolist()):
        clip = clips[(first + index) % len(clips)]
        with clip.path.open("rb") as file:
            taps = torch.from_numpy(soundfile.read(file, dtype="float32")[0].T[:2])
        if not 0 < taps.std(1).min() < math.inf:
            raise ValueError(f"{clip.path} has a silent or damaged channel. Remove it.")
        taps = torchaudio.functional.resample(taps, clip.sample_rate, SAMPLE_RATE)
        # Most were measured from the front. A delay between the channels turns them aside.
        rows = [pad(row, (8 + k * delay, N_TAPS))[:N_TAPS] for k, row in enumerate(taps)]
        responses.append(torch.stack(rows))
    return torch.stack(responses)


def _excerpt(
    clip: Clip, n_samples: int, rng: np.random.Generator, speeds: Sequence[float]
) -> Tensor | None:
    """None where there is nothing to hear. A short clip is looped, with pauses."""
    rate = 50 * round(clip.sample_rate * rng.choice(speeds) / 50)
    wanted = math.ceil(n_samples * rate / SAMPLE_RATE)
    start = int(rng.integers(max(clip.n_samples - wanted, 0) + 1))
    try:
        with clip.path.open("rb") as file:
            samples = soundfile.read(file, wanted, start, dtype="float32", always_2d=True)[0]
    except (OSError, soundfile.SoundFileError):
        return None
    speech = torch.from_numpy(samples[:, 0])
    if len(speech) < 2 or not 0 < (level := speech.std()) < math.inf:
        return None
    speech = torchaudio.functional.resample((speech - speech.mean()) / level, rate, SAMPLE_RATE)
    pieces = [speech]
    while sum(map(len, pieces)) < n_samples:
        pieces += [torch.zeros(int(rng.integers(SAMPLE_RATE // 2))), speech]
    return torch.cat(pieces)[:n_samples]
