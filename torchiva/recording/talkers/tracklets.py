"""Follows the direct sound through a recording, in tracklets: a second or two of one talker."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import soxr
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...base.runs import runs
from ...frontend.channels import least_level, spread_out
from ...frontend.stft import STFT
from ...io.signal import Signal
from ...linalg import squared_magnitude
from ..prepare.speech_like import harmonicity
from .direct_sound import BINS, BLOCK, Window, steering
from .tracker import TrackerNetwork, evidence_of, logits_of
from .turns import Trajectory
from .voices import RATE, Embedder, VoiceNetwork, embeddings

# The longest window, and its context on each side.
_WINDOW_BLOCKS, _MARGIN_BLOCKS = 240, 16
WINDOW_SAMPLES = (_WINDOW_BLOCKS + 2 * _MARGIN_BLOCKS) * BLOCK
_MOST_MICS = 6  # More add little but cost.
_SHORTEST, _LONGEST = 3, 40  # A tracklet's length, in blocks.
# A path keeps to logits above the first, and no block counts for more than the second.
_LEAST_LOGIT, _MOST_LOGIT = -1.5, 2.0
# A path steps only between directions nearer than this, at this cost per unit of distance.
_SAME_DIRECTION, _STEP_COST = 0.3, 3.0
_SHARPNESS = 8.0  # From a direction's fit to log odds.
_CHANGE_BLOCKS = 8  # Reflections are compared over so many blocks on each side of a cut.
_PITCH_BINS, _VOICED = slice(10, 96), 0.19  # From 150 Hz to 1.5 kHz. A whisper has 0.15.
_BINS = np.array(BINS)  # Torch converts a list anew for every use.

Place = tuple[int, range, Window]


@dataclass(frozen=True)
class Tracklet:
    """What the linker knows of one.

    Attributes:
        scatter: The sum of ``z zᴴ`` over its onsets, reflections and all, ``(F, M, M)``.
        voices: Its embedding by each embedder.
        traits: How long, loud, direct and like speech it is.
        is_voiced: False for a whisper.
    """

    path: Trajectory
    scatter: Tensor
    voices: list[Tensor]
    traits: Tensor
    is_voiced: bool = True

    @property
    def is_plain(self) -> bool:
        """Whether it is ordinary speech, by which a voice can be known."""
        return self.is_voiced and bool(self.traits[7] > 0)

    @property
    def certainty(self) -> np.ndarray:
        """The speech detector's greatest probability, and the tracker's mean logit."""
        speech, logit = self.traits[8:10].tolist()  # Both were scaled to about -1 to 1.
        return np.array([(speech + 1) / 2, 2 * (logit + 1)])


def analysed_channels(n_channels: int) -> list[int]:
    return spread_out([*range(n_channels)], _MOST_MICS)


def channel_gains(signal: Signal) -> Tensor:
    """What gives each channel unit power, ``(M, 1)``. A dead one's noise stays faint."""
    levels = signal.levels()
    return torch.from_numpy(1 / (np.maximum(levels, least_level(levels)) + 1e-30)).float()[:, None]


def windows_of(signal: Signal, gains: Tensor) -> Iterator[Callable[[], Place]]:
    """Calls, for any thread, that give each one's first block, its own blocks, and itself."""
    n_blocks, ratio = int(np.ceil(signal.seconds * RATE / BLOCK)), signal.sample_rate / RATE
    inner = max(n_blocks - 2 * _MARGIN_BLOCKS, 1)  # The recording's ends need no margin.
    size = math.ceil(inner / math.ceil(inner / _WINDOW_BLOCKS))
    edges = range(size + _MARGIN_BLOCKS, n_blocks - _MARGIN_BLOCKS, size)

    def place(start: int, stop: int) -> Place:
        last = min(stop + _MARGIN_BLOCKS, n_blocks)
        first = max(last - size - 2 * _MARGIN_BLOCKS, 0)
        audio = signal.read(*(round(edge * BLOCK * ratio) for edge in (first, last)))
        window = Window.of(at_rate(audio * gains.numpy(), signal.sample_rate))
        return first, range(start, stop), window

    return (partial(place, *span) for span in pairwise([0, *edges, n_blocks]))


def at_rate(audio: np.ndarray, sample_rate: float) -> Tensor:
    """``(channels, samples)`` at 16 kHz."""
    if sample_rate != RATE:
        audio = soxr.resample(audio.T, sample_rate, RATE).T
    return torch.from_numpy(np.ascontiguousarray(audio))


def tracklets_in(
    places: Sequence[Place],
    tracker: TrackerNetwork,
    voice_network: VoiceNetwork,
    embedders: Sequence[Embedder] = (),
) -> list[list[tuple[Tracklet, np.ndarray]]]:
    """Each window's, with their candidate in every block. See also :func:`embeddings`."""
    evidence = [evidence_of(window) for *_, window in places]
    matches = (one.matches for one in evidence)
    found = [*map(list, map(_traced, places, logits_of(tracker, evidence), matches))]
    voices = iter(embeddings(embedders, [x for own in found for *_, x in own], voice_network))
    return [[(replace(one, voices=next(voices)), path) for one, path, _ in own] for own in found]


def _traced(
    place: Place, logits: Tensor, matches: Tensor
) -> Iterator[tuple[Tracklet, np.ndarray, Tensor]]:
    """Those within the window's own blocks, with their candidates and the sound to embed."""
    first, own, window = place
    logits[:, window.audio.view(len(window.audio), -1, BLOCK).abs().amax((0, 2)) == 0] = -10
    paths = list(trace(logits.numpy(), window.nearness.numpy()))
    masks = _masks(window, paths)
    for (start, path), mask in zip(paths, masks, strict=True):
        for a, b in _cut(start, start + len(path), matches):
            kept = range(max(first + a, own.start), min(first + b, own.stop))
            if not kept:
                continue
            part, frames = path[a - start : b - start], slice(2 * a, 2 * b)
            share = mask[:, 2 * (a - start) : 2 * (b - start)]
            fits = window.fits[:, part.repeat(2), np.arange(2 * a, 2 * b)]
            onsets = (window.onsets[:, frames] * share[_BINS] * fits.square()).sum(0).view(-1, 2)
            inside = slice(kept.start - first - a, kept.stop - first - a)
            found = Trajectory(
                kept.start, window.directions[part[inside]], onsets.sum(1).numpy()[inside]
            )
            how = share, fits, logits[part, np.arange(a, b)]
            scatter, voice, traits, is_voiced = _described(window, frames, part, *how)
            yield Tracklet(found, scatter, [], traits, is_voiced), part[inside], voice


def trace(logits: np.ndarray, nearness: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The first block and the candidates of each path through the tracker's ``(C, N, 2)``.

    The best path (Viterbi) is taken, with all that lies near it, and so on through what is left.
    """
    near, right = logits.transpose(2, 1, 0)
    scores = near.clip(max=_MOST_LOGIT) * (0.5 + (near > 0) / (1 + np.exp(-right.clip(-30))))
    scores[near < _LEAST_LOGIT] = -np.inf
    is_near = (nearness > _SAME_DIRECTION) | np.eye(len(nearness), dtype=bool)
    costs = np.where(is_near, _STEP_COST * (1 - nearness), np.inf) * 1.0
    np.fill_diagonal(costs, 0)
    spans = [(0, len(scores))]
    while spans:
        first, last = spans.pop()
        for a, b in (first + runs(scores[first:last].max(1) > _LEAST_LOGIT)).tolist():
            start, path, total = _best_path(scores[a:b], costs)
            if total > _SHORTEST:
                scores[a + start : a + start + len(path)][is_near[path]] = -np.inf
                spans.append((a, b))
                if len(path) >= _SHORTEST:
                    yield a + start, path


def _best_path(scores: np.ndarray, costs: np.ndarray) -> tuple[int, np.ndarray, float]:
    """It may start and end anywhere."""
    totals = scores.copy()
    for before, now in pairwise(totals):
        now += (before - costs).max(1).clip(0)
    block, candidate = map(int, np.unravel_index(totals.argmax(), totals.shape))
    path = [candidate]
    while block and (options := totals[block - 1] - costs[path[-1]]).max() > 0:
        block -= 1
        path.append(int(options.argmax()))
    return block, np.array(path[::-1]), float(totals.max())


def _cut(start: int, stop: int, matches: Tensor) -> list[tuple[int, int]]:
    """Short spans, cut where the reflections change most: another may take over close by."""
    if stop - start <= _LONGEST:
        return [(start, stop)]

    def match(at: int) -> float:
        across = matches[:, at - _CHANGE_BLOCKS : at - 1, at + 1 : at + _CHANGE_BLOCKS]
        product, count = across.sum((1, 2)).tolist()
        return float(product / (count + 20))

    at = min(range(start + _LONGEST // 3, stop - _LONGEST // 3, 2), key=match)
    return _cut(start, at, matches) + _cut(at, stop, matches)


def _masks(window: Window, paths: list[tuple[int, np.ndarray]]) -> list[Tensor]:
    """Each path's share ``(513, frames)`` of the points in its blocks, by its direct sound."""
    bins = torch.arange(BLOCK // 2 + 1).to(window.power)
    conjugates = steering(window.directions, bins).permute(2, 0, 1).conj().contiguous()
    counts, odds = np.zeros(window.spectra.shape[-1], int), []
    spans = [slice(2 * start, 2 * (start + len(path))) for start, path in paths]
    for frames in spans:
        counts[frames] += 1
    for (_, path), frames in zip(paths, spans, strict=True):
        shared = np.flatnonzero(counts[frames] > 1)
        odds.append(bins.new_ones(len(bins), 2 * len(path)))
        if len(shared):
            points = window.spectra.mT[:, frames.start + shared]
            fit = squared_magnitude((conjugates[:, path[shared // 2]] * points).sum(0))
            fit /= squared_magnitude(points).sum(0) + 1e-20
            odds[-1][:, shared] = (_SHARPNESS * fit).exp().T
    total = torch.zeros_like(window.spectra[0].real)
    for own, frames in zip(odds, spans, strict=True):
        total[:, frames] += own
    return [own / total[:, frames] for own, frames in zip(odds, spans, strict=True)]


def _described(
    window: Window,
    frames: slice,
    path: np.ndarray,
    mask: Tensor,
    fits: Tensor,
    logits: Tensor,
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """A tracklet's scatter, sound and traits, and whether it is voiced."""
    share, directions = mask[_BINS], window.directions[path]
    onsets = window.onsets[:, frames] * share.square()
    nearest = int((directions[:, 1].mean(0) * window.favour).argmax())
    spectrum = window.spectra[nearest, :, frames] * mask
    voice = STFT(RATE, BLOCK, BLOCK // 2).inverse(spectrum[None], len(path) * BLOCK - BLOCK // 2)[0]
    voice = voice * (0.1 / voice.std().clamp_min(1e-20))
    magnitudes = spectrum[_PITCH_BINS].abs().T
    harmonic = harmonicity(normalize(magnitudes), _PITCH_BINS.start, RATE / BLOCK)
    is_voiced = bool(harmonic @ normalize(magnitudes.sum(1), p=1, dim=0) > _VOICED)

    power, speech = window.power[:, frames], window.speech[frames.start // 2 : frames.stop // 2]
    n_mics, count = directions.shape[-1], onsets.sum()
    traits = [
        np.log(len(path) / 16),
        np.log(n_mics / 3),
        (count / 100 + 0.1).log(),
        ((power * share).mean() / n_mics / 300 + 1e-6).log() / 3,
        ((power * share / window.floor).mean(1) + 0.1).log().mean() / 2 - 1,
        4 * ((fits - 1 / n_mics) * onsets).sum() / (count + 5) - 1,
        (power * share).sum() / power.sum() * 2 - 1,
        *(speech.mean() * 2 - 1, speech.max() * 2 - 1),
        *(logits.clamp(-4, 8).mean(0) / 2 - 1),
        window.nearness[path[0], path[-1]] * 2 - 1,
    ]
    scatter = window.scatter(onsets, frames)
    return scatter, voice, torch.tensor([*map(float, traits)]).to(mask), is_voiced
