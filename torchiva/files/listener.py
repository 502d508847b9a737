"""How a run tells its caller what happens."""

from typing import Protocol

from .report import Outcome


class Listener(Protocol):
    """Hears how a run goes, from any of its threads."""

    def started(self, n_jobs: int, seconds: float) -> None: ...

    def advanced(self, seconds: float) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...
