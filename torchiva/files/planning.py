"""Decide for each recording whether it is done, cannot be done, or is a job."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .naming import Folders
from .reading import Layout, read_layout
from .receipt import PLOT, RECEIPT, Receipt, is_result
from .recording import InputError, Recording, shown
from .report import Outcome
from .settings import Options, Settings


@dataclass(frozen=True)
class Job:
    """``stale`` files in ``folder`` make way for the new results; all others there are kept."""

    recording: Recording
    layout: Layout
    folder: Path
    stale: tuple[str, ...] = ()


class Planner:
    """``recordings`` are those of all ranks: none may take another's folder or replace an input."""

    def __init__(
        self, recordings: Sequence[Recording], output: Path, settings: Settings, options: Options
    ) -> None:
        self._recordings = recordings
        self._folders = Folders(output, recordings)
        self._settings = settings
        self._settings_json = settings.as_json()
        self._options = options

    def plan(self, recording: Recording) -> Job | Outcome:
        try:
            return self._plan(recording)
        except InputError as error:
            return Outcome(recording, error=str(error))
        except OSError as error:
            return Outcome(recording, error=f"cannot be read: {error.strerror}")

    def _plan(self, recording: Recording) -> Job | Outcome:
        folder, receipt = self._folders.choose(recording)
        present = sorted(filter(is_result, os.listdir(folder))) if folder.is_dir() else []
        conflict = self._conflict(recording, folder, receipt, present) if present else None
        if receipt is not None and conflict is None:
            wanted = receipt.sources + [PLOT] * self._options.plot
            if set(wanted) <= set(present):
                return Outcome(recording, folder, receipt, was_done=True)

        layout = read_layout(recording, self._settings)
        if conflict is None:
            return Job(recording, layout, folder)
        for name in present:
            if {str(folder / name), os.path.realpath(folder / name)} & self._input_paths:
                refusal = f"its results would replace the input {shown(folder / name)}"
                return Outcome(recording, error=f"{refusal}; choose another -o", was_refused=True)
        if not self._options.overwrite:
            refusal = f"{shown(folder)} holds {conflict}; add --overwrite or choose another -o"
            return Outcome(recording, error=refusal, was_refused=True)
        return Job(recording, layout, folder, tuple(present))

    def _conflict(
        self, recording: Recording, folder: Path, receipt: Receipt | None, present: list[str]
    ) -> str | None:
        """Why the files ``present`` are not the results that this run would make."""
        if receipt is None:
            return f"a {present[0]} of unknown origin"
        if not receipt.is_for(recording):
            if receipt.inputs[0] == recording.inputs[0]:
                return "the results of an earlier version"
            return f"the results of {shown(Path(receipt.inputs[0]))}"
        changed = [
            f"--{key.replace('_', '-')}"
            for key, value in self._settings_json.items()
            if receipt.settings.get(key) != value
        ]
        if changed:
            return f"results made with another {' and '.join(changed)}"
        if self._options.overwrite:
            finished = (folder / RECEIPT).stat().st_mtime_ns
            if any((folder / name).stat().st_mtime_ns > finished for name in present):
                return "results that were edited"
        return None

    @functools.cached_property
    def _input_paths(self) -> set[str]:
        paths = [path for recording in self._recordings for path in recording.paths]
        return {*map(str, paths), *map(os.path.realpath, paths)}
