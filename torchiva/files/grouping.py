"""Tells from their names which files are the microphones of one recording."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

_SEPARATORS = " _.-"
# Capitals, a word in any case, or a number, so that camelCase falls apart too.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")

# Each list is in the order of the channels.
_SIDES = ["l", "left", "r", "right", "c", "center", "centre", "lr", "ms", "xy"]
_ROLES = [
    *("host", "interviewer", "moderator", "presenter", "agent", "operator", "doctor", "teacher"),
    *("local", "cohost", "guest", "interviewee", "caller", "callee", "customer", "client"),
    *("patient", "student", "remote", "lav", "lapel", "boom"),
]
# Words before a microphone's number, and before a recording's.
_MIC_LABEL = re.compile("ch|chan|channel|mic|microphone|tr|trk|track|iso|input|spk|speaker")
_TAKE_LABEL = re.compile(
    "take|tk|ep|episode|part|pt|day|week|session|sess|scene|rec|recording|meeting|interview|"
    "call|show|chapter|clip"
)
# Tascam's recorders end a name with its tracks, as in TASCAM_0001S12.
_TASCAM_TRACKS = re.compile(r"(?<=\d{4})S(\d\d?)$")

Rank = tuple[tuple[int, int], ...]
Group = tuple[str, list[Path]]
# From a file's stem to its recording's name and its place among the microphones, if a rule fits.
Rule = Callable[[str], tuple[str, Rank] | None]


class AmbiguousNames(Exception):
    """The message says why, and what to do."""


def group_microphones(files: Sequence[Path]) -> list[Group]:
    """Named groups of files, each in the order of its channels. Only a folder's files go together.

    If no rule puts any two together, all are one recording, unless their names hint at several.
    """
    groups: list[Group] = []
    rest = list(files)
    for rule in (_by_microphone_word, _by_recording_number, _by_last_number):
        if rule is _by_last_number:
            _require_no_grid(rest, numbers_last=False)
        found = _apply(rule, rest)
        # Files that a rule leaves alone may be the partners of those that it does group.
        if rule is _by_microphone_word:
            if _splits_a_recording(found, rest):
                continue
            found = _with_partners(found, rest)
        groups += found
        taken = {file for _, members in found for file in members}
        rest = [file for file in rest if file not in taken]
    if groups or len(rest) < 2:
        return [*groups, *((file.stem, [file]) for file in rest)]
    _require_no_grid(rest, numbers_last=True)
    numbers = [_by_recording_number(file.stem) for file in rest]
    if all(numbers) and len({number[0] for number in numbers if number}) > 1:
        return [(file.stem, [file]) for file in rest]
    return [(_shared_words(rest) or rest[0].parent.name, rest)]


def _apply(rule: Rule, files: Sequence[Path]) -> list[Group]:
    found: dict[tuple[Path, str], list[tuple[Rank, Path, str]]] = defaultdict(list)
    for file in files:
        if (parsed := rule(file.stem)) is not None:
            name, rank = parsed
            found[file.parent, name.casefold()].append((rank, file, name))
    groups = []
    for (folder, _), members in found.items():
        # The same names in two formats are two copies of a recording.
        are_copies = len({file.stem for _, file, _ in members}) < len(members)
        copies = defaultdict(list)
        for _, file, name in sorted(members):
            copies[file.suffix.lower() if are_copies else ""].append((file, name))
        for _, chosen in sorted(copies.items()):
            if len(chosen) > 1:
                _, name = chosen[0]
                groups.append((name or folder.name, [file for file, _ in chosen]))
    return groups


def _splits_a_recording(groups: list[Group], files: Sequence[Path]) -> bool:
    """As with ``ep1_host``, ``ep1_guest`` and ``ep1_anna``."""
    grouped = {file for _, members in groups for file in members}
    named = {(members[0].parent, name.casefold()) for name, members in groups}
    parsed = ((file, _by_recording_number(file.stem)) for file in files if file not in grouped)
    return any(one and (file.parent, one[0].casefold()) in named and one[1] for file, one in parsed)


def _with_partners(groups: list[Group], files: Sequence[Path]) -> list[Group]:
    """As ``zoom`` goes with ``host`` and ``guest``, and ``show_zoom`` with ``show_host``."""
    grouped = {file for _, members in groups for file in members}
    # Two copies of a recording, in two formats, have no place for a third file.
    keys = [(members[0].parent, _name_by_word(members[0])) for _, members in groups]
    places = {key: members for key, (_, members) in zip(keys, groups, strict=True)}
    places = {key: places[key] for key, count in Counter(keys).items() if count == 1}
    for file in (file for file in files if file not in grouped):
        words = [*_WORD.finditer(file.stem)]
        # Its name is theirs and some words, but no number, which could count recordings.
        for place in range(len(words) - 1, -1, -1):
            if words[place][0].isdecimal():
                break
            name = file.stem[: words[place].start()].strip(_SEPARATORS + "(").casefold()
            if (file.parent, name) in places:
                places[file.parent, name].append(file)
                break
    return groups


def _name_by_word(file: Path) -> str:
    name, _ = _by_microphone_word(file.stem) or ("", ())
    return name.casefold()


def _by_microphone_word(stem: str) -> tuple[str, Rank] | None:
    """``talk_ch2``, ``take1_L``, ``ep1_guest2``, ``ZOOM0001_TrLR``."""
    if tracks := _TASCAM_TRACKS.search(stem):
        return stem[: tracks.start()], ((0, int(tracks[1])),)
    words, rank, spans = list(_WORD.finditer(stem)), [], []
    for word, following in itertools.zip_longest(words, words[1:]):
        text, after = word[0].lower(), following[0].lower() if following else ""
        if _MIC_LABEL.fullmatch(text) and (after.isdecimal() or after in _SIDES):
            rank += [(0, int(after))] if after.isdecimal() else []
            spans.append((word.start(), following.end()))
        elif text in _SIDES or text in _ROLES:
            # A number right after a role counts people; any other counts recordings.
            counts = after.isdecimal() and text in _ROLES and following.start() == word.end()
            if after.isdecimal() and following.start() == word.end() and not counts:
                continue
            rank.append((1 + [*_SIDES, *_ROLES].index(text), int(after) if counts else 0))
            spans.append((word.start(), (following if counts else word).end()))
    return (_without(stem, spans), tuple(rank)) if rank else None


def _by_recording_number(stem: str) -> tuple[str, Rank] | None:
    """``ep1_anna``, ``ben take 2``. The rest, if it has no number, is the microphone."""
    words = list(_WORD.finditer(stem))
    labelled = [
        (label.start(), number.end())
        for label, number in itertools.pairwise(words)
        if _TAKE_LABEL.fullmatch(label[0].lower()) and number[0].isdecimal()
    ]
    rest = _without(stem, labelled)
    if not labelled or re.search(r"\d", rest):
        return None
    name = "_".join(stem[start:end] for start, end in labelled)
    # Words before the number name the recording too, if others follow it.
    if labelled[-1][1] < len(stem):
        name = stem[: labelled[-1][1]]
    return name, tuple((0, ord(letter)) for letter in rest.casefold())


def _by_last_number(stem: str) -> tuple[str, Rank] | None:
    """``ES2002a.Array1-01``, ``2``."""
    words = list(_WORD.finditer(stem))
    numbers = [index for index, word in enumerate(words) if word[0].isdecimal()]
    if not numbers or (numbers[-1] and _TAKE_LABEL.fullmatch(words[numbers[-1] - 1][0].lower())):
        return None
    number = words[numbers[-1]]
    return _without(stem, [number.span()]), ((0, int(number[0])),)


def _require_no_grid(files: Sequence[Path], numbers_last: bool) -> None:
    """Refuses names like ``monday_anna``, ``monday_ben``, ``friday_anna``, ``friday_ben``."""
    rows = {file: tuple(word.casefold() for word in _WORD.findall(file.stem)) for file in files}
    rows = {f: row for f, row in rows.items() if row and (numbers_last or not row[-1].isdecimal())}
    # A file has a neighbour at a word if another's name differs from its own in that word alone.
    blanked = {
        file: [(file.parent, file.suffix, row[:k], row[k + 1 :]) for k in range(len(row))]
        for file, row in rows.items()
    }
    counts = Counter(key for keys in blanked.values() for key in keys)
    for file, keys in blanked.items():
        if sum(counts[key] > 1 for key in keys) > 1:
            raise AmbiguousNames(
                f"cannot tell which part of {file.name} names the recording and which the "
                "microphone; rename the files as in talk_ch1, talk_ch2, or give each "
                "recording a folder"
            )


def _without(stem: str, spans: list[tuple[int, int]]) -> str:
    kept, position = "", 0
    for start, end in spans:
        kept = (kept + stem[position:start]).rstrip(_SEPARATORS)
        position = max(end, position)
    return (kept + stem[position:]).replace("()", "").strip(_SEPARATORS + "(")


def _shared_words(files: Sequence[Path]) -> str:
    """``talk`` for ``talk_rear.wav`` and ``talk_right.wav``."""
    columns = zip(*(re.split(f"([{_SEPARATORS}])", file.stem) for file in files), strict=False)
    shared = itertools.takewhile(lambda words: len(set(words)) == 1, columns)
    return "".join(words[0] for words in shared).strip(_SEPARATORS)
