"""Decide for each recording whether it is done, cannot be done, or is a job."""

import functools
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..audio.cache import DecodedCache
from ..audio.reading import AudioLayout, read_layout
from ..choices import OWN, noise_in_effect
from ..errors import InputError, shown, unexpected
from ..limits import MOST_CHANNELS
from ..talkers.rttm import Turns, distinct_names, plain_names, turns_of
from .corpora import read_turns
from .folders import Folders
from .manifest import CUTS, MANIFEST, PLOT, TURNS, Manifest, Outcome, results_in
from .request import DEFAULT_METHOD, OCCASIONAL, Options, Recording, Settings, Utterance

_MOST_NAMESAKES = 8


@dataclass(frozen=True)
class Job:
    """``stale`` files in ``folder`` make way for the new results; all others there are kept.

    ``reverb`` is the run's, or None to complete the results of a release that had no such option.
    ``ref_mic`` and ``noise`` are the user's, or those of the results to complete. ``turns`` have
    plain names, and are the user's ``utterances``. ``label`` is ``folder`` below the output folder.
    ``earlier`` is the manifest that was in ``folder`` when the job was planned.
    """

    recording: Recording
    layout: AudioLayout
    folder: Path
    reverb: str | None
    stale: tuple[str, ...] = ()
    ref_mic: int | str | None = None
    turns: Turns | None = None
    rest: bool = False
    earlier: Manifest | None = None
    noise: str | None = None
    records_noise: bool = True
    """False to complete the results of a release without ``noise``, which stay as it wrote them."""
    utterances: Sequence[Utterance] = ()
    label: str = ""

    def settings_json(self, run: dict[str, Any], is_own: bool, noise: str) -> dict[str, Any]:
        own = {"ref_mic": OWN} if is_own else {}
        turns = {} if self.turns is None else {"turns": _checksum(self.turns)}
        settings = _with_listed(run, self.recording) | {"reverb": self.reverb, "noise": noise}
        settings |= own | turns
        return {key: x for key, x in settings.items() if key != "noise" or self.records_noise}


def _with_listed(settings: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """With the channels that a corpus's list chooses, unless the user chooses others."""
    listed = None if recording.channels is None else [*recording.channels]
    return settings | {"channels": settings["channels"] or listed}


def _checksum(turns: Turns | None) -> str | None:
    """Of one recording's turns, so that a change to another's leaves its results standing."""
    return None if turns is None else f"crc32:{zlib.crc32(ascii(sorted(turns)).encode()):08x}"


class Planner:
    """``recordings`` are those of all ranks: none may take another's folder or replace an input."""

    def __init__(
        self, recordings: Sequence[Recording], output: Path, settings: Settings, options: Options
    ) -> None:
        self._recordings, self._output = recordings, output
        self._folders = Folders(output, recordings)
        self._settings = settings
        self._settings_json = settings.as_json()
        self._options = options
        self._turns = None if settings.turns is None else read_turns(settings.turns)

    def plan(self, recording: Recording, cache: DecodedCache | None = None) -> Job | Outcome:
        try:
            return self._plan(recording, cache)
        except InputError as error:
            return Outcome(recording, error=str(error))
        except OSError as error:
            return Outcome(recording, error=f"cannot be read: {error.strerror}")
        except Exception as error:
            return Outcome(recording, error=unexpected(error))

    def _plan(self, recording: Recording, cache: DecodedCache | None) -> Job | Outcome:
        if recording.refusal is not None:
            raise InputError(recording.refusal)
        folder, manifest = self._folders.choose(recording)
        settings, suffix = self._settings, self._settings.format
        utterances = self._utterances(recording)
        plain = plain_names(sorted({one.speaker for one in utterances or []}))
        turns = [(plain[one.speaker], one.start, one.end) for one in utterances or []] or None
        names = [f"{speaker}.{suffix}" for speaker in [*settings.samples, *plain.values()]]
        rest_file = [f"rest.{suffix}"] * self._options.rest
        if {*rest_file} & {*map(str.casefold, names)}:
            given = "`turns`" if turns else "`enroll`"
            raise InputError(f"`rest` would replace the track of a speaker of that name in {given}")
        # Channels that are left out can leave fewer than `n_src`, and then the tracks follow turns.
        names += [TURNS] * (turns is not None or settings.finds_turns(2)) + rest_file
        names += [CUTS] * settings.split_turns
        names += [f"source_{k + 1}.{suffix}" for k in range(MOST_CHANNELS * (suffix != "wav"))]

        def survey() -> tuple[list[str], str | None]:
            if not (found := results_in(folder, names)):
                return [], None
            return found, self._conflict(recording, folder, manifest, found, turns)

        present, conflict = survey()
        if manifest is not None and conflict is None:
            wanted = manifest.files + [PLOT] * self._options.plot + rest_file
            if set(wanted) <= set(present):
                return Outcome(recording, folder, manifest, was_done=True)

        channels = settings.channels or recording.channels
        layout = read_layout(recording.paths, channels, settings.ref_mic, settings.streams, cache)
        if settings.name_tracks:  # Several talkers can share a microphone, and so its name.
            stems = {*layout.names, *(name for one in layout.streams for name in one.names)}
            names += [f"{x}.{suffix}" for x in distinct_names(sorted(stems) * _MOST_NAMESAKES)]
            present, conflict = survey()
        reverb, ref_mic = settings.reverb_in_effect, settings.ref_mic
        rest, noise = self._options.rest, settings.noise
        job = Job(recording, layout, folder, reverb, (), ref_mic, turns, rest, manifest, noise)
        label = folder.relative_to(self._output).as_posix()
        job = replace(job, utterances=utterances or (), label=label)
        if conflict is None:
            if manifest is not None and present:
                earlier, rest = manifest.settings, job.rest or manifest.rest
                is_moved = any(one["kind"] == "reference" for one in manifest.findings)
                ref_mic = None if is_moved else earlier["ref_mic"]
                job = replace(
                    job, noise=earlier.get("noise", "keep"), records_noise="noise" in earlier
                )
                return replace(job, reverb=earlier.get("reverb"), ref_mic=ref_mic, rest=rest)
            return job
        for name in present:
            if {str(folder / name), os.path.realpath(folder / name)} & self._input_paths:
                refusal = f"its results would replace the input {shown(folder / name)}"
                return Outcome(
                    recording, error=f"{refusal}; choose another `output`", was_refused=True
                )
        if not self._options.overwrite:
            refusal = (
                f"{shown(folder)} holds {conflict}; add `overwrite=True` or choose another `output`"
            )
            return Outcome(recording, error=refusal, was_refused=True)
        return replace(job, stale=tuple(present))

    def _utterances(self, recording: Recording) -> list[Utterance] | None:
        found = recording.utterances or None
        if self._turns is not None:
            is_alone = len(self._recordings) == 1
            found = turns_of(recording.name, recording.paths[0], self._turns, is_alone)
        if found and not all(one.speaker for one in found):
            raise InputError('one of its turns has no speaker; give `n_src="auto"` to find them')
        return found

    def _conflict(
        self,
        recording: Recording,
        folder: Path,
        manifest: Manifest | None,
        present: list[str],
        turns: Turns | None,
    ) -> str | None:
        """Why the files ``present`` are not the results that this run would make."""
        if manifest is None:
            return f"a {present[0]} of unknown origin"
        if not manifest.is_for(recording):
            if manifest.inputs[0] == recording.inputs[0]:
                return "the results of an earlier version"
            return f"the results of {shown(Path(manifest.inputs[0]))}"
        earlier, wanted = manifest.settings, dict.fromkeys(["enroll", *OCCASIONAL])
        wanted |= _with_listed(self._settings_json, recording)
        wanted["turns"] = _checksum(turns)
        if self._settings.ref_mic is None and earlier.get("ref_mic") == OWN:
            wanted["ref_mic"] = OWN  # The command may have chosen that itself.
        # What a release without `noise` began is finished as it would have, unless asked otherwise.
        follows_turns = manifest.speakers is not None and "noise" in earlier
        wanted["noise"] = noise_in_effect(
            self._settings.noise, follows_turns, self._settings.has_denoiser
        )
        earlier = {"noise": "keep"} | earlier
        is_whole = set(manifest.sources) <= set(present)
        if manifest.version < 2 and not is_whole and manifest.n_samples > 30 * manifest.sample_rate:
            return "some results of an earlier release, which cut long recordings differently"
        if earlier.get("reverb") is None:
            # A release that ignored the echo began these. Its command is still finished.
            if self._settings.reverb in (None, "ignore"):
                wanted = wanted | {"reverb": None}
            refines = self._settings.prior and self._settings.method != DEFAULT_METHOD
            if refines and not is_whole:
                return "some results from before `prior` refined a `method`"
        if self._options.rest and manifest.rest_file in present and not manifest.rest:
            return f"a {manifest.rest_file} of unknown origin"
        if self._options.rest and manifest.version < 3:
            return "results of an earlier release, which had no `rest`"
        changed = [f"`{key}`" for key, value in wanted.items() if earlier.get(key) != value]
        if changed:
            return f"results made with another {' and '.join(changed)}"
        if self._options.overwrite:
            finished = (folder / MANIFEST).stat().st_mtime_ns
            if any((folder / name).stat().st_mtime_ns > finished for name in present):
                return "results that were edited"
        return None

    @functools.cached_property
    def _input_paths(self) -> set[str]:
        paths = [path for recording in self._recordings for path in recording.paths]
        paths += [self._settings.turns.absolute()] if self._settings.turns else []
        paths += [Path(path).absolute() for _, path in self._settings.enroll]
        return {*map(str, paths), *map(os.path.realpath, paths)}
