"""Who is in a separation's outputs. There are as many of those as asked for, whoever talks."""

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from ..frontend.activity import decayed, least_speech, speech_bands
from ..linalg.basics import TINY

# Of the bands and blocks in which any source stands out. In simulated rooms with one talker or two,
# this misjudged about one spare output in 15, and as many second talkers.
_LEAST_SHARE = 0.07
# The log odds of a second talker, by logistic regression on 455 clips of 2 to 8 s: simulated ones
# with noise and motion, and the tuning draws of paper2.
_BIAS, _BY_BALANCE, _BY_LIKENESS = 6.0, 1.65, -10.0
_LEAST_LOG_ODDS = 2.5  # To lose the only talker is far worse than to forgo a drop.
_MARGIN_DB = 9.0  # Over the noise floor. The weights above were fitted with it.
_FEWEST_BLOCKS = 15  # In under a second, two voices are often alike by chance.


def holds_a_talker(sources: Tensor, sample_rate: float) -> Tensor:
    """Which of ``(B, N, samples)`` are more than noise or others' reverberation, on the host."""
    power = _bands(sources, sample_rate)
    others = decayed((power.sum(1, keepdim=True) - power).clamp_min(0))
    cells = ((power > others) & (power > least_speech(power, _MARGIN_DB))).sum((2, 3))
    return cells >= _LEAST_SHARE * cells.sum(1, keepdim=True)


def is_one_talker(sources: Tensor, sample_rate: float) -> Tensor:
    """Whether the sources ``(B, N, samples)`` may all be one person, ``(B,)`` on the host.

    The two loudest parts of one voice rise and fall together, and the weaker seldom stands out.
    A clip that is too short to tell counts as more.
    """
    if sources.shape[1] == 1:
        return torch.ones(len(sources), dtype=torch.bool, device="cpu")
    power = _bands(sources, sample_rate)
    loudest = power.sum((2, 3)).topk(2).indices
    power = power.take_along_dim(loudest[..., None, None], 1)

    excess = (power - power.flip(1) - least_speech(power, _MARGIN_DB)).clamp_min(0).sum((2, 3))
    excess += 1e-3 * power.sum((1, 2, 3)).unsqueeze(1)
    balance = (excess.amin(1) / excess.amax(1)).log()

    envelopes = (power / (power.mean(-1, keepdim=True) + TINY)).sqrt()
    swings = (envelopes - envelopes.mean(-1, keepdim=True)).flatten(2)
    likeness = cosine_similarity(swings[:, 0], swings[:, 1])
    log_odds = _BIAS + _BY_BALANCE * balance + _BY_LIKENESS * likeness
    n_blocks = power.sum((1, 2)).count_nonzero(1)
    return (log_odds < _LEAST_LOG_ODDS) & (n_blocks >= _FEWEST_BLOCKS)


def _bands(sources: Tensor, sample_rate: float) -> Tensor:
    return speech_bands(sources.flatten(0, 1), sample_rate).unflatten(0, sources.shape[:2])
