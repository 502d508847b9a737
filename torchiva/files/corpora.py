"""Turns a corpus's lists into recordings, and finds each one's turns by its id."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..base.errors import InputError, shown
from ..io.ids import IdTable, turns_of
from ..io.rttm import distinct_names, read_rttm
from ..io.text import read_text_file
from .discovery import listed_files
from .entries import Entry, Utterances
from .grouping import AmbiguousNames, group_microphones
from .kaldi import read_segments, read_wav_scp
from .lhotse_lists import read_entries, read_supervisions
from .request import Recording, Settings, Span, Utterance, spelled_locally, stored, within

_LIST_NAME = re.compile(r".*\.(scp|jsonl?(\.gz)?)", re.I | re.S)
# Standard input has no name, so gzip's mark or the start of a JSON object must tell.
_LHOTSE_START = re.compile(rb'\x1f\x8b|(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"')


def is_corpus(source: Path, content: bytes = b"") -> bool:
    return bool(_LIST_NAME.fullmatch(source.name) or _LHOTSE_START.match(content))


def listed_recordings(
    lists: Mapping[Path, bytes], mono_files: bool, settings: Settings
) -> tuple[list[Recording], list[str]]:
    """Those of each ``wav.scp`` or lhotse manifest, and lines about turns that none has taken."""
    recordings: dict[tuple[str | None, tuple[Path, ...]], Recording] = {}
    notes = []
    for source, content in lists.items():
        if source.suffix.lower() == ".scp":
            entries, beside = read_wav_scp(content, source), source.with_name("segments")
        else:
            entries = read_entries(content, source)
            beside = source.parent / source.name.replace("recordings", "supervisions")
        if not settings.takes_listed_turns:
            for entry in entries:
                entry.utterances = []
        elif beside != source and beside.is_file():
            notes += _add_turns(entries, source, beside, settings.split_turns)
        for new in _recordings(entries, source, mono_files):
            # The parts of a corpus can share a recording, each with segments of its own.
            old = recordings.setdefault((new.id, new.paths), new)
            if (old.span, old.channels) != (new.span, new.channels):
                raise InputError(
                    f"{shown(source)} gives the id {new.id} to a second cut; rename one"
                )
            if old is not new:
                old.utterances.extend([x for x in new.utterances if x not in old.utterances])
    return [*recordings.values()], notes


def _add_turns(entries: list[Entry], source: Path, beside: Path, with_texts: bool) -> list[str]:
    table = IdTable(_read_turns(beside, with_texts), beside, {entry.id for entry in entries})
    left = dict(table.items)
    for entry in entries:
        if (key := table.key(entry.cut_from or entry.id)) is not None:
            entry.utterances = table.items[key]
            left.pop(key, None)
    if len(left) == len(table.items):
        raise InputError(f"{shown(beside)} names none of the recordings in {shown(source)}")
    if not left:
        return []
    return [
        f"passed over {sum(map(len, left.values()))} of the turns in {shown(beside)}, which are of "
        f"recordings that {shown(source)} lacks, such as {next(iter(left))}"
    ]


def _recordings(entries: list[Entry], source: Path, mono_files: bool) -> Iterator[Recording]:
    by_recording: dict[str | None, list[Utterance]] = defaultdict(list)
    spans = _spans_of(entries)
    for entry in entries:
        by_recording[entry.cut_from] += entry.utterances if entry.cut_from else []
    groups = _by_microphone(entries, source) if mono_files else [(x.id, [x]) for x in entries]
    for name, (spelled, own) in zip(distinct_names([x for x, _ in groups]), groups, strict=True):
        first = own[0]
        refusal = next((entry.refusal for entry in own if entry.refusal), None)
        if len(own) > 1 and any(entry.channels for entry in own):
            refusal = "`mono_files` joins whole files; make one cut with all its channels"
        if refusal:  # Having no file, it is reported by its place in the list.
            paths = [Path(os.path.abspath(f"{source}#{spelled_locally(first.id)}"))]
        else:
            sources = (spelled_locally(x) for entry in own for x in entry.sources)
            paths = [path for x in sources for path in listed_files(x, source.parent)]
        yield Recording(
            paths=tuple(paths),
            name=Path(spelled_locally(name)),
            refusal=refusal,
            channels=first.channels,
            utterances=within(_said_once(own), first.span, spans[first.cut_from, first.channels]),
            id=spelled,
            span=first.span,
            cut_from=first.cut_from if len(own) == 1 else None,
            around=by_recording[first.cut_from],
            listed_in=source,
        )


def _by_microphone(entries: list[Entry], source: Path) -> list[tuple[str, list[Entry]]]:
    """Ids, each with its entries. Cuts go together by their spans and their recordings' ids."""
    by_span, found = defaultdict(list), []
    for entry in entries:
        by_span[entry.span].append(entry)
    for span, alike in by_span.items():
        names = distinct_names([entry.cut_from or entry.id for entry in alike])
        by_name = {Path(f"{name}.wav"): entry for name, entry in zip(names, alike, strict=True)}
        try:
            groups = group_microphones([*by_name])
        except AmbiguousNames as error:
            raise InputError(f"{shown(source)}: {error}") from error
        for name, members in groups:
            own = [by_name[member] for member in members]
            # Where the name is the start of the id, its punctuation comes back.
            start = (own[0].cut_from or own[0].id)[: len(name)]
            name = start if distinct_names([start]) == [name] else name or "recording"
            found.append((own[0].id if span or len(own) == 1 else name, own))
    return found


def _said_once(microphones: list[Entry]) -> list[Utterance]:
    """Each microphone's entry may repeat a turn, under an id of its own."""
    found: list[Utterance] = []
    for entry in microphones:
        earlier = {_gist(one) for one in found}
        found += [one for one in entry.utterances if _gist(one) not in earlier]
    return found


def _gist(turn: Utterance) -> tuple[object, ...]:
    return turn.speaker, turn.start, turn.end, turn.fields.get("text")


class GivenTurns:
    """Those of the file that the user gave for all ``recordings``."""

    def __init__(self, path: Path, recordings: Sequence[Recording], with_texts: bool) -> None:
        ids = {name for one in recordings for name in (_id_of(one), one.cut_from) if name}
        self._table = IdTable(_read_turns(path, with_texts), path, ids)
        self._is_only_one, self._spans = len(recordings) == 1, _spans_of(recordings)

    def added_to(self, recording: Recording) -> Recording:
        """With its turns. Those under a cut's own id are timed from the cut's start."""
        own, first = _id_of(recording), recording.paths[0]
        if recording.cut_from not in (None, own) and (key := self._table.key(own)) is not None:
            return replace(recording, utterances=self._table.items[key])
        names = [recording.cut_from or own, stored(first.name), stored(first.stem)]
        if recording.id is None:
            names.insert(1, stored(recording.name.name))
        every = turns_of(self._table, names, self._is_only_one)
        others = self._spans[recording.cut_from, recording.channels]
        if not (own_turns := within(every, recording.span, others)):
            raise InputError("`turns` has none within its cut")
        return replace(recording, utterances=own_turns, around=every)


def _spans_of(cuts: Sequence[Entry | Recording]) -> dict[object, list[Span]]:
    """By their recording and their channels."""
    spans: dict[object, list[Span]] = defaultdict(list)
    for cut in cuts:
        spans[cut.cut_from, cut.channels] += [cut.span] if cut.span else []
    return spans


def _id_of(recording: Recording) -> str:
    return recording.id or stored(recording.name.as_posix())


def _read_turns(path: Path, with_texts: bool) -> Utterances:
    """Each recording's, from RTTM, Kaldi's ``segments``, or lhotse's supervisions or cuts."""
    content = read_text_file(path)
    if path.name == "segments":
        return read_segments(content, path, with_texts)
    if is_corpus(path, content):
        return read_supervisions(content, path)
    return {name: [Utterance(*turn, {}) for turn in own] for name, own in read_rttm(path).items()}
