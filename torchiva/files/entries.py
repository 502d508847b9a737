"""What Kaldi's and lhotse's lists have in common. Both can name a command, and none is ever run."""

from dataclasses import dataclass, field

from .request import Span, Utterance

COMMAND = (
    "its audio is the output of a command, which is never run; list the audio files themselves"
)

Utterances = dict[str, list[Utterance]]


@dataclass
class Entry:
    """One line of a list. ``sources`` are as it spells them, and times are the recording's."""

    id: str
    sources: list[str]
    refusal: str | None = None
    channels: tuple[int, ...] | None = None
    span: Span | None = None
    cut_from: str | None = None
    utterances: list[Utterance] = field(default_factory=list)
