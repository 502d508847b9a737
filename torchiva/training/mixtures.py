"""The simulated mixtures that a prior learns from, as recorded or after dereverberation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..frontend.framing import SHORT_FRAME_SECONDS, frame_length
from ..frontend.reverb import WPE
from ..frontend.stft import STFT
from .simulation.corpus import Corpus
from .simulation.rooms import SAMPLE_RATE
from .simulation.scenes import Conditions, choose, draw_conditions, render_images

N_SAMPLES = 163840
_TALKERS = {1: 0.04, 2: 0.32, 3: 0.33, 4: 0.31}  # Many talkers take longest to learn.
_SPARE_MICS = {0: 0.66, 1: 0.1, 2: 0.17, 4: 0.04, 6: 0.03}
_MOST_MICS = 8
# Fine distinctions are learnt where talkers can be separated well: still, and in little noise.
_QUIET_SHARE, _QUIET_SNR_DB = 0.7, (15.0, 40.0)
_IN_TURNS_SHARE = 0.12
_DRY_SHARE = 0.6


class Mixture(NamedTuple):
    """``microphones`` ``(M, samples)``, and each talker at the first of them, ``references``."""

    microphones: Tensor
    references: Tensor


@torch.no_grad()
def draw_mixtures(
    corpus: Corpus, count: int, rng: np.random.Generator, device: torch.device | str = "cpu"
) -> list[Mixture]:
    """Each is in a new room, and its end runs on into its start."""
    mixtures = []
    for _ in range(count):
        conditions = _draw_conditions(corpus, rng)
        with torch.device(device):
            microphones, images, _ = render_images(conditions, corpus, rng)
        if rng.random() < _DRY_SHARE and conditions.fault is None:
            mixtures.append(_dereverberated(microphones, images))
        else:
            mixtures.append(Mixture(microphones, images[:, 0].clone()))  # Frees the others.
    return mixtures


def _draw_conditions(corpus: Corpus, rng: np.random.Generator) -> Conditions:
    n_talkers = choose(_TALKERS, rng)
    n_mics = min(max(n_talkers + choose(_SPARE_MICS, rng), 2), _MOST_MICS)
    conditions = draw_conditions(corpus, n_talkers, n_mics, N_SAMPLES, rng)
    conditions = replace(conditions, takes_turns=rng.random() < _IN_TURNS_SHARE)
    if rng.random() >= _QUIET_SHARE:
        return conditions
    snr_db = rng.uniform(*_QUIET_SNR_DB)
    return replace(conditions, snr_db=snr_db, motion="fixed", noises=("steady",), fault=None)


def _dereverberated(microphones: Tensor, images: Tensor) -> Mixture:
    """The references are the ``images`` ``(N, M, samples)`` through the mixture's own filters."""
    stft = STFT(SAMPLE_RATE, frame_length(SAMPLE_RATE, seconds=SHORT_FRAME_SECONDS))
    solution = WPE(n_iter=1).solve(stft(microphones))
    at_first = replace(solution, filters=solution.filters[..., :1, :])
    references = torch.cat([at_first.apply(stft(image))[:1] for image in images])
    return Mixture(stft.inverse(solution.output, N_SAMPLES), stft.inverse(references, N_SAMPLES))
