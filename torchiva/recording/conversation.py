"""Talkers' tracks from a segment: the filters, noise removal, following, and the gate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.choices import AUTO, OWN
from ..base.runs import widened
from ..frontend.building import FrontEnd
from ..frontend.denoise import Denoiser
from ..frontend.framing import block_samples, prior_seconds, segment_frame_seconds
from ..frontend.reverb import Postfilter
from ..frontend.separator import regression_backend
from ..frontend.stft import default_n_fft
from ..iva.layers import adapted
from ..iva.recipes import default_iva, guided_iva, with_repair
from .configuration import (
    Configuration,
    denoiser_of,
    device_of,
    front_end_of,
    layer_of,
    reverb_of,
    treble_of,
)
from .following import doubts_about
from .gates import gated, shared_with
from .liveness import all_alive
from .preparation import Prepared
from .segments import TURN_MARGINS, Excerpts, Segment, padded
from .speakers import Speakers

_TAIL_BLOCKS = 3  # A dry talker's gate closes so much sooner.
_EXCERPT_BLOCKS = 64  # Of a talker for whom a segment has no output.
_ALONE_BLOCKS = 40
_CEILING_DB = 10.0  # Talkers can cancel each other in a band, but seldom by more.
_UNEXPLAINED_SHARE = 0.5  # What the filters leave is about half speech, unless a denoiser picks.
_UNSURE_SHARE = 1e-3  # Of a lone microphone, for whoever does not seem to talk.


class TalkerSeparator:
    """Separates the segments of one recording. Several threads may call it at once."""

    def __init__(self, config: Configuration, recording: Prepared, speakers: Speakers) -> None:
        self._config, self._recording, self._speakers = config, recording, speakers
        self._presence, self._mics = speakers.found.presence, speakers.mics
        self._rate, self._is_given = recording.clean.sample_rate, speakers.given is not None
        self._block, self._denoiser = block_samples(self._rate), denoiser_of(config, blind=False)
        self.active, self.n_tracks = speakers.active, len(speakers.names)

    def kind(self, segment: Segment) -> tuple[Any, ...]:
        """Segments of one kind can be separated in a batch."""
        talkers = len(segment.rows) if self._mics is None else segment.rows
        return segment.mics, talkers, self._frame_seconds(segment), self._is_guided(segment)

    @torch.no_grad()
    def __call__(self, segments: list[Segment]) -> list[np.ndarray]:
        """All tracks over each one's last span. The segments are of one `kind`."""
        if not segments[0].rows:
            return [*map(self._as_heard, segments)]
        front_end, device = self._front_end(segments[0]), device_of(self._config)
        least = math.ceil(front_end.fewest_samples(len(segments[0].mics)) / self._block)
        audio = [segment.read(self._recording.clean) for segment in segments]
        presence = [self._presence[:, one.blocks][one.rows] / 255 for one in segments]
        mixtures, lengths = padded(audio, device, least * self._block)
        guide, _ = padded(presence, device, least)
        rate, open_blocks = front_end.separator.sample_rate, []

        def gate(batch: Tensor) -> Tensor:
            for segment, sources in zip(segments, batch, strict=True):
                open_blocks.append(self._gate(segment, sources, rate))
            return batch

        found = front_end.in_turns(mixtures, lengths, guide.unsqueeze(-2), gate)
        if reverb_of(self._config) == "remove":
            mixtures = found.dry
        return [*map(self._tracks, segments, found.sources, mixtures, open_blocks)]

    def _tracks(
        self, segment: Segment, sources: Tensor, mixture: Tensor, is_open: np.ndarray
    ) -> np.ndarray:
        end = len(segment.blocks) * self._block
        own = slice(segment.n_excerpt_blocks * self._block, end)
        tracks, is_open = self._for_everybody(segment, sources[:, :end], is_open)
        tracks = self._denoised(segment, tracks[:, own], mixture[:, own], is_open)
        tracks = self._followed(segment, tracks, mixture[:, own], is_open)
        # These steps draw on the microphone, and so leave a little sound where the gate is shut.
        return gated(tracks, is_open).cpu().numpy()

    def _frame_seconds(self, segment: Segment) -> float:
        seconds = len(segment.blocks) * self._block / self._rate
        wanted = segment_frame_seconds(len(segment.mics), seconds)
        return default_n_fft(self._rate, wanted) / self._rate

    def _is_guided(self, segment: Segment) -> bool:
        """Whether each is heard alone for so long that the turns all but give the filters."""
        active = self.active[:, segment.blocks][segment.rows]
        return bool(((active & (active.sum(0) == 1)).sum(1) >= _ALONE_BLOCKS).all())

    def _own_mics(self, segment: Segment) -> np.ndarray | None:
        """Each talker's, among the segment's. The next best stands in for one that is dead."""
        if (shares := self._speakers.shares) is None:
            return None
        return (shares + np.eye(shares.shape[1])[self._mics])[:, segment.mics].argmax(1)

    def _front_end(self, segment: Segment) -> FrontEnd:
        config, mics = self._config, self._own_mics(segment)
        reference = self._recording.reference_among(segment.mics)
        is_guided = self._is_guided(segment)
        recipe = guided_iva if is_guided else default_iva
        iva = with_repair(layer_of(config, len(segment.rows), reference, recipe))
        if mics is not None:
            own = mics[segment.rows].tolist()
            iva = adapted(iva, n_src=len(own), ref_mic=OWN, microphones=own)
        treble = treble_of(config, self._rate, self._recording.clean.seconds)
        frame = None if prior_seconds(iva) else self._frame_seconds(segment)
        options: dict[str, Any] = {"treble": treble, "frame_seconds": frame, "n_hops": 3}
        if config.postfilter == AUTO and reverb_of(config) == "keep" and mics is None:
            postfilter = options["postfilter"] = Postfilter(backend=regression_backend(iva))
            if is_guided and len(segment.mics) > len(segment.rows):
                postfilter.crosstalk_taps = 0  # Spare microphones leave next to none.
            if self._denoiser is None or not self._denoiser.limit_db:
                postfilter.least_gain = _UNEXPLAINED_SHARE
        return front_end_of(config, self._rate, iva, **options)

    def _gate(self, segment: Segment, sources: Tensor, sample_rate: float) -> np.ndarray:
        """Silences the dry ``sources`` in place, and gives the blocks in which they sound."""
        in_turn, gate = self.active[:, segment.blocks][segment.rows], self._config.gate
        if gate is None:
            return np.ones_like(in_turn)
        sources = sources[:, : in_turn.shape[1] * block_samples(sample_rate)]
        is_open = gate(sources, in_turn, sample_rate, self._is_given)
        sources[:] = gated(sources, in_turn | ~widened(~is_open, _TAIL_BLOCKS, 0))
        return is_open

    def _for_everybody(
        self, segment: Segment, sources: Tensor, is_open: np.ndarray
    ) -> tuple[Tensor, np.ndarray]:
        """Every talker's track, from the ``sources`` of those that the segment has room for.

        It also gives the blocks of the segment's last span in which each track sounds.
        """
        tracks = sources.new_zeros(self.n_tracks, sources.shape[1])
        tracks[segment.rows] = sources
        waiting = self._presence[:, segment.start : segment.stop].max(1) > 0
        waiting[segment.rows] = False
        sounds = waiting[:, None] & widened(self.active[:, slice(*segment.spans[-1])], 2, 2)
        sounds[segment.rows] = is_open[:, -sounds.shape[1] :]
        if not waiting.any():
            return tracks, sounds
        # Without their excerpts, they would also take what the others' models fit badly.
        excerpts = Excerpts(self.active & all_alive(self._recording.alive, segment.mics))
        rows, own = np.flatnonzero(waiting).tolist(), segment.spans[-1]
        spans = [span for row in rows for span in excerpts.near(row, own, _EXCERPT_BLOCKS)]
        longer = replace(segment, spans=spans + segment.spans)
        heard = torch.from_numpy(longer.read(self._recording.clean)).to(tracks)
        active = self.active[:, longer.blocks]
        return shared_with(waiting, tracks, heard, active, self._rate), sounds

    def _denoised(
        self, segment: Segment, tracks: Tensor, mixture: Tensor, is_open: np.ndarray
    ) -> Tensor:
        rows = np.flatnonzero(is_open.any(1))
        if self._denoiser is None or not self._denoiser.limit_db or not len(rows):
            return tracks
        if (mics := self._own_mics(segment)) is None:
            sources = tracks[rows]
            heard = mixture[int(self._recording.reference_among(segment.mics))]
        else:
            sources, heard = tracks[rows].unsqueeze(1), mixture[mics[rows]]
        if reverb_of(self._config) == "remove":
            heard = sources.sum(-2)  # The microphone holds what the crosstalk filter took away.
        options = {}
        if type(self._denoiser) is Denoiser:  # A subclass may not take them.
            options = {"wanted": is_open[rows], "ceiling_db": _CEILING_DB}
        tracks[rows] = self._denoiser(sources, heard, self._rate, **options).view(len(rows), -1)
        return tracks

    def _followed(
        self, segment: Segment, tracks: Tensor, mixture: Tensor, is_open: np.ndarray
    ) -> Tensor:
        """Where talkers move, it changes both ``tracks`` and ``is_open``."""
        follower, rows = self._config.follower, np.flatnonzero(is_open.any(1))
        if follower is None or self._mics is not None or len(rows) < 2:
            return tracks
        # The talkers' paths are for the channels that the diariser heard.
        diarized = self._speakers.diarized
        reference = segment.mics[int(self._recording.reference_among(segment.mics))]
        if reference not in diarized or not set(diarized) <= set(segment.mics):
            return tracks
        first, last = segment.spans[-1]
        found = self._speakers.found.part(rows, first, last)
        better = follower(
            tracks[rows],
            mixture[[*map(segment.mics.index, diarized)]],
            diarized.index(reference),
            found,
            first,
            self._rate,
            10 ** (-self._denoiser.limit_db / 20) if self._denoiser else 1.0,
        )
        if better is None:
            return tracks
        tracks[rows] = better
        if (gate := self._config.gate) is not None:  # Fixed filters misled it about who is heard.
            is_open[rows] = gate(better, self.active[rows, first:last], self._rate, self._is_given)
        doubts = doubts_about(found, first, self._rate)
        if len(unsure := rows[doubts.numpy() > 0]):
            theirs = mixture[segment.mics.index(reference)] - tracks.sum(0) + tracks[unsure].sum(0)
            weights = doubts[doubts > 0, None].to(tracks)
            tracks[unsure] = tracks[unsure].lerp(theirs / len(unsure), weights)
            is_open[unsure] = is_open[unsure].any(0)
        return tracks

    def _as_heard(self, segment: Segment) -> np.ndarray:
        """Where nobody talks, or one microphone is all there is: it goes to whoever has a turn."""
        first, last = segment.spans[-1]
        if not self.n_tracks or len(segment.mics) > 1:
            return np.zeros((self.n_tracks, (last - first) * self._block), np.float32)
        shares = widened(self.active[:, first:last], *TURN_MARGINS).astype(np.float32)
        if not self._is_given:  # One microphone tells too little of who talks to mute anybody.
            shares += _UNSURE_SHARE
        if self._mics is not None and segment.mics[0] in self._mics:
            shares[self._mics != segment.mics[0]] *= _UNSURE_SHARE if self._is_given else 0
        shares /= shares.sum(0).clip(1e-9)
        heard = segment.read(self._recording.signal).repeat(self.n_tracks, 0)
        return gated(torch.from_numpy(heard), shares).numpy()
