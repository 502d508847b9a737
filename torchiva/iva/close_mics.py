"""Recordings with a microphone for each talker: whose microphone is whose, and who hears whom."""

from itertools import permutations

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import best_match, identity_like, squared_magnitude
from ..linalg.basics import TINY, ramp

_SINKHORN_ITERATIONS = 10
# The squared t statistic of two channels' phase differences, about 2 if they are unrelated.
_BLEED_EVIDENCE, SURE_EVIDENCE = (3.0, 4.0), (6.0, 7.0)


def affinity(energy: Tensor) -> Tensor:
    """How far each microphone is each source's own, from 0 to 1, ``(..., sources, mics)``.

    ``energy`` is each source's share of each microphone's energy. Sinkhorn's iteration takes out
    the sources' levels, with a steady row for every microphone that stays without a source.
    """
    n_src, n_mics = energy.shape[-2:]
    scores = pad((energy + 1e-12).log(), (0, 0, 0, max(n_mics - n_src, 0)))
    for _ in range(_SINKHORN_ITERATIONS):
        scores = scores.log_softmax(-2).log_softmax(-1)
    return scores.exp()[..., :n_src, :]


def own_microphones(energy: Tensor) -> Tensor:
    """The microphone ``(..., sources)`` of each source; a different one, while there are enough."""
    scores, (n_src, n_mics) = affinity(energy), energy.shape[-2:]
    if n_src > n_mics:
        return scores.argmax(-1)
    return best_match(pad(scores, (0, 0, 0, n_mics - n_src))).argmax(-1)[..., :n_src]


def nearest_microphones(sources: np.ndarray, audio: np.ndarray) -> np.ndarray:
    """The row of ``audio`` at which each of ``sources`` is given, which is the one most like it."""
    if len(sources) == len(audio):
        return np.arange(len(audio))
    errors = [np.square(audio - source, dtype=float).sum(1) for source in sources]
    return (errors / (np.square(audio, dtype=float).sum(1) + 1e-300)).argmin(1)


def bleed(spectra: Tensor, evidence_range: tuple[float, float] = _BLEED_EVIDENCE) -> Tensor:
    """From 0, for a channel that shares no sound with any other, to 1.

    ``spectra`` are ``(..., mics, freq, frames)``, zero in padding. The result is ``(..., mics)``.
    """
    spectra = spectra.detach()[..., 1 : spectra.shape[-2] // 2 + 2 : 4, :].transpose(-2, -3)
    phases = spectra / (spectra.abs() + TINY)
    present = squared_magnitude(phases)
    evidence = squared_magnitude(phases @ phases.mH) / (present @ present.mT + 1)
    others = 1 - identity_like(evidence)
    return ramp((evidence.mean(-3) * others).amax(-1), evidence_range)


def bleed_gains(spectra: Tensor) -> Tensor:
    """The power gain ``(mics, mics)`` from each microphone's talker, by column, to each other one.

    It is zero where none shows. ``spectra`` are ``(mics, freq, frames)``.
    """
    gains = spectra.real.new_zeros(len(spectra), len(spectra))
    energy = squared_magnitude(spectra).sum(1)
    power = energy / (energy.mean(1, keepdim=True) + TINY)
    for near, far in permutations(range(len(spectra)), 2):
        # Where it is muted or gated, a microphone tells nothing.
        is_loud = (power[near] > 0.3) & (power[far] > 1e-4 * power[near])
        loud, faint = pair = spectra[[near, far]][..., is_loud & (power.argmax(0) == near)]
        if bleed(pair, SURE_EVIDENCE).all():
            own = squared_magnitude(loud).sum(-1) + TINY
            shared = squared_magnitude((faint * loud.conj()).sum(-1) / own) * own
            gains[far, near] = shared.sum() / own.sum()
    return gains
