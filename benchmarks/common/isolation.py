"""Runs calls in a child process, so that one that crashes or hangs costs no other its turn."""

import multiprocessing
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any


class Failure(Exception):
    """The call raised, ended its process or ran out of time."""


class Child:
    """One process serves call after call. It is replaced when ``probe`` raises after a failure."""

    def __init__(self, probe: Callable[[], object]) -> None:
        self._probe = probe
        self._process: Any = None

    def __call__(self, call: Callable[[], Any], seconds: float) -> Any:
        """The result of ``call``. Both must pickle."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork.
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, self._probe))
            self._process.start()
            theirs.close()
        result, error, is_usable = None, f"it took over {seconds:.0f} s", False
        try:
            self._pipe.send(call)
            if self._pipe.poll(seconds):
                result, error, is_usable = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            error = f"its process ended with status {self._process.exitcode}"
        if not is_usable:
            self.close()
        if error:
            raise Failure(error)
        return result

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None


def _serve(pipe: Connection, probe: Callable[[], object]) -> None:
    while True:
        result, error = _attempt(pipe.recv())
        pipe.send((result, error, not error or not _attempt(probe)[1]))


def _attempt(call: Callable[[], Any]) -> tuple[Any, str]:
    """The result, or the error's line followed by its traceback."""
    try:
        return call(), ""
    except Exception as error:
        line = str(error).strip().partition("\n")[0]
        return None, f"{type(error).__name__}: {line}\n{traceback.format_exc()}"
    finally:
        sys.stdout.flush()  # The process is killed, and never ends by itself.
