"""How the package words what went wrong. The command's ``--help`` loads this.

Messages name Python's arguments, in backticks. The command respells those as its flags.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_ARGUMENT = re.compile(r"(\w+)(?:=(\[.*?]|[^,]+))?")
_ARGUMENTS = re.compile(
    "`((?:align|backend|bits|blind|channels|denoiser|device|enroll|far_end|format|hop_length|"
    "latency|memory|method|mono_files|n_fft|n_iter|n_src|name_tracks|noise|noise_limit|offsets|"
    r"output|overwrite|plot|prior|rate|ref_mic|rest|reverb|split_turns|streams|turns)\b[^`]*)`"
)

# What a terminal would obey, and the marks that break or reorder a line.
CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class InputError(Exception):
    """Something a user gave us cannot be used. The message is one line: cause, then remedy."""


@contextmanager
def as_value_error() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ValueError(printable(str(error))) from error


def as_flags(text: str) -> str:
    """With ``--n-src 2 --overwrite`` for ```n_src=2, overwrite=True```, and so on."""

    def flag(name: str, value: str) -> str:
        if value.startswith("["):
            numbers = [*map(int, re.findall(r"\d+", value))]
            is_range = len(numbers) > 2 and numbers == [*range(numbers[0], numbers[-1] + 1)]
            value = f"{numbers[0]}-{numbers[-1]}" if is_range else ",".join(map(str, numbers))
        if value == "False":
            return f"--no-{name}"
        name = "-o" if name == "output" else f"--{name.replace('_', '-')}"
        return name if value in ("", "True") else f"{name} " + value.strip('"')

    return _ARGUMENTS.sub(lambda m: " ".join(flag(*a) for a in _ARGUMENT.findall(m[1])), text)


def printable(text: str) -> str:
    """With escapes for the control characters that a name may hold."""
    return CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or "out of memory"


def unexpected(error: Exception) -> str:
    """For a fault of ours in one recording, which must not end the run."""
    return f"failed unexpectedly ({type(error).__name__}: {first_line(error)}); please report this"


def shown(path: Path) -> str:
    """A path as messages give it: relative to the working folder if it lies below."""
    here = Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)
