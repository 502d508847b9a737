"""Separates a cut together with the turns around it, and takes the cut's part of the result.

A cut of one utterance is too short to learn a room from, and need not name who talks over it.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ..io.rttm import Turns, plain_names
from .request import Span, Utterance, within

if TYPE_CHECKING:
    from ..recording.preparation import Prepared
    from ..recording.result import Result

_SECONDS = 5.0  # On either side. Three times as much gains little.


@dataclass(frozen=True)
class Context:
    """The ``span`` of a recording that is read for its ``cut``, and the ``turns`` in that span."""

    cut: Span
    span: Span
    turns: Turns

    @staticmethod
    def around(
        cut: Span, own: list[Utterance], every: list[Utterance], seconds: float
    ) -> "Context":
        """``every`` turn is timed from the start of the recording, which lasts ``seconds``."""
        first, last = max(cut[0] - _SECONDS, 0), min(cut[1] + _SECONDS, seconds)
        near = [x for x in every if x.speaker and x.start < last and x.end > first]
        near += [x._replace(start=cut[0] + x.start, end=cut[0] + x.end) for x in own]
        first = min([cut[0], *(max(x.start, first) for x in near)])
        last = max([cut[1], *(min(x.end, last) for x in near)])
        # The cut's own speakers come first, and so keep their names.
        speakers = [*sorted({x.speaker for x in own}), *sorted({x.speaker for x in near})]
        plain = plain_names([*dict.fromkeys(speakers)])
        turns = {(plain[x.speaker], x.start, x.end) for x in within(near, (first, last))}
        return Context(cut, (first, last), sorted(turns))

    def cut_from(
        self, recording: "Prepared", result: "Result", own: Turns
    ) -> tuple["Prepared", "Result"]:
        """With only the speakers of the cut's ``own`` turns. The others join the rest."""
        from ..recording.talkers.turns import Turn  # Planning must not load torch.

        rate, speakers = result.sample_rate, sorted({turn[0] for turn in self.turns})
        first = round(self.cut[0] * rate) - round(self.span[0] * rate)
        last = min(first + round((self.cut[1] - self.cut[0]) * rate), result.tracks.n_samples)
        rows = sorted({speakers.index(turn[0]) for turn in own})
        whole, tracks = recording.whole.between(first, last), result.tracks.between(first, last)
        shift, names = first / rate, dict(zip(speakers, result.speakers, strict=True))
        findings = [
            replace(x, start=max(x.start - shift, 0), end=min(x.end - shift, whole.seconds))
            for x in result.findings
            if x.start < last / rate and x.end > shift
        ]
        time = recording.time_of_day
        time = time and replace(time, seconds=time.seconds + shift)
        recording, tracks = replace(recording, whole=whole, time_of_day=time), tracks.channels(rows)
        return recording, replace(
            result,
            tracks=tracks,
            speakers=[result.speakers[row] for row in rows],
            turns=sorted((Turn(names[x], a, b) for x, a, b in own), key=lambda turn: turn.start),
            findings=findings,
            rest=result.rest and recording.without(tracks),
            rest_before=None,
        )
