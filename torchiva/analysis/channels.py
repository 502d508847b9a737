"""Finds the channels that are of no use to separation: dead ones, and copies of another."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..checks import length_mask


def live_and_copied(covariance: Tensor, *, dead_db: float, copy_db: float) -> tuple[Tensor, Tensor]:
    """Which channels are live, ``(..., mics)``, and which copy which, ``(..., mics, mics)``.

    Entry ``[b, a]`` of the second is true if both are live, ``a < b``, and ``b`` is a copy of ``a``
    at any gain. With NaN or infinity in the covariance, no channel is live.

    Args:
        covariance: Of the centred channels, ``(..., mics, mics)``, at any scale.
        dead_db: A channel this far below the strongest is dead.
        copy_db: A channel is a copy if what another leaves unexplained of it is this far down.
    """
    levels = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    live = levels > 10 ** (-dead_db / 20) * levels.amax(-1, keepdim=True)
    correlation = math.sqrt(1 - 10 ** (-copy_db / 10))
    alike = covariance.abs() > correlation * levels.unsqueeze(-1) * levels.unsqueeze(-2)
    return live, (alike & live.unsqueeze(-1) & live.unsqueeze(-2)).tril(-1)


def channel_covariance(clips: Tensor, lengths: Tensor | None) -> Tensor:
    """The covariance ``(B, mics, mics)`` of ``(B, mics, samples)``, summed over valid samples."""
    # An offset would make any two channels look alike.
    if lengths is None:
        centred = clips - clips.mean(-1, keepdim=True)
    else:
        valid = length_mask(lengths, clips.shape[-1]).unsqueeze(-2)
        mean = torch.where(valid, clips, 0).sum(-1, keepdim=True) / lengths.view(-1, 1, 1)
        centred = torch.where(valid, clips - mean, 0)
    # sum() stays accurate over long clips, where a matrix product would hide a copy in rounding.
    return torch.stack([(centred * channel).sum(-1) for channel in centred.split(1, 1)], -1)


class ChannelCheck:
    """Checks a recording of any length, block by block, and says what to do about its faults.

    Args:
        sample_rate: In hertz.
        channels: The number by which messages name each row.
        ref_mic: The row of the reference microphone.
        dead_db: As for :func:`live_and_copied`.
        copy_db: The same.
    """

    def __init__(
        self,
        sample_rate: int,
        channels: Sequence[int],
        ref_mic: int,
        *,
        dead_db: float,
        copy_db: float,
    ) -> None:
        self._sample_rate, self._channels, self._ref_mic = sample_rate, channels, ref_mic
        self._dead_db, self._copy_db = dead_db, copy_db
        self._covariance = np.zeros((len(channels),) * 2)
        self._n_seen = 0

    def add(self, audio: np.ndarray) -> None:
        """Take in the next ``(mics, samples)``. NaN and infinity raise a `ValueError`."""
        if not np.isfinite(audio).all():
            sample, mic = np.argwhere(~np.isfinite(audio.T))[0]
            raise ValueError(
                f"{'NaN' if np.isnan(audio[mic, sample]) else 'infinity'} in channel "
                f"{self._channels[mic]} at {(self._n_seen + sample) / self._sample_rate:.3f} s"
            )
        centred = audio.astype(np.float64)
        centred -= centred.mean(axis=1, keepdims=True)
        self._covariance += np.einsum("at,bt->ab", centred, centred)
        self._n_seen += audio.shape[1]

    def warnings(self) -> list[str]:
        """A line for each fault so far, with its remedy."""
        channels, ref_mic = self._channels, self._ref_mic
        if not self._covariance.any():
            return ["the recording is silent, and so are the results; check the export"]
        is_live, copied = live_and_copied(
            torch.from_numpy(self._covariance), dead_db=self._dead_db, copy_db=self._copy_db
        )
        live = is_live.nonzero().flatten().tolist()
        # Each copy is named with the first channel that it repeats.
        copies = {b: row.index(True) for b, row in enumerate(copied.tolist()) if any(row)}
        useful = [str(channels[mic]) for mic in live if mic not in copies]
        remedy = (
            f"use --channels {','.join(useful)}"
            if len(useful) > 1
            else "separation needs a recording from two working microphones, some way apart"
        )
        found = [
            f"channels {channels[a]} and {channels[b]} carry the same signal (dual mono); {remedy}"
            for b, a in sorted(copies.items())
        ]
        for mic, channel in enumerate(channels):
            if mic == ref_mic and mic not in live:
                found.append(
                    f"the reference microphone (channel {channel}) is dead or nearly so, and so "
                    f"are the results; use --ref-mic {useful[0]}"
                    + ("" if len(useful) > 1 else f", though {remedy}")
                )
            elif mic not in live:
                found.append(f"channel {channel} is dead or nearly so; {remedy}")
        return found
