"""Keeps each talker on their output from one fit to the next."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..frontend.stft import default_n_fft
from ..linalg import best_match, matmul, squared_magnitude
from ..linalg.basics import TINY
from ..recording.following import voices_of

_FRAME_SECONDS, _N_BINS = 0.032, 128  # Up to 4 kHz.
_FAINT = 0.03  # A track with this share of the power counts half.
# A talker who has not moved scores up to 1 / _NEAR, and a voice so much for each unit of cosine.
_NEAR, _VOICE = 0.1, 6.0


def outputs_for(
    tracks: Tensor, before: Tensor, voices: Tensor | None, sample_rate: float
) -> list[int]:
    """Each track's output. A talker who has not moved passed to theirs alone, and unchanged.

    Args:
        tracks: ``(tracks, samples)``.
        before: What the earlier filter makes of the same audio, ``(outputs, samples)``.
        voices: Those of the outputs, which decide for talkers who have moved.
    """
    size = default_n_fft(sample_rate, _FRAME_SECONDS)
    ours, theirs = (
        torch.fft.rfft(x.unfold(1, size, size))[..., :_N_BINS].permute(2, 0, 1)
        for x in (tracks, before)
    )
    # In each bin, the gain of each track at each output, and how far that is from one there alone.
    energies = squared_magnitude(ours).sum(2, keepdim=True) + TINY
    gains = matmul(ours, theirs.mH) / (energies + _FAINT * energies.sum(1, keepdim=True))
    distances = squared_magnitude(gains).sum(2, keepdim=True) - 2 * gains.real + 1
    scores = 1 / ((distances * energies).sum(0) / energies.sum(0) + _NEAR)
    scores = (
        scores
        if voices is None
        else scores + _VOICE * matmul(voices_of(tracks, sample_rate), voices.T)
    )
    order = best_match(pad(scores, (0, 0, 0, len(before) - len(tracks)))).argmax(-1)
    return order[: len(tracks)].tolist()
