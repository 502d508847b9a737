"""What the denoiser learns from: simulated scenes, separated by the product's own routes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.choices import OWN
from ..frontend.denoise.bands import ShortSTFT, as_pairs, coarse_gram, gram, product
from ..frontend.separator import Separator
from ..iva.solution import workings_of
from ..linalg import best_match
from ..recording.pipeline import Pipeline
from .simulation.corpus import Corpus
from .simulation.rooms import SAMPLE_RATE
from .simulation.scenes import Scene, choose, draw_conditions, render

_SIZES = {  # Talkers and microphones.
    (1, 2): 0.15, (1, 4): 0.04, (2, 2): 0.33, (2, 3): 0.04, (2, 4): 0.18, (2, 6): 0.02,
    (2, 8): 0.05, (3, 3): 0.08, (3, 4): 0.04, (4, 4): 0.02,
}  # fmt: skip
_ROUTES = {"keep": 0.64, "ignore": 0.07, "turns": 0.17, OWN: 0.05, "unseparated": 0.07}
_SAMPLES = {65536: 0.1, 131072: 0.45, 163840: 0.45}
_FRAMES = {None: 0.86, 2048: 0.06, 8192: 0.08}
# Some lone talkers are clean, and must pass untouched. Others are far softer than the noise.
_LONE_SNR_DB = {None: 0.62, (40, 90): 0.16, (-12, 0): 0.22}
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
def draw_examples(corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> Examples:
    examples = Examples([], [])
    for _ in range(n_scenes):
        route = choose(_ROUTES, rng)
        scene = _draw_scene(corpus, route, rng)
        mixture, images = scene.mixture, scene.images
        if route == "unseparated":
            examples.talkers.extend(_talkers(mixture[:1], mixture[:1], images))
        elif route == OWN:
            own = Separator(SAMPLE_RATE, ref_mic=OWN, reverb="keep")(mixture)
            for parts in zip(own.split(1), mixture.split(1), images.split(1), strict=True):
                examples.talkers.extend(_talkers(*parts))
        elif route == "turns":
            examples.talkers.extend(_talkers(_in_turns(scene), mixture[:1], images))
        else:
            _add_blind(examples, scene, route, rng)
    return examples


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
    return render(conditions, corpus, rng)


def _in_turns(scene: Scene) -> Tensor:
    unchecked = dict.fromkeys(["aligner", "channel_check", "tone_finder", "check"])
    pipeline = Pipeline(ref_mic=0, noise="keep", **unchecked)  # type: ignore[arg-type]
    turns = [(str(talker), start, end) for talker, start, end in scene.script]
    return pipeline._run(scene.mixture, SAMPLE_RATE, turns).tracks


def _add_blind(examples: Examples, scene: Scene, reverb: str, rng: np.random.Generator) -> None:
    """Separate the scene without a spare output and, if there is a microphone for it, with one."""
    mixture, images, n_fft = scene.mixture, scene.images, choose(_FRAMES, rng)
    runs, spectra, qualities, orders = [], [], [], list[Tensor]()
    for n_src in range(len(images), min(len(images) + 1, len(mixture)) + 1):
        separator = Separator(SAMPLE_RATE, n_src=n_src, reverb=reverb, n_fft=n_fft)
        found = separator.solve(mixture)
        errors = (images.unsqueeze(1) - found.sources).square().mean(-1)
        table = 10 * (images.square().mean(-1, keepdim=True) / (errors + 1e-12)).log10()
        square = torch.cat([table, table.new_zeros(n_src - len(images), n_src)])
        order = best_match(square[None])[0].argmax(-1)[: len(images)]
        runs.append(found.sources[order])
        orders.append(order + len(images) * len(orders))
        qualities.append(torch.full((n_src,), torch.nan))
        qualities[-1][order] = table[range(len(images)), order]
        spectra.append(found.solution.sources)
    if len(runs) > 1:
        heard, stft = workings_of(found.solution).mixture()[:1], separator._stft_for(len(mixture))
        rated = coarse_gram(spectra, heard, stft, SAMPLE_RATE)[0]
        wanted, rows = (
            coarse_gram([stft(images)], heard, stft, SAMPLE_RATE)[0][0],
            torch.cat(orders),
        )
        shares = torch.zeros_like(rated[0])
        shares[rows] = (wanted.repeat(2, 1, 1) / (rated[0, rows] + 1e-12)).clamp_max(1)
        examples.choices.append(Choice(rated, torch.cat(qualities), shares))
    means = [float(quality.nanmean()) for quality in qualities]
    for run, mean in zip(runs, means, strict=True):
        if mean == max(means) or rng.random() < _WORSE_RUN:
            examples.talkers.extend(_talkers(run, mixture[:1], images))


def _talkers(outputs: Tensor, microphone: Tensor, images: Tensor) -> list[Tensor]:
    pairs = as_pairs(ShortSTFT(SAMPLE_RATE)(torch.cat([outputs, images - outputs, microphone])))
    talkers, errors, heard = pairs.split(len(outputs))
    total = talkers.sum(0, keepdim=True)
    wrong = [product(errors, part) for part in (errors, talkers, total - talkers, heard - total)]
    return list(torch.cat([gram(talkers, heard), torch.stack(wrong)]).unbind(1))
