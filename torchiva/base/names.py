"""Gives a public class or function the path that users import it by."""

from collections.abc import Callable
from typing import TypeVar

_Thing = TypeVar("_Thing")


def public(module: str) -> Callable[[_Thing], _Thing]:
    """Pickles then name it as a member of ``module``, so the file that defines it may move."""

    def publish(thing: _Thing) -> _Thing:
        thing.__module__ = module
        return thing

    return publish
