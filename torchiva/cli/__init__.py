"""The ``torchiva`` command. Subcommands import torch only once they have work for it."""

import atexit
import os
import sys
from contextlib import suppress
from typing import Any

import click

from .. import __version__
from .demo import demo
from .info import info
from .live import live
from .separate import separate
from .train import train


class _Program(click.Group):
    """Where it is the whole process, it skips the fifth of a second that unloading torch takes."""

    _status: object = None

    def __call__(self, args: Any = None, **options: Any) -> Any:
        if args is None and "torch" not in sys.modules:
            atexit.register(self._leave)  # Now, so that the handlers of all that loads run first.
        try:
            return self.main(args, **options)
        except SystemExit as end:
            self._status = end.code
            raise

    def _leave(self) -> None:
        if isinstance(self._status, int):
            with suppress(OSError, ValueError):  # The usual exit reports a stream that fails.
                for stream in filter(None, (sys.stdout, sys.stderr)):
                    stream.flush()
                os._exit(self._status)


@click.group(
    cls=_Program,
    commands=[separate, live, demo, info, train],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="torchiva")
def main() -> None:
    """Separate the talkers in recordings made with two or more microphones."""
