"""Folders of speech, noise and responses, read an excerpt at a time so that any size will do."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor
from torch.nn.functional import pad

from .packages import audio_functions
from .rooms import N_TAPS, SAMPLE_RATE, floats

PathLike = str | os.PathLike[str]

MOST_TALKERS = 4
_SHORTEST_SECONDS = 0.5
_HELD_OUT_SHARE = 0.04
# Playing speech faster or slower makes new voices. Simple ratios keep resampling quick.
SPEEDS = (0.8, 0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.25)
_SILENT_DRAWS = 100
# Soundfile cannot read the last few. They are here so that such files get a warning.
_AUDIO = "aif aifc aiff au bwf caf flac mp2 mp3 oga ogg opus rf64 snd sph w64 wav wave aac m4a mp4"
_UNSTATED_LENGTH = 2**63 - 1


class Clip(NamedTuple):
    path: Path
    sample_rate: int
    n_samples: int
    n_channels: int = 1


class Corpus(NamedTuple):
    """Files of one talker each, of noise without clear speech, and of measured responses."""

    speech: Sequence[Clip]
    noise: Sequence[Clip] = ()
    responses: Sequence[Clip] = ()


def find_corpus(
    speech: PathLike | Iterable[PathLike],
    noise: PathLike | None,
    responses: PathLike | None,
    warn: Callable[[str], object],
    n_talkers: int = MOST_TALKERS,
    n_mics: int = 2,
) -> Corpus:
    """The audio files below the folders that serve scenes of that size, in a repeatable order."""
    speech = [speech] if isinstance(speech, str | os.PathLike) else list(speech)
    for folder in (*speech, noise, responses):
        if folder is not None and not os.path.isdir(folder):
            raise ValueError(f"{folder} is not a folder. Name one that holds audio files.")
    corpus = Corpus(
        [clip for folder in speech for clip in _clips_in(folder, _SHORTEST_SECONDS, 1, warn)],
        [] if noise is None else _clips_in(noise, _SHORTEST_SECONDS, 1, warn),
        [] if responses is None else _clips_in(responses, 0.01, n_mics, warn),
    )
    needs = (
        (" with ".join(map(str, speech)) or "[]", 2 * max(n_talkers, 2), "one talker"),
        (noise, 1, "noise"),
        (responses, n_talkers + 1, f"an impulse response of {n_mics} or more channels"),
    )
    for clips, (folder, least, content) in zip(corpus, needs, strict=True):
        if folder is not None and len(clips) < least:
            raise ValueError(
                f"{folder} holds {len(clips)} usable audio files, and must hold at least "
                f"{least}. Name a folder of WAV or FLAC files with {content} in each."
            )
    return corpus


def _clips_in(
    folder: PathLike, seconds: float, n_channels: int, warn: Callable[[str], object]
) -> list[Clip]:
    clips = []
    for path in _audio_files(folder, warn):
        try:
            with path.open("rb") as file:
                info = soundfile.info(file)
        except OSError as error:
            warn(f"skipping {path}: {error.strerror}")
            continue
        except soundfile.SoundFileError:
            warn(f"skipping {path}: damaged, or in a format to convert to WAV or FLAC")
            continue
        if info.frames == _UNSTATED_LENGTH:
            warn(f"skipping {path}: it does not state its length; convert it to WAV")
        elif info.duration < seconds:
            warn(f"skipping {path}: shorter than {seconds} s")
        elif info.channels < n_channels:
            warn(f"skipping {path}: fewer than {n_channels} channels")
        else:
            clips.append(Clip(path, info.samplerate, info.frames, info.channels))
    return clips


def _audio_files(root: PathLike, warn: Callable[[str], object]) -> Iterator[Path]:
    """Without hidden ones. A checkpoint depends on the order: by name, and subfolders last."""

    def skip(error: OSError) -> None:
        warn(f"skipping {error.filename}: {error.strerror}")

    visited = set()  # Links may form a loop.
    for folder, subfolders, names in os.walk(os.path.abspath(root), onerror=skip, followlinks=True):
        if os.path.realpath(folder) in visited:
            subfolders.clear()
            continue
        visited.add(os.path.realpath(folder))
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        for name in sorted(names):
            path = Path(folder, name)
            if path.suffix[1:].lower() in _AUDIO.split() and not name.startswith("."):
                yield path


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
        speech = None if index in talkers else _excerpt(clips[index], n_samples, rng, speeds)
        if speech is not None:
            talkers[index] = speech
        if len(talkers) == n_src:
            return torch.stack(list(talkers.values()))
    raise ValueError(
        f"Too few files hold sound: {clips[index].path} and others are silent, damaged or gone. "
        "Remove them, or add more."
    )


def draw_responses(
    clips: Sequence[Clip], count: int, n_mics: int, rng: np.random.Generator
) -> Tensor:
    """``(count, n_mics, N_TAPS)`` from neighbouring files, which tend to share a room."""
    first, responses = int(rng.integers(len(clips))), []
    for index, delay in enumerate(rng.choice(np.arange(-8, 9, 2), count, replace=False).tolist()):
        clip = clips[(first + index) % len(clips)]
        with clip.path.open("rb") as file:
            taps = floats(soundfile.read(file, dtype="float32")[0].T[:n_mics])
        if not 0 < taps.std(1).min() < math.inf:
            raise ValueError(f"{clip.path} has a silent or damaged channel. Remove it.")
        taps = audio_functions().resample(taps, clip.sample_rate, SAMPLE_RATE)
        # Most were measured from the front. A delay between the channels turns them aside.
        lead = 8 * (n_mics - 1)
        rows = [pad(row, (lead + k * delay, N_TAPS))[:N_TAPS] for k, row in enumerate(taps)]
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
    speech = floats(samples[:, 0])
    if len(speech) < 2 or not 0 < (level := speech.std()) < math.inf:
        return None
    speech = audio_functions().resample((speech - speech.mean()) / level, rate, SAMPLE_RATE)
    pieces = [speech]
    while sum(map(len, pieces)) < n_samples:
        pieces += [torch.zeros(int(rng.integers(SAMPLE_RATE // 2))), speech]
    return torch.cat(pieces)[:n_samples]
