"""Look over a recording's samples for what would spoil its separation."""

import itertools

import numpy as np

from .reading import Layout
from .recording import InputError

_DEAD = 1e-4  # 40 dB below the strongest microphone.
_COPY = 1e-5  # What one channel leaves unexplained of another: 50 dB down.


class ChannelCheck:
    """Gathers the channels' covariance block by block, so length does not matter."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._covariance = np.zeros((len(layout.channels),) * 2)
        self._n_seen = 0

    def add(self, audio: np.ndarray) -> np.ndarray:
        """Take in the next (mics, samples) and return them. Refuses NaN and infinity."""
        if not np.isfinite(audio).all():
            sample, mic = np.argwhere(~np.isfinite(audio.T))[0]
            raise InputError(
                f"{'NaN' if np.isnan(audio[mic, sample]) else 'infinity'} in channel "
                f"{self._layout.channels[mic]} at "
                f"{(self._n_seen + sample) / self._layout.sample_rate:.3f} s; "
                "repair the file or export it again"
            )
        centred = audio.astype(np.float64)
        centred -= centred.mean(axis=1, keepdims=True)
        self._covariance += np.einsum("at,bt->ab", centred, centred)
        self._n_seen += audio.shape[1]
        return audio

    def warnings(self) -> list[str]:
        channels, ref_mic = self._layout.channels, self._layout.ref_mic
        power = self._covariance.diagonal()
        if not power.any():
            return ["the recording is silent, and so are the results; check the export"]
        live = [mic for mic in range(len(channels)) if power[mic] > _DEAD * power.max()]
        copies = {
            b: a
            for a, b in reversed(list(itertools.combinations(live, 2)))
            if self._covariance[a, b] ** 2 > (1 - _COPY) * power[a] * power[b]
        }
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


def clipping_warnings(peak: float) -> list[str]:
    if peak <= 1:
        return []
    return [
        f"the results peak {20 * np.log10(peak):.1f} dB above full scale; their float samples are "
        "intact, but turn them down before playing them or converting them to integers"
    ]
