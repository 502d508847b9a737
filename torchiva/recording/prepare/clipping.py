"""Measures clipping, at whatever level it happened and even if the audio was resampled since."""

import numpy as np

# The histogram's bins, about how many samples fill it, and the fewest per bin on average.
_BINS, _MOST_SAMPLES, _FEWEST = 64, 50_000, 20
_MIDDLE, _TOP = slice(35, 46), 48
_PILE = 2.0  # A clipped level's bin holds over so many times the middle bins' median.


def clipped_shares(audio: np.ndarray) -> np.ndarray:
    """The share of each channel's samples that clip, for ``(channels, samples)``.

    Among a sound's large samples, the larger are the rarer. Clipped ones pile up at the top.
    """
    step = (audio.shape[1] // _MOST_SAMPLES) | 1
    return np.array([_share(row) + _share(-row) for row in audio[:, ::step]])


def _share(samples: np.ndarray) -> float:
    large = samples[samples > 0]
    if len(large) < _BINS * _FEWEST:
        return 0.0
    top = np.partition(large, -len(large) // 500)[-len(large) // 500]
    counts = np.bincount(np.minimum(large * ((_BINS - 0.5) / top), _BINS).astype(int))
    usual, pile = np.median(counts[_MIDDLE]), _TOP + int(counts[_TOP:_BINS].argmax())
    # Coarse samples leave the middle empty, and make piles of their own.
    is_clipped = usual and counts[pile] > _PILE * usual + _FEWEST
    return float(counts[pile - 1 :].sum() / len(samples)) if is_clipped else 0.0
