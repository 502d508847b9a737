"""Recordings with a microphone for each talker: whose microphone is whose, and who hears whom."""

from torch import Tensor
from torch.nn.functional import pad

from ..linalg import best_match, identity_like, squared_magnitude
from ..linalg.basics import TINY, ramp

_SINKHORN_ITERATIONS = 10
# The squared t statistic of two channels' phase differences, about 2 if they are unrelated.
_BLEED_EVIDENCE = (3.0, 4.0)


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


def bleed(spectra: Tensor) -> Tensor:
    """From 0, for a channel that shares no sound with any other, to 1.

    ``spectra`` are ``(..., mics, freq, frames)``, zero in padding. The result is ``(..., mics)``.
    """
    spectra = spectra.detach()[..., 1 : spectra.shape[-2] // 2 + 2 : 4, :].transpose(-2, -3)
    phases = spectra / (spectra.abs() + TINY)
    present = squared_magnitude(phases)
    evidence = squared_magnitude(phases @ phases.mH) / (present @ present.mT + 1)
    others = 1 - identity_like(evidence)
    return ramp((evidence.mean(-3) * others).amax(-1), _BLEED_EVIDENCE)
