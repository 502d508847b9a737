"""How the package words what went wrong. The command's ``--help`` loads this."""

from pathlib import Path


class InputError(Exception):
    """Something a user gave us cannot be used. The message is one line: cause, then remedy."""


def shown(path: Path) -> str:
    """A path as messages give it: relative to the working folder if it lies below."""
    here = Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)
