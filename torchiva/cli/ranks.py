"""What the ranks that torchrun starts have to do together."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from ..base.atomic import write_atomically
from ..base.errors import InputError

_POLL_SECONDS = 0.2
_STORE_TIMEOUT = timedelta(seconds=30)


@contextmanager
def failing_last(rank: int, world_size: int) -> Iterator[None]:
    """Holds a failure back until all ranks are through, because torchrun then kills them."""
    try:
        yield
    except Exception:
        _sign_off(rank, world_size, waits=True)
        raise
    _sign_off(rank, world_size, waits=False)


def _sign_off(rank: int, world_size: int, waits: bool) -> None:
    """In torchrun's own store, which the ranks of all machines reach."""
    if not _under_torchrun(world_size) or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return
    from torch.distributed import DistError, TCPStore

    address = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    prefix = f"torchiva/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}"
    with suppress(DistError):  # The store ends with its machine's share of the job.
        store = TCPStore(*address, timeout=_STORE_TIMEOUT)
        n_runs = store.add(f"{prefix}/{rank}", 1)  # A rank's script may run the command again.
        for other in range(world_size) if waits else ():
            while store.add(f"{prefix}/{other}", 0) < n_runs:
                time.sleep(_POLL_SECONDS)


def _under_torchrun(world_size: int) -> bool:
    return world_size > 1 and "TORCHELASTIC_RUN_ID" in os.environ


def read_on_every_rank(file: BinaryIO, world_size: int) -> bytes:
    """Torchrun's ranks share one standard input, so the first to read it keeps it for the rest."""
    shared = getattr(file, "name", "<stdin>") == "<stdin>" or not file.seekable()
    if not (shared and _under_torchrun(world_size)) or os.environ.get("LOCAL_WORLD_SIZE") == "1":
        return file.read()
    # It is <a folder for this launch>/attempt_<n>/<local rank>/error.json.
    attempt = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parent.parent
    if not attempt.name.startswith("attempt_"):
        raise InputError("the ranks cannot share standard input here; give --list a file")
    copy = attempt.parent / "torchiva-list"
    with FileLock(copy.with_suffix(".lock")):
        if not copy.exists():
            write_atomically(copy, file.read())
    return copy.read_bytes()
