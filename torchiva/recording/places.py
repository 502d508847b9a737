"""No filter parts people at one place. So places are separated, and each is dealt out by turns."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import normalize

from ..frontend.framing import block_samples
from ..frontend.stft import STFT
from ..io.signal import Signal
from .segments import Excerpts, Segment
from .speakers import Speakers
from .talkers.turns import Diarization

_EXCERPT_BLOCKS, _BINS = 150, slice(8, 200)  # From 125 Hz to 3 kHz.
_SAME_PLACE = 0.1  # The mean squared difference between two people's coherences.


def by_place(speakers: Speakers, signal: Signal) -> tuple[Speakers, np.ndarray]:
    """With those who share a microphone and a place as one, and the row that each is there."""
    mics, shares, rows = speakers.mics, speakers.shares, range(len(speakers.names))
    if mics is None or shares is None or len(set(mics)) == len(mics):
        return speakers, np.array(rows)
    excerpts = Excerpts(speakers.active)
    heard = np.stack([_coherences(excerpts, row, mics[row], signal) for row in rows])
    distances = np.array([np.square(abs(heard - own)).mean(-1).max(-1) for own in heard])
    is_alike = (distances < _SAME_PLACE) & (mics[:, None] == mics)
    first, places = np.unique(is_alike.argmax(1), return_inverse=True)
    presence = np.stack([speakers.found.presence[places == k].max(0) for k in range(len(first))])
    names, found = [speakers.names[k] for k in first], Diarization(presence)
    return replace(
        speakers, names=names, found=found, mics=mics[first], shares=shares[first]
    ), places


def _coherences(excerpts: Excerpts, row: int, mic: int, signal: Signal) -> np.ndarray:
    """Of each channel with a talker's own, while they talk alone. Without bleed they are zero."""
    spans, size = excerpts.near(row, (0, 0), _EXCERPT_BLOCKS), block_samples(signal.sample_rate)
    audio = torch.from_numpy(Segment(0, 0, [], spans or [(0, 2)]).read(signal))
    spectra = normalize(STFT(signal.sample_rate, size, size // 2)(audio)[:, _BINS], dim=-1)
    return (spectra * spectra[mic].conj()).sum(-1).numpy()


def dealt_out(tracks: Signal, places: np.ndarray, active: np.ndarray) -> Signal:
    """Each talker's track, from those of their ``places``. Between two turns it fades over."""
    if len(places) == tracks.n_channels:
        return tracks
    block, curves = block_samples(tracks.sample_rate), []
    for own, place in zip(active, places, strict=True):
        talking = active[places == place].sum(0)
        blocks = np.flatnonzero(talking) if talking.any() else np.arange(1)
        curves.append(((blocks + 0.5) * block, own[blocks] / talking[blocks].clip(1)))

    def read(start: int, stop: int) -> np.ndarray:
        gains = [np.interp(np.arange(start, stop), *curve) for curve in curves]
        return tracks.read(start, stop)[places] * np.array(gains, np.float32)

    return Signal(read, len(places), tracks.n_samples, tracks.sample_rate)
