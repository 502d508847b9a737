"""Decide for each recording whether it is done, cannot be done, or is a job."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..base.choices import OWN, noise_in_effect
from ..base.errors import InputError, shown, unexpected
from ..io.cache import DecodedCache
from ..io.reading import AudioLayout, read_layout
from ..io.rttm import Turns, distinct_names, plain_names
from ..migrations import open_settings
from .context import Context
from .corpora import GivenTurns
from .cuts import with_corrections
from .folders import Folders
from .manifest import CUTS, MANIFEST, MANIFEST_VERSION, PLOT, TURNS, Manifest
from .ownership import Ownership, Refusal, owned
from .report import Outcome, Report
from .request import OCCASIONAL, Options, Recording, Settings


@dataclass(frozen=True)
class Job:
    """It ``replaces`` the results in ``folder``, or else adds those that are missing.

    ``ref_mic`` is the user's, or that of the results to complete. ``turns`` have plain names, and
    are the recording's. ``label`` is ``folder`` below the output folder.
    ``earlier`` is the manifest that was in ``folder`` when the job was planned. With ``overwrite``
    it also replaces results that turn out not to go with its own.
    """

    recording: Recording
    layout: AudioLayout
    folder: Path
    replaces: bool = False
    ref_mic: int | str | None = None
    turns: Turns | None = None
    rest: bool = False
    earlier: Manifest | None = None
    label: str = ""
    overwrite: bool = False
    context: Context | None = None
    """If there is one, ``layout`` is its span."""

    @property
    def completed(self) -> Manifest | None:
        """That of the results to which this job adds."""
        return None if self.replaces else self.earlier

    def settings_json(self, run: dict[str, Any], is_own: bool, noise: str) -> dict[str, Any]:
        own = {"ref_mic": OWN} if is_own else {}
        turns = {} if self.turns is None else {"turns": _checksum(self.turns)}
        return _with_listed(run, self.recording) | {"noise": noise} | own | turns


def _with_listed(settings: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """With the span that a corpus's list chooses, and its channels unless the user has others."""
    listed = None if recording.channels is None else [*recording.channels]
    span = {} if recording.span is None else {"span": [*recording.span]}
    return settings | {"channels": settings["channels"] or listed} | span


def _checksum(turns: Turns | None) -> str | None:
    """Of one recording's turns, so that a change to another's leaves its results standing."""
    return None if turns is None else f"crc32:{zlib.crc32(ascii(sorted(turns)).encode()):08x}"


class Planner:
    """``recordings`` are those of all ranks: none may take another's folder or replace an input."""

    def __init__(
        self, recordings: Sequence[Recording], output: Path, settings: Settings, options: Options
    ) -> None:
        self._output, self._folders = output, Folders(output, recordings)
        self._settings, self._settings_json, self._options = settings, settings.as_json(), options
        self._turns = settings.turns and GivenTurns(
            settings.turns, recordings, settings.split_turns
        )
        self._layouts: dict[tuple[Any, ...], AudioLayout] = {}
        inputs = [path for one in recordings for path in (*one.paths, one.listed_in)]
        inputs += [settings.turns, *(Path(path) for _, path in settings.enroll)]
        self.ownership = Ownership(filter(None, inputs))

    def plan(self, recording: Recording, report: Report, cache: DecodedCache) -> Job | Outcome:
        try:
            return self._plan(recording, report, cache)
        except InputError as error:
            return Outcome(recording, error=str(error), was_refused=isinstance(error, Refusal))
        except OSError as error:
            return Outcome(recording, error=f"cannot be read: {error.strerror}")
        except Exception as error:
            return Outcome(recording, error=unexpected(error))

    def _plan(self, recording: Recording, report: Report, cache: DecodedCache) -> Job | Outcome:
        if recording.refusal is not None:
            raise InputError(recording.refusal)
        settings, options = self._settings, self._options
        folder, manifest = self._folders.choose(recording)
        label = folder.relative_to(self._output).as_posix()
        recording = self._turns.added_to(recording) if self._turns else recording
        utterances, turns = recording.utterances, self._plain_turns(recording)
        present, conflict = owned(folder, manifest), None
        if manifest is not None and present:
            conflict = self._conflict(recording, folder, manifest, present, turns)
            if conflict is None and utterances and CUTS in present:
                with report.locked():
                    corrected = with_corrections(folder, manifest, utterances, label)
                manifest = corrected or manifest
                conflict = None if corrected else "cuts with other ids or texts than the given ones"
            wanted = replace(manifest, plot=options.plot, rest=manifest.rest or options.rest)
            if conflict is None and set(wanted.files) <= set(present):
                return Outcome(recording, folder, manifest, was_done=True)
            if conflict is None and manifest.version < MANIFEST_VERSION:
                conflict = "results of an earlier release, which today's files would not match"

        layout, context = self._layout(recording, cache)
        job = Job(
            recording,
            layout,
            folder,
            replaces=manifest is not None and (conflict is not None or not present),
            ref_mic=settings.ref_mic,
            turns=turns,
            rest=options.rest,
            earlier=manifest,
            label=label,
            overwrite=options.overwrite,
            context=context,
        )
        self.ownership.check(folder, manifest, self._foreseen(job), job.replaces)
        if conflict is not None and not options.overwrite:
            raise Refusal(
                f"{shown(folder)} holds {conflict}; add `overwrite=True` or choose another `output`"
            )
        return _as_begun(job, job.completed) if job.completed else job

    def _plain_turns(self, recording: Recording) -> Turns | None:
        given = recording.utterances
        if not all(one.speaker for one in given):
            raise InputError('one of its turns has no speaker; give `n_src="auto"` to find them')
        plain = plain_names(sorted({one.speaker for one in given}))
        turns = [(plain[one.speaker], one.start, one.end) for one in given]
        # Two of a corpus's segments can be one turn.
        return (turns if self._turns else [*dict.fromkeys(turns)]) or None

    def _layout(
        self, recording: Recording, cache: DecodedCache
    ) -> tuple[AudioLayout, Context | None]:
        """The cuts of a file share its headers, which can take a decoding to read."""
        settings = self._settings
        key = recording.paths, settings.channels or recording.channels
        if key[1] is not None and len(key[1]) == 1:
            raise InputError(
                "its cut has one channel, and separation needs two or more; make the cuts with all "
                "microphones, or choose them with `channels`"
            )
        if key not in self._layouts:
            self._layouts[key] = read_layout(*key, settings.ref_mic, settings.streams, cache)
        layout = self._layouts[key]
        if recording.span is None:
            return layout, None
        part = layout.cut_to(recording.span)
        if not (recording.utterances and recording.around):
            return part, None
        context = Context.around(
            recording.span, recording.utterances, recording.around, layout.seconds
        )
        return layout.cut_to(context.span), context

    def _foreseen(self, job: Job) -> list[str]:
        """The files whose names are known before the work, so that a refusal is quick."""
        settings = self._settings
        tracks = [*settings.samples, *(speaker for speaker, _, _ in job.turns or [])]
        if not tracks:
            tracks = distinct_names(job.layout.names) if settings.name_tracks else ["source_1"]
        names = [f"{track}.{settings.format}" for track in tracks + ["rest"] * job.rest]
        extras = {TURNS: not settings.blind, CUTS: settings.split_turns, PLOT: self._options.plot}
        return names + [name for name, is_written in extras.items() if is_written]

    def _conflict(
        self,
        recording: Recording,
        folder: Path,
        manifest: Manifest,
        present: list[str],
        turns: Turns | None,
    ) -> str | None:
        """Why the files ``present`` are not the results that this run would make."""
        if not manifest.may_have_id(recording.id):
            return f"the results of {manifest.id}"
        if not manifest.is_for(recording):
            if manifest.inputs == recording.inputs:
                return "the results of an earlier version"
            if manifest.inputs[0] == recording.inputs[0]:
                return "results for which it was taken together with other files"
            return f"the results of {shown(Path(manifest.inputs[0]))}"
        earlier, wanted = manifest.settings, dict.fromkeys(["enroll", "span", *OCCASIONAL])
        wanted |= _with_listed(self._settings_json, recording)
        wanted["turns"] = _checksum(turns)
        if self._settings.ref_mic is None and earlier.get("ref_mic") == OWN:
            wanted["ref_mic"] = OWN  # The command may have chosen that itself.
        settings, is_blind = self._settings, manifest.speakers is None
        wanted["noise"] = noise_in_effect(settings.noise, is_blind, settings.has_denoiser)
        for key, values in open_settings(manifest.version, earlier, is_blind).items():
            if getattr(settings, key) in values and not (key == "noise" and settings.has_denoiser):
                del wanted[key]
        changed = [f"`{key}`" for key, value in wanted.items() if earlier.get(key) != value]
        if changed:
            return f"results made with another {' and '.join(changed)}"
        if self._options.overwrite:
            finished = (folder / MANIFEST).stat().st_mtime_ns
            if any((folder / name).lstat().st_mtime_ns > finished for name in present):
                return "results that were edited"
        return None


def _as_begun(job: Job, manifest: Manifest) -> Job:
    """With the options that the results there were made with."""
    is_moved = any(one["kind"] == "reference" for one in manifest.findings)
    ref_mic = None if is_moved else manifest.settings["ref_mic"]
    return replace(job, ref_mic=ref_mic, rest=job.rest or manifest.rest)
