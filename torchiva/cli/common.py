"""What the long-running commands share."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError, as_flags, printable, shown

POSITIVE = click.IntRange(min=1)
LOG_SECONDS = 30  # Between lines of progress, where there is no terminal for a bar.
_INTERRUPTED = 130


class GroupedCommand(click.Command):
    """Its help lists the flags under ``headings``, each with its own, in the order given."""

    def __init__(self, *args: Any, headings: Mapping[str, str], **options: Any) -> None:
        super().__init__(*args, **options)
        self._headings = headings

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        left = {
            max(option.opts, key=len): record
            for option in self.get_params(ctx)
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx))
        }
        width = max(len(term) for term, _ in left.values())  # One column for all headings.
        sections = {
            heading: [left.pop(flag) for flag in flags.split()]
            for heading, flags in self._headings.items()
        }
        for heading, records in (sections | {"Other options": [*left.values()]}).items():
            with formatter.section(heading):
                formatter.write_dl([(term.ljust(width), text) for term, text in records])


def number_or_word(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    """What takes the value refuses other words."""
    return int(text) if text and text.strip().isdecimal() else text and text.lower()


@contextmanager
def usage_errors() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise click.UsageError(printable(as_flags(str(error)))) from error


def process_rank() -> tuple[int, int]:
    """This process's number and how many there are, as torchrun states them."""
    if "RANK" not in os.environ or "WORLD_SIZE" not in os.environ:
        return 0, 1
    rank, world_size = os.environ["RANK"], os.environ["WORLD_SIZE"]
    if not (rank.isdecimal() and world_size.isdecimal() and int(rank) < int(world_size)):
        raise click.ClickException(f"RANK={rank} is not a rank of WORLD_SIZE={world_size}")
    return int(rank), int(world_size)


@contextmanager
def one_line_errors(output: Path) -> Iterator[None]:
    """Also treats SIGTERM, which schedulers and torchrun send, like Ctrl-C."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main_thread else None
    try:
        yield
    except InputError as error:
        raise click.ClickException(printable(as_flags(str(error)))) from error
    except BrokenPipeError:
        raise
    except OSError as error:
        raise click.ClickException(
            f"cannot write to {printable(shown(output))}: {error.strerror}; "
            "once that is mended, the same command finishes what is left"
        ) from error
    except KeyboardInterrupt:
        click.echo("Interrupted; the same command finishes what is left.", err=True)
        sys.exit(_INTERRUPTED)
    finally:
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)
