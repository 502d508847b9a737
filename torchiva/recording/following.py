"""Separates a segment anew, with filters that follow its talkers, where they move."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import threshold

from ..base.checks import NonNegativeFields
from ..base.names import public
from ..frontend.channels import least_level
from ..frontend.denoise.bands import ShortSTFT
from ..frontend.framing import block_samples, in_blocks
from ..linalg import matmul, squared_magnitude
from ..linalg.basics import ramp
from ..priors.placement import on_device
from .talkers.direct_sound import BLOCK
from .talkers.fusion import FUSION_FILE, Estimates, estimates_of
from .talkers.masks import delays_along
from .talkers.tracklets import analysed_channels
from .talkers.turns import Diarization
from .talkers.voices import RATE, embed, on_host

_MARGIN_BLOCKS = 8  # On each side of a chunk, so that neighbours can be cross-faded.
_LEAST_BLOCKS = 16  # Who talks less in a chunk has no say in whether it is separated anew.
_OVERLAPPING = 0.1, 0.3  # Two walkers can be mixed up as so much of their talk overlaps.
_LEAST_DOUBT, _MOST_DOUBT = 0.05, 0.7


@public("torchiva.steps")
@dataclass(frozen=True)
class Follower(NonNegativeFields):
    """Lets the filters move where the talkers do.

    Args:
        steadiness: A talker sits still while the cosine between their reflections now and in the
            seconds around is at least this. 0 follows hardly anybody, and 2 everybody.
        chunk_seconds: The longest that is judged and separated at once.
    """

    steadiness: float = 0.1
    chunk_seconds: float = 9.0

    def __call__(
        self,
        tracks: Tensor,
        mixture: Tensor,
        reference: int,
        found: Diarization,
        first: int,
        sample_rate: float,
        floor: float,
    ) -> Tensor | None:
        """Better ``tracks`` ``(talkers, samples)``, or None if everybody sits still.

        ``found`` has these talkers' presence in ``mixture``, which begins at the block ``first``.
        ``floor`` is the gain for the sound that is nobody's.
        """
        block, result = block_samples(sample_rate), None
        n_blocks = mixture.shape[1] // block
        longest = max(in_blocks(self.chunk_seconds, sample_rate), 4 * _MARGIN_BLOCKS)
        count = math.ceil(n_blocks / longest)
        for a, b in pairwise(k * n_blocks // max(count, 1) for k in range(count + 1)):
            start, stop = max(a - _MARGIN_BLOCKS, 0), min(b + _MARGIN_BLOCKS, n_blocks)
            span, talk = slice(start * block, stop * block), found.presence[:, start:stop] > 0
            rows = np.flatnonzero(talk.any(1) | tracks[:, span].any(1).cpu().numpy())
            fixed, heard = tracks[rows, span], mixture[:, span]
            if len(rows) < 2 or not heard[reference].any():
                continue
            seconds = ((first + edge) * block / sample_rate for edge in (start, stop))
            if _steadiness(found, *seconds).min() >= self.steadiness:
                continue
            is_alone = (talk & (talk.sum(0) == 1)).sum(1) >= _LEAST_BLOCKS
            present = found.part(rows, start, stop)
            if not (_has_paths(present, len(mixture), reference) or is_alone[rows].all()):
                continue  # Neither paths nor turns would tell them apart.
            estimates, level = estimates_in(
                heard, reference, fixed, present, first + start, sample_rate
            )
            change = level * _fused(estimates, floor, heard.shape[1], sample_rate) - fixed
            fade = torch.linspace(0, 1, 2 * _MARGIN_BLOCKS * block, device=change.device).to(change)
            if a > 0:
                change[:, : len(fade)] *= fade
            if b < n_blocks:
                change[:, -len(fade) :] *= 1 - fade
            result = tracks.clone() if result is None else result
            result[rows, span] += change
        return result


def doubts_about(found: Diarization, first: int, sample_rate: float) -> Tensor:
    """How far each track should go back to the microphone, from 0 to 1.

    People who talk at once while they walk may have traded tracks, which is worse than no
    separation. The least error comes from giving each the other by the probability of that.
    """
    if not found.paths:
        return torch.zeros(len(found.presence), device="cpu")
    block_seconds = block_samples(sample_rate) / sample_rate
    start, stop = first * block_seconds, (first + found.presence.shape[1]) * block_seconds
    walks = _steadiness(found, start, stop) < Follower.steadiness
    talk = torch.from_numpy((found.presence > 0) & walks[:, None]).float()
    overlap = 2 * matmul(talk, talk.T) / (talk.sum(1) + talk.sum(1, keepdim=True) + 1)
    own = talk.new_tensor([paths[0].confusion if paths else 0 for paths in found.paths])
    doubts = ramp(overlap, _OVERLAPPING).fill_diagonal_(0) * (own + own.unsqueeze(1))
    return threshold(doubts.amax(1), _LEAST_DOUBT, 0).clamp_max(_MOST_DOUBT)


def voices_of(tracks: Tensor, sample_rate: float) -> Tensor:
    """The speaker embeddings of ``(tracks, samples)``."""
    import soxr  # `separate` does without it.

    resampled = soxr.resample(tracks.cpu().numpy().T, sample_rate, RATE).T.copy()
    with on_host():
        return torch.stack([embed(track) for track in torch.from_numpy(resampled)])


def _steadiness(found: Diarization, start: float, stop: float) -> np.ndarray:
    """Each talker's between two times, in seconds. It is 1 where too little is known."""
    first, last, values = start * RATE / BLOCK, stop * RATE / BLOCK, np.ones(len(found.presence))
    for talker, paths in enumerate(found.paths):
        weights = [max(min(path.stop, last) - max(path.start, first), 0) for path in paths]
        if sum(weights) >= _LEAST_BLOCKS:
            values[talker] = np.average([path.steadiness for path in paths], weights=weights)
    return values


def _has_paths(found: Diarization, n_mics: int, reference: int) -> bool:
    """Whether every talker has some, and they cover the reference."""
    return bool(found.paths) and all(found.paths) and reference in analysed_channels(n_mics)


def _fused(estimates: Estimates, floor: float, size: int, rate: float) -> Tensor:
    """What the talkers leave of the microphone is shared out by their power, at the ``floor``."""
    network = on_device(FUSION_FILE.shared(), estimates.maps.device)
    talkers = estimates.fused(network(estimates.maps))
    shares = squared_magnitude(talkers) + 1e-12
    rest = estimates.microphone - talkers.sum(0)
    return ShortSTFT(rate).inverse(talkers + floor * shares / shares.sum(0) * rest, size)


def estimates_in(
    mixture: Tensor, reference: int, tracks: Tensor, found: Diarization, first: int, rate: float
) -> tuple[Estimates, Tensor]:
    """For audio from the block ``first`` on, and the level by which they are divided."""
    block, size = block_samples(rate), mixture.shape[-1]
    rows = analysed_channels(len(mixture))
    active = torch.from_numpy(found.presence > 0)
    delays = None
    if _has_paths(found, len(mixture), reference):
        frames = torch.arange(ShortSTFT(rate).n_frames(size), device=mixture.device).to(mixture)
        seconds = (first + frames / 2) * (block / rate)
        delays = torch.stack([delays_along(paths, seconds) for paths in found.paths])
    if reference not in rows:
        rows[0] = reference
    levels = mixture[rows].double().std(1, keepdim=True)
    levels = (levels.clamp_min(least_level(levels)) + 1e-30).to(mixture)
    level, heard = levels[rows.index(reference)], mixture[rows] / levels
    return estimates_of(heard, rows.index(reference), tracks / level, active, delays, rate), level
