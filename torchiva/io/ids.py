"""Finds what a corpus's table holds for an id, however the table spells it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Mapping
from itertools import islice
from pathlib import Path
from typing import Generic, TypeVar

from ..base.errors import CONTROL, InputError, shown

_Item = TypeVar("_Item")


class IdTable(Generic[_Item]):
    """The ``items`` of the file ``source``. A key among ``taken`` is that id's, and no other's."""

    def __init__(
        self, items: Mapping[str, _Item], source: Path, taken: Container[str] = ()
    ) -> None:
        self.items, self.source, self._taken = items, source, taken
        self._spellings: dict[str, list[str]] = defaultdict(list)
        for key in items:
            self._spellings[_folded(key)].append(key)

    def key(self, own: str, *others: str) -> str | None:
        """For the id ``own``, or else for the first of its ``others`` names that has one."""
        for name in (own, *others):
            spellings = self._spellings.get(_folded(name), [])
            keys = [key for key in spellings if key == own or key not in self._taken]
            if len(keys) > 1:
                raise InputError(
                    f"{shown(self.source)} has both {keys[0]} and {keys[1]}, which could each mean "
                    f"{name}; spell them alike, or rename one"
                )
            if keys:
                return keys[0]
        return None


def turns_of(table: IdTable[_Item], names: list[str], is_only_one: bool) -> _Item:
    """By a recording's ``names``. One recording and a file of one need not agree."""
    if is_only_one and len(table.items) == 1:
        return next(iter(table.items.values()))
    if (key := table.key(*names)) is not None:
        return table.items[key]
    listed = ", ".join(islice(table.items, 3)) + (", ..." if len(table.items) > 3 else "")
    raise InputError(f"`turns` has none for {names[0]}, only for {listed}")


def as_field(name: str) -> str:
    """As one word of a line."""
    return re.sub(r"\s", "_", CONTROL.sub("_", name))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", as_field(name)).casefold()
