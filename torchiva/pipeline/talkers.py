"""Conversations: a track for each talker, and who spoke when."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, interpolate

from ..audio.framing import prior_seconds, segment_frame_seconds
from ..audio.signal import Signal
from ..checks import check_choice, check_count
from ..choices import AUTO, OWN, REVERBS
from ..enhance import Postfilter
from ..layers import IVA
from ..prepare.channels import ChannelCheck, as_signal, placement_advice
from ..prepare.close_mics import own_microphones
from ..prepare.tones import without_steady_part
from ..priors.placement import on_device
from ..recipes import default_iva
from ..stft import default_n_fft
from ..talkers.diarization import Turn, diarize, from_turns, runs, widened
from ..talkers.places import MOST_TALKERS
from ..waveform import Separator, regression_backend
from .guided import GuidedIVA
from .segments import (
    LEAD_BLOCKS,
    Chunk,
    Excerpts,
    Segment,
    cross_faded,
    energy_shares,
    padded,
    spans_of_few_talkers,
)

# A track is open for these many blocks of 64 ms round a turn: for a soft start, and for the echo.
_BEFORE, _AFTER = 3, 6
# Longer segments separate better, up to this. Many channels at a high rate get shorter ones.
_SEGMENT_SECONDS, _MOST_SAMPLES = (10, 30), 4_000_000
_SECONDS_TO_MENTION = 0.5
# A talker whose separated voice holds this much of the sound is talking, turn or not.
_OF_ALL, _OF_USUAL = 0.3, 0.03


class Talkers(NamedTuple):
    """What :func:`separate_talkers` gives back.

    Attributes:
        tracks: ``(talkers, samples)`` in float32, in the sorted order of the speakers' names.
        turns: Each is a named tuple of ``speaker``, ``start`` and ``end``, in seconds. Talkers who
            were found are called ``source_1``, ``source_2`` and so on.
    """

    tracks: Any
    turns: list[Turn]


def separate_talkers(
    waveform: Any,
    sample_rate: float,
    *,
    n_src: int | str | None = None,
    turns: Iterable[tuple[str, float, float]] | None = None,
    ref_mic: int | str | None = None,
    reverb: str = "keep",
    prior: Callable[..., Tensor] | None = None,
    backend: str = "auto",
) -> Talkers:
    """Give each talker in ``(mics, samples)`` a track, and tell who spoke when.

    A track is silent outside its talker's turns. There may be up to 8 talkers, more than there are
    microphones, as long as no more speak at once. They are known by where they sit. Besides the
    input and the tracks, memory stays the same at any length. No gradients flow.

    Args:
        waveform: A tensor, which gives tracks on its device, or a NumPy array, which may be
            memory-mapped.
        sample_rate: In hertz.
        n_src: The number of talkers. None or ``"auto"`` finds it.
        turns: ``(speaker, start, end)`` in seconds from a diariser, in place of those found.
        ref_mic: The microphone at which the talkers are given, or ``"own"``. None is the first,
            with a warning if ``"own"`` would do better.
        reverb: ``"keep"``, ``"remove"`` or ``"ignore"``, as for :class:`Separator`.
        prior: A source model, such as ``priors.speech()``.
        backend: As for :class:`IVA`.

    Example:
        >>> import soundfile
        >>> audio, sample_rate = soundfile.read("torchiva-demo/meeting.wav")
        >>> tracks, turns = separate_talkers(audio.T, sample_rate)
        >>> len(tracks), sorted({turn.speaker for turn in turns})
        (3, ['source_1', 'source_2', 'source_3'])
    """
    signal = as_signal(waveform, sample_rate)
    check_choice("reverb", reverb, REVERBS)
    device = waveform.device if isinstance(waveform, Tensor) else torch.device("cpu")
    iva = default_iva(prior=prior, ref_mic=0 if ref_mic is None else ref_mic, backend=backend)
    if isinstance(turns, str | os.PathLike):
        raise TypeError(
            "turns must be a list of (speaker, start, end), not a path. torchiva.separate_files "
            "reads RTTM files."
        )
    given = None if turns is None else [_checked(turn) for turn in turns]
    count: Any = None if n_src == AUTO else n_src
    conversation = Conversation(signal, on_device(iva, device), count, given)
    found = conversation.warnings()
    if ref_mic is None and ChannelCheck(signal, range(signal.n_channels)).has_own_mics:
        found = [*found, str(placement_advice(signal, True))]
    for line in found:
        warnings.warn(f"{line[0].upper()}{line[1:]}.", stacklevel=2)
    tracks = np.empty((len(conversation.names), signal.n_samples), np.float32)
    for chunk in conversation.chunks(reverb, device):
        tracks[:, chunk.start : chunk.start + chunk.sources.shape[1]] = chunk.sources
    is_tensor = isinstance(waveform, Tensor)
    return Talkers(torch.from_numpy(tracks).to(device) if is_tensor else tracks, conversation.turns)


def _checked(turn: Any) -> Turn:
    try:
        speaker, start, end = turn
        if 0 <= start <= end < math.inf:
            return Turn(str(speaker), float(start), float(end))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"A turn is (speaker, start, end), with 0 ≤ start ≤ end in seconds: {turn!r}.")


def segment_seconds(n_channels: int, sample_rate: float) -> float:
    return float(np.clip(_MOST_SAMPLES / (n_channels * sample_rate), *_SEGMENT_SECONDS))


class Conversation:
    """Finds the talkers and their turns at once, and separates them when asked for `chunks`.

    Attributes:
        names: Of the tracks.
        turns: In order of time.
    """

    def __init__(
        self, signal: Signal, iva: IVA, n_src: int | None, turns: list[Turn] | None
    ) -> None:
        _check_request(signal, iva, n_src, turns)
        self._signal, self._clean, self._iva = signal, without_steady_part(signal), iva
        self._is_given = turns is not None
        if turns is None:
            found = diarize(signal, n_src)
            self.names = [f"source_{k + 1}" for k in range(len(found.presence))]
        else:
            self.names = sorted({turn.speaker for turn in turns})
            found = from_turns(signal, turns, self.names)
        self._block, self._presence, self._mics = found.block, found.presence, None
        if iva.ref_mic == OWN and self.names:
            rows = range(len(self.names))
            shares = energy_shares(self._clean, Excerpts(found.presence > 0), rows, found.block)
            mics = own_microphones(torch.from_numpy(shares)).numpy()
            order = np.arange(len(mics)) if self._is_given else mics.argsort(kind="stable")
            self._mics, self._presence[:] = mics[order], found.presence[order]
        self.turns = sorted(turns or found.turns(self.names, signal), key=lambda turn: turn.start)

        self._sound, self._n_src = found.sound, n_src

    def warnings(self, delay: float = 0.0) -> list[str]:
        """What the tracks lack. The times are given ``delay`` seconds later."""
        if not self.names:
            return ["no talker was found: the recording holds silence, noise or too little speech"]
        active, n_mics = self._presence > 0, self._signal.n_channels
        unclaimed = self._sound & ~widened(active.max(0), _BEFORE, _AFTER)
        crowded = active.sum(0, dtype=np.uint16) > n_mics
        scale = self._block / self._signal.sample_rate
        found = [
            f"for {blocks.sum() * scale:.1f} s in all, "
            f"first at {delay + blocks.argmax() * scale:.1f} s, {what}"
            for blocks, what in (
                (unclaimed, "there is sound in nobody's turn, which no track holds"),
                (crowded, f"more than {n_mics} talk at once, and some stay mixed with others"),
            )
            if blocks.sum() * scale >= _SECONDS_TO_MENTION
        ]
        if self._n_src is not None and len(self.names) < self._n_src:
            found.append(f"only {len(self.names)} of the {self._n_src} talkers could be told apart")
        return found

    def chunks(
        self,
        reverb: str,
        device: torch.device,
        n_fft: int | None = None,
        hop_length: int | None = None,
    ) -> Iterator[Chunk]:
        """Consecutive chunks of all the tracks."""
        signal, block = self._signal, self._block
        seconds = segment_seconds(signal.n_channels, signal.sample_rate)
        longest = round(seconds * signal.sample_rate / block)
        excerpts = Excerpts(self._presence > 0)

        def result(start: int, stop: int, rows: list[int]) -> tuple[Segment, np.ndarray]:
            wanted = longest // (len(rows) + 1 + (len(rows) > 2))
            segment = excerpts.segment(start, stop, rows, wanted, LEAD_BLOCKS)
            first, last = segment.spans[-1]
            tracks = np.zeros((len(self.names), (last - first) * block), np.float32)
            if rows:
                sources = self._separate(segment, reverb, device, n_fft, hop_length)
                tracks[rows] = sources[:, -tracks.shape[1] :].cpu().numpy()
            return segment, tracks

        is_open = _at_most(self._presence > 0, signal.n_channels)
        spans = spans_of_few_talkers(is_open, signal.n_channels, longest)
        return cross_faded((result(*span) for span in spans), signal, block, fade=1)

    @torch.no_grad()
    def _separate(
        self,
        segment: Segment,
        reverb: str,
        device: torch.device,
        n_fft: int | None,
        hop_length: int | None,
    ) -> Tensor:
        rate = self._signal.sample_rate
        mixture = torch.from_numpy(segment.read(self._clean, self._block)).to(device)
        presence = self._presence[:, segment.blocks][segment.rows]
        mics = None if self._mics is None else self._mics[segment.rows].tolist()
        iva = GuidedIVA(self._iva, padded([presence / 255], device), mics)
        projects = reverb == "keep" and mics is None
        if n_fft is None and hop_length is None and not prior_seconds(iva):
            n_fft = default_n_fft(
                rate, segment_frame_seconds(len(mixture), mixture.shape[1] / rate)
            )
        separator = Separator(
            rate, iva, n_fft=n_fft, hop_length=hop_length, reverb="remove" if projects else reverb
        )
        # A recording shorter than a few frames is padded.
        n_samples = mixture.shape[1]
        spare = max(separator.stft.fewest_samples(len(mixture)) - n_samples, 0)
        sources = separator(torch.nn.functional.pad(mixture, (0, spare))[None])[0, :, :n_samples]

        active = presence > 0
        if not self._is_given:
            active |= _clearly_heard(sources, active)
        if projects:
            dry = sources * _gate(widened(active, _BEFORE, _AFTER // 2), sources)
            postfilter = Postfilter(backend=regression_backend(iva))
            sources = postfilter.project_without_noise(dry, mixture[[int(iva.ref_mic)]], rate)
        return sources * _gate(widened(active, _BEFORE, _AFTER), sources)


def _check_request(signal: Signal, iva: IVA, n_src: int | None, turns: list[Turn] | None) -> None:
    if n_src is not None:
        check_count("n_src", n_src)
        if turns is not None:
            raise ValueError("The turns already say who talks. Leave out n_src.")
        if n_src > MOST_TALKERS:
            raise ValueError(f"At most {MOST_TALKERS} talkers can be found, not n_src={n_src}.")
    if iva.ref_mic != OWN and int(iva.ref_mic) >= signal.n_channels:
        raise ValueError(
            f"ref_mic={iva.ref_mic} is not one of the {signal.n_channels} microphones. "
            f"Choose from 0 to {signal.n_channels - 1}."
        )
    if turns and (last := max(turn.start for turn in turns)) > signal.seconds + 1:
        raise ValueError(
            f"A turn starts at {last:.1f} s, but the recording ends at {signal.seconds:.1f} s. "
            "Check that the turns are this recording's, and in seconds."
        )


def _at_most(active: np.ndarray, most: int) -> np.ndarray:
    """Whose tracks are open in each block, but no more than ``most``: margins go first."""
    wanted = widened(active, _BEFORE, _AFTER)
    crowded = wanted.sum(0, dtype=np.uint16) > most
    wanted[:, crowded] = active[:, crowded]
    counts = wanted.sum(0, dtype=np.uint16)
    turns = [(b - a, k, a, b) for k, row in enumerate(active) for a, b in runs(row).tolist()]
    for _, talker, start, stop in sorted(turns):
        excess = counts[start:stop] > most
        wanted[talker, start:stop] &= ~excess
        counts[start:stop] -= excess
    return wanted


def _clearly_heard(sources: Tensor, active: np.ndarray) -> np.ndarray:
    """The blocks in which a source stands out, so that a missed turn clips no word."""
    scaled = sources / sources.abs().max().clamp_min(1e-30)
    energy = adaptive_avg_pool1d(scaled.square(), active.shape[1]).cpu().numpy()
    usual = (energy * active).sum(1, keepdims=True) / np.maximum(active.sum(1, keepdims=True), 1)
    floor = np.quantile(energy, 0.1, axis=1, keepdims=True)
    return (energy > _OF_ALL * energy.sum(0)) & (energy > _OF_USUAL * usual + 8 * floor)


def _gate(is_open: np.ndarray, like: Tensor) -> Tensor:
    """Gains for each sample, with ramps of one block."""
    gains = torch.from_numpy(is_open).to(like)[None]
    return interpolate(gains, like.shape[-1], mode="linear")[0]
