"""Takes a prepared recording through diarisation and separation, a segment at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..base.choices import OWN, talker_range
from ..frontend.framing import block_samples
from ..io.scratch import Scratch
from ..iva.close_mics import nearest_microphones, own_microphones
from .clips import SECONDS_TO_MENTION, is_clip, separate_clips
from .diarizing import channel_sets, completed, only_in
from .findings import Finding
from .liveness import stretches
from .preparation import Prepared
from .prepare.tones import without_steady_part
from .result import Result, Tracks, account_for, named, named_after_inputs
from .segment_separation import Assignment, SegmentSeparator
from .segments import UNCUT, Excerpts, Segment, Segmenter, shared_out
from .spans import spans_in_seconds
from .stitching import Stitcher, continued
from .talkers.diarization import Diarizer
from .talkers.enrolment import read_samples
from .talkers.turns import Diarization, Turn, checked_turn, from_turns, turns_in, with_paths
from .threads import map_on_threads

if TYPE_CHECKING:
    from .pipeline import Pipeline


class Driver:
    """The one loop over a recording's segments.

    Up to ``batch_size`` are separated in one call, and ``n_threads`` such calls run side by side.
    """

    def __init__(
        self, pipeline: "Pipeline", recording: Prepared, batch_size: int = 1, n_threads: int = 1
    ) -> None:
        self._pipeline, self._recording = pipeline, recording
        self._batch_size, self._n_threads = batch_size, n_threads
        self._signal = self._clean = recording.signal
        if pipeline.tone_finder is not None:
            self._clean = without_steady_part(self._signal, pipeline.tone_finder)
        self._rate, self._follows = self._signal.sample_rate, recording.follows_turns
        self._count, self._is_own = talker_range(pipeline.n_src), recording.ref_mic == OWN
        self._samples = read_samples(pipeline.enroll, self._rate) if pipeline.enroll else {}

    def run(
        self,
        scratch: Scratch,
        sources: np.ndarray | None = None,
        advance: Callable[[float], None] = lambda seconds: None,
    ) -> Result:
        """A result that holds signals. ``sources`` are a clip's, if a batch has given them."""
        pipeline, recording = self._pipeline, self._recording
        result = account_for(pipeline, recording, self._tracks(sources), scratch, advance)
        if self._samples:
            result = named(result, self._samples, pipeline._embedders)
        return named_after_inputs(result, recording.layout) if pipeline.name_tracks else result

    def _tracks(self, sources: np.ndarray | None) -> Tracks:
        pipeline, recording = self._pipeline, self._recording
        if is_clip(pipeline, recording):
            sources = separate_clips(pipeline, [recording])[0] if sources is None else sources
            mics = nearest_microphones(sources, self._signal.read()) if self._is_own else None
            return Tracks(iter([sources]), len(sources), mics)
        sets = [*channel_sets(recording.alive, self._rate, self._is_own)]
        if not isinstance(pipeline.diarizer, Diarizer) and len(sets) > 1:
            sets = [([*range(self._signal.n_channels)], np.ones_like(sets[0][1]))]
        found, speakers, turns = self._diarize(sets)
        segmenter, stitcher = pipeline.segmenter or UNCUT, pipeline.stitcher or Stitcher(0, 0)
        who = Assignment(found, sets[0][0], turns is not None, found.presence)
        if not self._follows:
            n_src = self._count[0] if self._count else self._signal.n_channels
            starts = segmenter._chunk_starts(self._signal)
            who = replace(who, presence=shared_out(found, n_src, starts))
        if self._is_own and len(who.presence):
            who = self._at_own_microphones(who)

        active, fade = who.presence > 0, stitcher._fade_blocks(self._rate, self._follows)
        separator = SegmentSeparator(pipeline, recording, self._clean, who)
        results = self._separated(separator, self._segments(segmenter, who, fade))
        if not self._follows and who.mics is None:
            spare = np.flatnonzero(~active.any(1)).tolist()
            results = continued(results, spare, block_samples(self._rate))
        blocks = stitcher(results, self._signal, fade)
        if not self._follows:
            return Tracks(blocks, len(active), who.mics)
        if turns is None:
            turns = turns_in(active, speakers, self._signal)
        findings = [*found.findings, *self._findings(active)]
        return Tracks(blocks, len(active), who.mics, findings, speakers, turns)

    def _diarize(
        self, sets: list[tuple[list[int], np.ndarray]]
    ) -> tuple[Diarization, list[str], list[Turn] | None]:
        """The talkers, their names, and their turns if somebody else has found those."""
        turns, diarizer = self._recording.turns, self._pipeline.diarizer
        signal = only_in(self._clean, *sets[0])
        if turns is None and diarizer is None:
            if self._follows:
                raise ValueError("Without a diarizer, give the turns, or n_src up to the channels.")
            turns = []
        elif turns is None and diarizer is not None:
            count: Any = self._count if self._follows else None
            found = diarizer(signal, count[0] if count and count[0] == count[1] else count)
            if isinstance(diarizer, Diarizer):
                found = completed(found, diarizer, self._clean, sets, count)
            if isinstance(found, Diarization):
                return found, [f"source_{k + 1}" for k in range(len(found.presence))], None
            if not isinstance(found, Iterable):
                raise TypeError(
                    f"diarizer must give a list of (speaker, start, end), not {found!r}."
                )
            turns = [*map(checked_turn, found)]
        speakers = sorted({turn.speaker for turn in turns or []})
        given = from_turns(turns or [], speakers, self._signal)
        if self._follows and self._pipeline.follower and not self._is_own and len(speakers) > 1:
            given = with_paths(given, Diarizer(len(speakers))(signal))
        return given, speakers, turns

    def _at_own_microphones(self, who: Assignment) -> Assignment:
        """Unless the user's turns name the tracks, their order is that of the microphones."""
        shares = Excerpts(who.presence > 0).energy_shares(self._clean)
        mics = own_microphones(torch.from_numpy(shares)).numpy()
        keeps_order = who.is_given and self._follows
        order = np.arange(len(mics)) if keeps_order else mics.argsort(kind="stable")
        return replace(who, presence=who.presence[order], mics=mics[order], shares=shares[order])

    def _segments(self, segmenter: Segmenter, who: Assignment, fade: int) -> Iterator[Segment]:
        active = who.presence > 0
        for stretch in stretches(self._recording.alive):
            rows = np.arange(len(active))
            if who.mics is not None and not self._follows:
                rows = rows[np.isin(who.mics, stretch.mics)]
            if not self._follows:  # Those who talk most get the outputs that there are.
                talk = active[rows, stretch.start : stretch.stop].sum(1)
                rows = np.sort(rows[np.argsort(-talk, kind="stable")[: len(stretch.mics)]])
            for segment in segmenter(active[rows], self._signal, self._follows, fade, stretch):
                yield replace(segment, rows=rows[segment.rows].tolist())

    def _findings(self, active: np.ndarray) -> list[Finding]:
        found = []
        if not len(active):
            cause = "the recording holds silence, noise or too little speech"
            return [Finding("count", f"no talker was found: {cause}")]
        talking, working = active.sum(0, dtype=np.uint16), self._recording.alive.sum(0)
        for n_mics in np.unique(working[working > 1]).tolist():
            spans = spans_in_seconds((talking > n_mics) & (working == n_mics), self._signal)
            if sum(end - start for start, end in spans) >= SECONDS_TO_MENTION:
                message = f"more than {n_mics} talk at once, and some stay mixed with others"
                found += [Finding("crowded", message, "", None, *span) for span in spans]
        if self._count and len(active) < self._count[0]:
            message = f"only {len(active)} of the {self._count[0]} talkers could be told apart"
            found.append(Finding("count", message))
        return found

    def _separated(
        self, separator: SegmentSeparator, segments: Iterator[Segment]
    ) -> Iterator[tuple[Segment, np.ndarray]]:
        def batches() -> Iterator[list[Segment]]:
            for _, alike in groupby(segments, separator.kind):
                while batch := list(islice(alike, self._batch_size)):
                    yield batch

        def separate(batch: list[Segment]) -> list[tuple[Segment, np.ndarray]]:
            try:
                return [*zip(batch, separator(batch), strict=True)]
            except (torch.OutOfMemoryError, MemoryError):
                if len(batch) == 1:
                    raise
            return [(segment, separator([segment])[0]) for segment in batch]

        return chain.from_iterable(map_on_threads(separate, batches(), self._n_threads))
