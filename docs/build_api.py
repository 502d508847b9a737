"""Writes docs/api.md from the docstrings: python docs/build_api.py"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import torchiva

PAGE = Path(__file__).with_name("api.md")
HEAD = "# API reference\n\nBuilt from the docstrings by `python docs/build_api.py`."


def public_objects(module: ModuleType = torchiva) -> Iterator[tuple[str, Any]]:
    """Every name that an ``__all__`` offers, in full, with its object."""
    members = {name: getattr(module, name) for name in module.__all__}
    for name, member in members.items():
        if not inspect.ismodule(member):
            yield f"{module.__name__}.{name}", member
    for member in filter(inspect.ismodule, members.values()):
        yield from public_objects(member)


def public_members(cls: type) -> Iterator[tuple[str, Any]]:
    """The documented methods and properties of a class, without those of its public bases."""
    public = [member for _, member in public_objects() if member is not cls]
    seen = set()
    for base in cls.__mro__:
        if base in public or not base.__module__.startswith("torchiva"):
            return
        for name, member in vars(base).items():
            wanted = inspect.isfunction(member) or isinstance(member, property | cached_property)
            hidden = name.startswith("_") and name != "__call__"
            if wanted and member.__doc__ and not hidden and name not in seen:
                seen.add(name)
                yield name, member


def signature(function: Any) -> str:
    """The parameters and their defaults, without types."""
    if function in (torchiva.Solution, torchiva.priors.Prior):  # Users do not call these.
        return ""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "args", "kwargs")
    ]
    return str(inspect.Signature(parameters))


def markdown(docstring: str) -> str:
    """A Google-style docstring as Markdown."""
    text = re.sub(r":\w+:`([^`]+)`", r"`\1`", inspect.cleandoc(docstring)).replace("``", "`")
    blocks = []
    for block in re.split(r"\n\n(?=\S)", text):
        title, _, body = block.partition("\n")
        body = inspect.cleandoc("\n" + body)
        if title in ("Example:", "Examples:"):
            blocks.append(f"```pycon\n{body}\n```")
        elif title in ("Args:", "Attributes:"):
            blocks.append(f"{title}\n\n" + re.sub(r"(?m)^(\S[^:\n]*):", r"- `\1`:", body))
        else:
            blocks.append(block)
    return "\n\n".join(blocks)


def page() -> str:
    parts = [HEAD]
    for name, member in public_objects():
        parts += [f"## {name}", f"`{name}{signature(member)}`", markdown(member.__doc__)]
        for attribute, part in public_members(member) if inspect.isclass(member) else ():
            call = signature(part) if inspect.isfunction(part) else ""
            parts += [f"### `{attribute}{call}`", markdown(part.__doc__)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
