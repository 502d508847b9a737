"""What a run's threads share, and who hears of their progress."""

from dataclasses import dataclass, field
from pathlib import Path

from ..io.cache import DecodedCache
from .ownership import Ownership
from .report import Outcome, Report
from .request import Options, Recording, Settings


class Listener:
    """Receives a run's progress, from any of its threads."""

    def starting(self) -> None:
        """There is work to do, and torch is about to be imported."""

    def started(self, n_jobs: int, seconds: float) -> None:
        """The options have been accepted."""

    def advanced(self, seconds: float) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


@dataclass
class Run:
    """One process's work on an output folder. ``drafts`` is a hidden folder of its own."""

    settings: Settings
    options: Options
    listener: Listener
    drafts: Path
    report: Report
    ownership: Ownership
    cache: DecodedCache | None = None
    outcomes: dict[Recording, Outcome] = field(default_factory=dict)

    def finish(self, outcome: Outcome) -> None:
        self.listener.finished(outcome)
        self.report.add([outcome])
        self.outcomes[outcome.recording] = outcome
