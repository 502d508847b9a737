"""What the denoiser learns from: simulated scenes, separated by the product's own routes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.choices import OWN
from ..frontend.denoise.bands import ShortSTFT, as_pairs, coarse_gram, gram, product
from ..frontend.separator import Separator, stft_for
from ..frontend.stft import STFT
from ..iva.solution import workings_of
from ..linalg import best_match
from .simulation.corpus import Corpus
from .simulation.rooms import SAMPLE_RATE
from .simulation.scenes import Scene, choose, draw_conditions, render

_SIZES = {  # Talkers and microphones.
    (1, 2): 0.15, (1, 4): 0.04, (2, 2): 0.33, (2, 3): 0.04, (2, 4): 0.18, (2, 6): 0.02,
    (2, 8): 0.05, (3, 3): 0.08, (3, 4): 0.04, (4, 4): 0.02,
}  # fmt: skip
_ROUTES = {"keep": 0.48, "ignore": 0.06, "turns": 0.34, OWN: 0.05, "unseparated": 0.07}
_SAMPLES = {65536: 0.1, 131072: 0.45, 163840: 0.45}
_FRAMES = {None: 0.86, 2048: 0.06, 8192: 0.08}
# Some lone talkers are clean, and must pass untouched. Others are far softer than the noise.
_LONE_SNR_DB = {None: 0.62, (40, 90): 0.16, (-12, 0): 0.22}
# Whatever comes from a talker's place is the talker, and some voices are mostly treble.
_MANNERS = {"song": 0.45, "laughter": 0.14, "whisper": 0.1, "shout": 0.1, "words": 0.08}
_ANY_NOISE = 0.13
_TALKERS_WITH_MANNERS = {0: 0.6, 1: 0.3, 2: 0.1}
_BRIGHTNESS = {0.0: 0.65, 8.0: 0.35}
_BUFFETING = {None: 0.86, "thumps": 0.1, "wind": 0.04}  # Brief, so the everyday mix has little.
_WORSE_RUN = 0.3  # How often the gains also learn from the run that should not be chosen.


class Choice(NamedTuple):
    """A scene separated into N outputs and into N + 1.

    Attributes:
        gram: ``coarse_gram`` of those 2 N + 1.
        quality: Their true ratios of signal to error in dB. The spare output's is NaN.
        shares: How much of each is its talker, ``(outputs, frames, bands)``.
    """

    gram: Tensor
    quality: Tensor
    shares: Tensor


class Examples(NamedTuple):
    """``talkers`` are ``(10, frames, bands)``: ``gram``, then the error e with e, y, o and r."""

    talkers: list[Tensor]
    choices: list[Choice]


@torch.no_grad()
def draw_examples(
    corpus: Corpus, in_turns: Callable[[Scene], Tensor], rng: np.random.Generator
) -> Examples:
    """Of one scene. ``in_turns`` separates one whose talkers take turns."""
    route = choose(_ROUTES, rng)
    scene = _draw_scene(corpus, route, rng)
    mixture, images = scene.mixture, scene.images
    if route == "unseparated":
        return Examples(_talkers(mixture[:1], mixture[:1], images), [])
    if route == "turns":
        return Examples(_talkers(in_turns(scene), mixture[:1], images), [])
    if route == OWN:
        outputs = Separator(SAMPLE_RATE, ref_mic=OWN, reverb="keep")(mixture)
        rows = zip(outputs.split(1), mixture.split(1), images.split(1), strict=True)
        return Examples([_talkers(output, mic, image)[0] for output, mic, image in rows], [])
    return _blind_examples(scene, route, rng)


def _draw_scene(corpus: Corpus, route: str, rng: np.random.Generator) -> Scene:
    n_talkers, n_mics = (1, 2) if route == "unseparated" else choose(_SIZES, rng)
    n_samples = max(choose(_SAMPLES, rng), 131072 * (route == "turns"))
    if route == OWN:
        n_talkers = n_mics = max(n_talkers, 2)
    conditions = draw_conditions(corpus, n_talkers, n_mics, n_samples, rng)
    conditions = replace(conditions, takes_turns=route == "turns" or rng.random() < 0.2)
    if route == OWN:
        motion = conditions.motion.replace("walk", "sway")
        conditions = replace(conditions, layout="close", motion=motion)
    if n_talkers == 1 and (span := choose(_LONE_SNR_DB, rng)):
        conditions = replace(conditions, snr_db=rng.uniform(*span))
    if kind := choose(_BUFFETING, rng):
        conditions = replace(conditions, noises=(kind,), snr_db=rng.uniform(-15, 8))
    has_places = route not in (OWN, "unseparated") and bool(corpus.noise)
    odds = _MANNERS | {"noise": _ANY_NOISE * has_places}
    manners = tuple(choose(odds, rng) for _ in range(choose(_TALKERS_WITH_MANNERS, rng)))
    conditions = replace(conditions, manners=manners, brightness=choose(_BRIGHTNESS, rng))
    return render(conditions, corpus, rng)


def _blind_examples(scene: Scene, reverb: str, rng: np.random.Generator) -> Examples:
    """Separate the scene without a spare output and, if there is a microphone for it, with one."""
    n_talkers, n_fft = len(scene.images), choose(_FRAMES, rng)
    counts = [n_talkers, n_talkers + 1] if n_talkers < len(scene.mixture) else [n_talkers]
    separator = partial(Separator, SAMPLE_RATE, reverb=reverb, n_fft=n_fft)
    runs = [_run(scene, separator(n_src=count)) for count in counts]
    best, talkers = max(run.quality.nanmean() for run in runs), []
    for run in runs:
        if run.quality.nanmean() == best or rng.random() < _WORSE_RUN:
            talkers += _talkers(run.talkers, scene.mixture[:1], scene.images)
    if len(runs) == 1:
        return Examples(talkers, [])
    return Examples(talkers, [_choice(runs[0], runs[1], scene.images)])


class _Run(NamedTuple):
    """The outputs' ``spectra`` and ``quality``. Those in ``order`` are the ``talkers``.

    ``heard`` is the dereverberated reference microphone, in the frames of ``stft``.
    """

    spectra: Tensor
    quality: Tensor
    order: Tensor
    talkers: Tensor
    heard: Tensor
    stft: STFT


def _run(scene: Scene, separator: Separator) -> _Run:
    found, images = separator.solve(scene.mixture), scene.images
    n_talkers, n_src = len(images), len(found.sources)
    errors = (images.unsqueeze(1) - found.sources).square().mean(-1)
    table = 10 * (images.square().mean(-1, keepdim=True) / (errors + 1e-12)).log10()
    square = torch.cat([table, table.new_zeros(n_src - n_talkers, n_src)])
    order = best_match(square[None])[0].argmax(-1)[:n_talkers]
    quality = torch.full((n_src,), torch.nan)
    quality[order] = table[range(n_talkers), order]
    heard = workings_of(found.solution).mixture()[:1]
    stft = stft_for(separator, len(scene.mixture))
    return _Run(found.solution.sources, quality, order, found.sources[order], heard, stft)


def _choice(plain: _Run, spare: _Run, images: Tensor) -> Choice:
    heard, stft = spare.heard, spare.stft
    rated, _ = coarse_gram([plain.spectra, spare.spectra], heard, stft, SAMPLE_RATE)
    wanted, _ = coarse_gram([stft(images)], heard, stft, SAMPLE_RATE)
    rows = torch.cat([plain.order, len(images) + spare.order])
    shares = torch.zeros_like(rated[0])
    shares[rows] = (wanted[0].repeat(2, 1, 1) / (rated[0, rows] + 1e-12)).clamp_max(1)
    return Choice(rated, torch.cat([plain.quality, spare.quality]), shares)


def _talkers(outputs: Tensor, microphone: Tensor, images: Tensor) -> list[Tensor]:
    pairs = as_pairs(ShortSTFT(SAMPLE_RATE)(torch.cat([outputs, images - outputs, microphone])))
    talkers, errors, heard = pairs.split(len(outputs))
    total = talkers.sum(0, keepdim=True)
    wrong = [product(errors, part) for part in (errors, talkers, total - talkers, heard - total)]
    return list(torch.cat([gram(talkers, heard), torch.stack(wrong)]).unbind(1))
