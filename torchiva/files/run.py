"""Run one process's share of a job: plan it, do what is left and keep the report."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol

from ..errors import InputError
from .discovery import find_recordings
from .manifest import Line, Outcome, Report
from .plan import Job, Planner
from .request import DEFAULT_METHOD, Options, Recording, Settings
from .writing import SCRATCH, workspace

PathLike = str | os.PathLike[str]


def separate_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    n_src: int | str | None = None,
    turns: PathLike | None = None,
    ref_mic: int | str | None = None,
    channels: Sequence[int] | None = None,
    mono_files: bool = False,
    reverb: str | None = None,
    prior: PathLike | None = None,
    method: str = DEFAULT_METHOD,
    n_iter: int | None = None,
    n_fft: int | None = None,
    hop_length: int | None = None,
    plot: bool = False,
    overwrite: bool = False,
    device: Any = "cpu",
    backend: str = "auto",
    memory: int = 1024,
    rank: int = 0,
    world_size: int = 1,
) -> list[dict[str, Any]]:
    """``torchiva separate`` as a function: files and folders of any format and length, resumable.

    Each option is the command's flag of that name. What the command would print as a warning or
    an error is issued as a warning, and a recording that fails does not stop the others.

    Args:
        inputs: One file or folder, or several.
        output: The folder for the results.
        rank: With ``world_size``, takes only every so many recordings, as under ``torchrun``.

    Returns:
        Each recording's line of ``report.jsonl``, in the order of the inputs. Its ``"status"`` is
        ``"ok"`` or ``"error"``.

    Raises:
        ValueError: For options or inputs with which nothing could be done.

    Example:
        >>> (line,) = separate_files("torchiva-demo/meeting.wav", "talkers", n_src="auto")
        >>> line["outputs"][-1], line["turns"]
        ('meeting/source_3.wav', 'meeting/turns.rttm')
    """
    if isinstance(channels, str) or not isinstance(channels, Iterable | None):
        raise TypeError(f"channels must be a list of numbers, such as [0, 1], not {channels!r}")
    settings = Settings(
        method,
        _plain(n_iter),
        _plain(n_src),
        _plain(ref_mic),
        None if channels is None else tuple(map(_plain, channels)),
        _plain(n_fft),
        _plain(hop_length),
        None if prior is None else _path_of("prior", prior, "priors.save writes one"),
        reverb,
        None if turns is None else Path(_path_of("turns", turns, "separate_talkers takes a list")),
    )
    options = Options(backend, str(device), _plain(memory), overwrite, plot)
    if not 0 <= rank < world_size:
        raise ValueError(f"rank={rank} is not a rank of world_size={world_size}")
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    folder, listener = Path(os.path.realpath(output)), _Collector()
    try:
        settings.check()
        options.check()
        recordings, passed_over = recordings_in(paths, folder, mono_files)
        lines = run(recordings, folder, settings, options, listener, rank, world_size)
    except InputError as error:
        raise ValueError(str(error)) from error
    for message in filter(None, [passed_over, *listener.messages]):
        warnings.warn(message, stacklevel=2)
    return lines


def _plain(value: Any) -> Any:
    """NumPy's integers cannot go into a manifest."""
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) else value


def _path_of(name: str, value: object, remedy: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, not a {type(value).__name__}; {remedy}")
    return os.fspath(value)


def recordings_in(
    paths: Sequence[Path], output: Path, mono_files: bool
) -> tuple[list[Recording], str]:
    """The recordings, and a line about the files that were passed over, if any were."""
    others: Counter[str] = Counter()
    recordings = find_recordings(paths, output, mono_files, others)
    if not recordings:
        where = ", ".join(map(str, paths)) or "the list"
        raise InputError(f"no audio files in {where}; name files with other extensions directly")
    kinds = ", ".join(
        f"{count} {suffix or 'without one'}" for suffix, count in others.most_common(5)
    )
    files = f"{others.total()} file{'s' * (others.total() > 1)}"
    line = f"passed over {files} by extension ({kinds}); name any that hold audio directly"
    return recordings, line if others else ""


class Listener(Protocol):
    """Receives a run's progress, from any of its threads."""

    def starting(self) -> None:
        """There is work to do, and torch is about to be imported."""

    def started(self, n_jobs: int, seconds: float) -> None: ...

    def advanced(self, seconds: float) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


class _Collector:
    """Keeps what users must hear of, because a warning belongs in the caller's thread."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def starting(self) -> None: ...

    def started(self, n_jobs: int, seconds: float) -> None: ...

    def advanced(self, seconds: float) -> None: ...

    def finished(self, outcome: Outcome) -> None:
        lines = [outcome.error] if outcome.manifest is None else outcome.manifest.warnings
        self.messages += [f"{outcome.recording}: {line}" for line in lines]


def run(
    recordings: Sequence[Recording],
    output: Path,
    settings: Settings,
    options: Options,
    listener: Listener,
    rank: int = 0,
    world_size: int = 1,
) -> list[Line]:
    """Separate every ``world_size``-th recording from number ``rank`` on, unless it is done.

    Shares are cut from all recordings, done or not, so ranks agree whenever each of them starts.
    """
    planner, share = Planner(recordings, output, settings, options), recordings[rank::world_size]
    lines: dict[Recording, Line] = {}
    scratch = output / SCRATCH
    scratch.mkdir(parents=True, exist_ok=True)
    with workspace(scratch) as drafts:
        report = Report(output, scratch, drafts)

        def finish(outcome: Outcome) -> None:
            listener.finished(outcome)
            report.add([outcome])
            lines[outcome.recording] = report.line(outcome)

        try:
            jobs = []
            for plan in map(planner.plan, share):
                if isinstance(plan, Job):
                    jobs.append(plan)
                else:
                    finish(plan)
            if jobs:
                listener.starting()
                from .execute import do_jobs

                do_jobs(
                    jobs, drafts, settings, options, listener.started, listener.advanced, finish
                )
        finally:
            with suppress(OSError):  # An untidy report is still a true one.
                report.tidy()
    return [lines[recording] for recording in share]
