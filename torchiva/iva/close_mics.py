"""Recordings with a microphone for each talker: whose microphone is whose, and who hears whom."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..linalg import best_match, identity_like, squared_magnitude
from ..linalg.basics import TINY, ramp

_SINKHORN_ITERATIONS = 10
# The squared t statistic of two channels' phase differences, about 2 if they are unrelated.
_BLEED_EVIDENCE, SURE_EVIDENCE = (3.0, 4.0), (6.0, 7.0)
_SAME_TALKER, _FEWEST_FRAMES = 0.85, 15  # The share of the best frames' fit, and how many need it.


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
    for near, far, pair, is_led in _pairs_with_bleed(spectra):
        loud, faint = pair[..., is_led]
        own = squared_magnitude(loud).sum(-1) + TINY
        shared = squared_magnitude((faint * loud.conj()).sum(-1) / own) * own
        gains[far, near] = shared.sum() / own.sum()
    return gains


def gain_swings(spectra: Tensor) -> Tensor:
    """By how many decibels the gains of :func:`bleed_gains` vary over time.

    A gain leaves the phases alone, so those tell in which frames the same person talks.
    """
    swings = spectra.real.new_zeros(len(spectra), len(spectra))
    for near, far, (loud, faint), is_theirs in _pairs_with_bleed(spectra):
        weights = normalize((faint * loud).abs() ** 0.25, p=1, dim=0)
        phases = (faint * loud.conj()).sgn() * weights
        for _ in range(2):  # Where gains are evened out, others lead in some frames too.
            fits = (phases * phases[:, is_theirs].sum(1, keepdim=True).sgn().conj()).real.sum(0)
            is_theirs = fits >= fits[is_theirs].median()
        is_theirs = fits > _SAME_TALKER * fits[is_theirs].median()
        if is_theirs.sum() >= _FEWEST_FRAMES:
            levels = 20 * ((faint.abs() + TINY) / (loud.abs() + TINY))[:, is_theirs].log10()
            changes = ((levels - levels.median(1, True).values) * weights[:, is_theirs]).sum(0)
            swings[far, near] = changes.quantile(0.9) - changes.quantile(0.1)
    return swings


def _pairs_with_bleed(spectra: Tensor) -> Iterator[tuple[int, int, Tensor, Tensor]]:
    """Two microphones, their frames in which the first is loud, and in which of those it leads."""
    energy = squared_magnitude(spectra).sum(1)
    power = energy / (energy.mean(1, keepdim=True) + TINY)
    for near, far in permutations(range(len(spectra)), 2):
        # Where it is muted or gated, a microphone tells nothing.
        is_loud = (power[near] > 0.3) & (power[far] > 1e-4 * power[near])
        pair, is_led = spectra[[near, far]][..., is_loud], power[:, is_loud].argmax(0) == near
        if bleed(pair[..., is_led], SURE_EVIDENCE).all():
            yield near, far, pair, is_led
