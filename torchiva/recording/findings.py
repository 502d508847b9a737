"""What the pipeline has to tell about a recording."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from ..base.errors import printable
from ..base.names import public

Kind = Literal[
    "file", "aligned", "unaligned", "partial", "outside", "own_microphones", "silent", "short",
    "dead", "dropout", "copy", "processed", "count", "crowded", "lost", "peak", "reference",
    "noise", "enrolment", "steady", "bass", "gated", "clipped", "jump", "echo", "chosen", "names",
    "blind", "gain",
]  # fmt: skip
_TIMED = ("dropout", "crowded", "lost", "jump")  # These are reported with their times.
_MOST_SPANS_SHOWN = 8


@public("torchiva")
@dataclass(frozen=True)
class Finding:
    """One thing that the pipeline noticed in a recording.

    Attributes:
        kind: One of the words that :ref:`the table of findings <findings>` explains.
        message: What was found.
        advice: What to do about it, if anything can be done.
        channel: Its number in the recording. None is the recording as a whole.
        start: The second of the tracks at which it begins.
        end: The second at which it ends.
        is_warning: False if it only notes what was corrected.
    """

    kind: Kind
    message: str
    advice: str = ""
    channel: int | None = None
    start: float = 0.0
    end: float = math.inf
    is_warning: bool = True


def summary(findings: Iterable[Finding], is_warning: bool = True) -> list[str]:
    """The warnings, or the notes, as lines. Findings with the same advice share one."""
    lines: dict[tuple[str, str], dict[str, list[Finding]]] = defaultdict(dict)
    for one in findings:
        if one.is_warning == is_warning:
            key = one.advice, "" if one.advice else one.message
            lines[key].setdefault(one.message, []).append(one)
    return [
        ", and ".join(map(_with_times, alike.values())) + f"; {advice}" * bool(advice)
        for (advice, _), alike in lines.items()
    ]


def _with_times(alike: list[Finding]) -> str:
    first, seconds = alike[0], sum(one.end - one.start for one in alike)
    if first.kind not in _TIMED:
        return first.message
    n = 1 if seconds > 0.5 else 3
    spans = [f"{one.start:.{n}f} to {one.end:.{n}f} s" for one in alike[:_MOST_SPANS_SHOWN]]
    times = ", ".join(spans + ["..."] * (len(alike) > len(spans)))
    return f"for {seconds:.{n}f} s in all, first at {first.start:.1f} s, {first.message} ({times})"


def warn(findings: Iterable[Finding]) -> None:
    """Issue the warnings to whoever called the function that calls this."""
    for line in summary(findings):
        warnings.warn(printable(f"{line[0].upper()}{line[1:]}."), stacklevel=3)
