"""Separates a recording's segments: the filters, then gates, noise removal and following."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base.choices import AUTO, OWN
from ..base.runs import widened
from ..frontend.framing import block_samples, prior_seconds, segment_frame_seconds
from ..frontend.reverb import Postfilter
from ..frontend.reverb.filters import FilterRecord
from ..frontend.separator import Separator, regression_backend
from ..frontend.stft import default_n_fft
from ..io.signal import Signal
from ..iva.recipes import with_repair
from .clips import padded, with_tones
from .gates import gated, shared_with
from .liveness import all_alive
from .preparation import Prepared
from .segments import TURN_MARGINS, Excerpts, Segment
from .talkers.turns import Diarization

if TYPE_CHECKING:
    from .pipeline import Pipeline

_ECHO_BLOCKS = 3  # A dry talker's gate closes so much sooner.


@dataclass(frozen=True)
class Assignment:
    """Whom the tracks hold.

    Attributes:
        found: What the diariser, which heard the channels ``diarized``, found or was given.
        is_given: Whether the turns are the user's.
        presence: Of each track's talkers, ``(tracks, blocks)``.
        mics: Each track's own microphone, if they have one each.
        shares: Then, each track's share of each microphone's energy.
    """

    found: Diarization
    diarized: list[int]
    is_given: bool
    presence: np.ndarray
    mics: np.ndarray | None = None
    shares: np.ndarray | None = None


class SegmentSeparator:
    """``clean`` is the recording without its steady tones. Several threads may call it at once."""

    def __init__(
        self, pipeline: "Pipeline", recording: Prepared, clean: Signal, who: Assignment
    ) -> None:
        self._pipeline, self._recording, self._clean, self._who = pipeline, recording, clean, who
        self._signal, self._presence, self._mics = recording.signal, who.presence, who.mics
        self._rate, self._follows = clean.sample_rate, recording.follows_turns
        self._block, self._denoiser = block_samples(self._rate), pipeline._denoiser(self._follows)
        # In turns, the denoiser follows the gates, and so is no part of the separator.
        self._inner_denoiser = None if self._follows else self._denoiser
        self._treble = pipeline._treble(
            self._rate, clean.seconds, recording.ref_mic, self._inner_denoiser
        )

    def kind(self, segment: Segment) -> tuple[Any, ...]:
        """Segments of one kind can be separated in a batch."""
        return segment.mics, len(segment.rows) if self._mics is None else segment.rows

    @torch.no_grad()
    def __call__(self, segments: list[Segment]) -> list[np.ndarray]:
        """All tracks over each one's last span. The segments are of one `kind`."""
        if not segments[0].rows:
            return [*map(self._as_heard, segments)]
        mixtures, device = (
            [segment.read(self._clean) for segment in segments],
            self._pipeline.device,
        )
        guide, _ = padded([self._presence[:, s.blocks][s.rows] / 255 for s in segments], device)
        mixture, lengths = padded(mixtures, device)
        separator, postfilter = self._layers(segments[0], mixture.shape[-1] / self._rate)
        block, gates = block_samples(separator.sample_rate), []

        def separate(x: Tensor, samples: Tensor | None) -> Tensor:
            # A recording shorter than a few frames is padded.
            spare = max(separator.stft.fewest_samples(x.shape[1]) - x.shape[-1], 0)
            presence = pad(guide, (0, (x.shape[-1] + spare) // block - guide.shape[-1]))
            batch = separator(pad(x, (0, spare)), samples, guide=presence.unsqueeze(-2))
            for k, segment in enumerate(segments if self._follows else []):
                end = len(segment.blocks) * block
                how = segment, x[k, :, :end], separator.sample_rate, postfilter
                batch[k, :, :end], is_open = self._gated(batch[k, :, :end], *how)
                gates.append(is_open)
            return batch[..., : x.shape[-1]]

        if self._treble is None:
            batch = separate(mixture, lengths)
        else:
            batch = self._treble(separate, mixture, lengths, self._rate, separator.iva)
        results = []
        for k, segment in enumerate(segments):
            first, last = (edge * self._block for edge in segment.spans[-1])
            end, own = mixtures[k].shape[1], slice(first - last, None)
            sources, heard = batch[k, :, :end], mixture[k, :, :end][:, own]
            if self._follows:
                tracks, is_open = self._in_turns(segment, sources, gates[k])
                tracks = self._denoised(tracks[:, own], heard, is_open, segment)
                tracks = self._followed(tracks, heard, is_open, segment)
            else:
                raw = torch.from_numpy(self._signal.read(first, last)).to(sources)
                tracks = raw.new_zeros(len(self._presence), last - first)
                tracks = tracks if self._mics is None else raw[self._mics]
                steady = raw[segment.mics] - heard
                tracks[segment.rows] = with_tones(separator, sources[:, own], steady)
            results.append(tracks.cpu().numpy())
        return results

    def _as_heard(self, segment: Segment) -> np.ndarray:
        """Where nobody talks, or one microphone is all there is: it goes to whoever has a turn."""
        first, last = segment.spans[-1]
        if not len(self._presence) or (self._follows and len(segment.mics) > 1):
            return np.zeros((len(self._presence), (last - first) * self._block), np.float32)
        raw = self._signal.read(first * self._block, last * self._block)
        shares = widened(self._presence[:, first:last] > 0, *TURN_MARGINS).astype(np.float32)
        is_sure = self._follows and self._who.is_given
        # One microphone tells little of who talks, so nothing is muted on the diariser's word.
        shares += 1e-3 * (not is_sure)
        if self._mics is not None and segment.mics[0] in self._mics:
            if not self._follows:
                return raw[self._mics]
            shares[self._mics != segment.mics[0]] *= 1e-3 * is_sure
        shares /= shares.sum(0).clip(1e-9)
        return gated(torch.from_numpy(raw[segment.mics[:1] * len(shares)]), shares).numpy()

    def _reference(self, segment: Segment) -> int | str:
        """As a place among the segment's microphones. The first stands in for one that is dead."""
        wanted = self._recording.reference
        if wanted == OWN:
            return OWN
        return segment.mics.index(int(wanted)) if wanted in segment.mics else 0

    def _own_mics(self, segment: Segment) -> np.ndarray | None:
        """Each talker's, as such a place. The next best stands in for one that is dead."""
        if (shares := self._who.shares) is None:
            return None
        return (shares + np.eye(shares.shape[1])[self._mics])[:, segment.mics].argmax(1)

    def _layers(self, segment: Segment, seconds: float) -> tuple[Separator, Any]:
        """The separator, and the post-filter that gives dry talkers their echo back, if any."""
        pipeline, mics = self._pipeline, self._own_mics(segment)
        iva = with_repair(pipeline._layer(len(segment.rows), self._reference(segment)))
        iva = iva if mics is None else iva._at_microphones(mics[segment.rows].tolist())
        postfilter, n_fft = pipeline.postfilter, None
        rate = self._treble._rate_below(self._rate) if self._treble else self._rate
        if self._follows and pipeline.hop_length is None and not prior_seconds(iva):
            n_fft = default_n_fft(rate, segment_frame_seconds(len(segment.mics), seconds))
        if postfilter == AUTO:
            postfilter = Postfilter(backend=regression_backend(iva))
        keeps = self._follows and pipeline._reverb == "keep" and mics is None
        if keeps and isinstance(postfilter, Postfilter):
            reverb, denoiser = "remove", None
        else:
            reverb, denoiser, postfilter = pipeline._reverb, self._inner_denoiser, None
        how = reverb, denoiser, n_fft, self._follows
        return pipeline._separator(rate, len(segment.mics), iva, *how), postfilter

    def _gated(
        self,
        sources: Tensor,
        segment: Segment,
        mixture: Tensor,
        rate: float,
        postfilter: Postfilter | None,
    ) -> tuple[Tensor, np.ndarray]:
        """The sources, with their echo if ``postfilter`` gives it back, and the open blocks."""
        own, gate = self._presence[:, segment.blocks][segment.rows] > 0, self._pipeline.gate
        is_open = gate(sources, own, rate, self._who.is_given) if gate else np.ones_like(own)
        if postfilter is not None:
            dry = gated(sources, own | ~widened(~is_open, _ECHO_BLOCKS, 0))
            heard = mixture[[int(self._reference(segment))]]
            sources = postfilter._project_without_noise(dry, heard, rate)
        return sources, is_open

    def _in_turns(
        self, segment: Segment, sources: Tensor, is_open: np.ndarray
    ) -> tuple[Tensor, np.ndarray]:
        """Every talker's track, from the ``sources`` of those that the segment has room for.

        It also gives the blocks of the segment's last span in which each track sounds.
        """
        tracks = sources.new_zeros(len(self._presence), sources.shape[1])
        tracks[segment.rows] = gated(sources, is_open)
        waiting = self._presence[:, segment.start : segment.stop].max(1) > 0
        waiting[segment.rows] = False
        sounds = waiting[:, None] & widened(self._presence[:, slice(*segment.spans[-1])] > 0, 2, 2)
        sounds[segment.rows] = is_open[:, -sounds.shape[1] :]
        if not waiting.any():
            return tracks, sounds
        # Without their excerpts, they would also take what the others' models fit badly.
        usable = all_alive(self._recording.alive, segment.mics)
        excerpts, rows = Excerpts((self._presence > 0) & usable), np.flatnonzero(waiting).tolist()
        spans = [span for row in rows for span in excerpts.near(row, segment.spans[-1], 64)]
        longer = replace(segment, spans=spans + segment.spans)
        heard = torch.from_numpy(longer.read(self._clean)).to(tracks)
        active = self._presence[:, longer.blocks] > 0
        return shared_with(waiting, tracks, heard, active, self._rate), sounds

    def _denoised(
        self, tracks: Tensor, mixture: Tensor, is_open: np.ndarray, segment: Segment
    ) -> Tensor:
        if self._denoiser is None or not self._denoiser.limit_db:
            return tracks
        rows = np.flatnonzero(is_open.any(1))
        if (mics := self._own_mics(segment)) is None:
            sources, heard = tracks[rows], mixture[int(self._reference(segment))]
        else:
            sources, heard = tracks[rows].unsqueeze(1), mixture[mics[rows]]
        if self._pipeline._reverb == "remove":
            heard = sources.sum(-2)  # From the microphone, the talkers would get their echo back.
        if len(rows):
            cleaned = self._denoiser(sources, heard, self._rate).view(len(rows), -1)
            tracks[rows] = gated(cleaned, is_open[rows])
        return tracks

    def _followed(
        self,
        tracks: Tensor,
        mixture: Tensor,
        is_open: np.ndarray,
        segment: Segment,
    ) -> Tensor:
        follower, gate = self._pipeline.follower, self._pipeline.gate
        rows = np.flatnonzero(is_open.any(1))
        if follower is None or self._mics is not None or len(rows) < 2:
            return tracks
        # The talkers' paths are for the channels that the diariser heard.
        reference, diarized = segment.mics[int(self._reference(segment))], self._who.diarized
        if reference not in diarized or not set(diarized) <= set(segment.mics):
            return tracks
        mixture = mixture[[*map(segment.mics.index, diarized)]]
        if self._pipeline._reverb == "remove":
            fixed, _ = self._layers(segment, mixture.shape[-1] / self._rate)
            echo, _ = fixed._echo(mixture, None, {}, FilterRecord())
            mixture = mixture if echo is None else mixture - echo
        found, first = self._who.found.part(rows, *segment.spans[-1]), segment.spans[-1][0]
        floor = 10 ** (-(self._denoiser.limit_db if self._denoiser else 0) / 20)
        how = diarized.index(reference), found, first, self._rate, floor
        if (better := follower(tracks[rows], mixture, *how)) is not None:
            own = found.presence > 0
            tracks[rows] = (
                gated(better, gate(better, own, self._rate, self._who.is_given)) if gate else better
            )
        return tracks
