"""Runs the learner, in the caller's thread or beside it."""

import os
import sys
import threading
import warnings
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ..base.errors import first_line
from .learner import Learner
from .path import FilterSet

_NICENESS = 5  # Fits yield the processor to the audio's thread.
_DEAD_REFERENCE = (
    "The reference microphone is silent, and so are the outputs. Choose another with `ref_mic`."
)
_Blocks = list[tuple[int, np.ndarray]]


class Worker:
    """Hands blocks to ``learner``, of which at most ``backlog`` may wait.

    Attributes:
        filters: The latest that are ready.
    """

    _pid: int | None = None  # The process that has the thread.

    def __init__(self, learner: Learner, backlog: int) -> None:
        self.learner, self.filters = learner, learner.filters()
        self._waiting: deque[tuple[int, np.ndarray]] = deque(maxlen=backlog)
        self._problem = ""
        self._thread: ThreadPoolExecutor | None = None
        self._job: Future[tuple[FilterSet, str]] | None = None

    def add(self, number: int, block: np.ndarray, may_wait: bool) -> None:
        """Learn from a block, before returning if the caller ``may_wait``."""
        if len(self._waiting) == self._waiting.maxlen:
            warnings.warn(
                "The stream's fits have fallen far behind, so it separates badly. Pass "
                "realtime=False if the audio comes faster than real time, or use fewer channels.",
                stacklevel=4,
            )
        self._waiting.append((number, block))
        self.collect(may_wait)
        if may_wait:
            self._adopt(*self._learn(self._taken()))

    def collect(self, may_wait: bool = False) -> None:
        """Take up the thread's result if it is ready, and give it the blocks that wait."""
        if self._pid != os.getpid():  # No thread survives a fork, so its job would never end.
            self._pid, self._thread, self._job = os.getpid(), None, None
            self.filters = self.learner.filters()
        if self._job is not None and (may_wait or self._job.done()):
            result, self._job = self._job.result(), None
            self._adopt(*result)
        if self._waiting and self._job is None and not may_wait:
            self._thread = self._thread or ThreadPoolExecutor(1, "torchiva", _lower_priority)
            self._job = self._thread.submit(self._learn, self._taken())

    def _taken(self) -> _Blocks:
        blocks = [*self._waiting]
        self._waiting.clear()
        return blocks

    def _learn(self, blocks: _Blocks) -> tuple[FilterSet, str]:
        try:
            with torch.no_grad(), torch.autocast("cpu", enabled=False):
                self.learner(blocks)
        except Exception as error:  # The audio must go on.
            cause = f"{type(error).__name__}: {first_line(error)}"
            return self.learner.filters(), f"A fit failed ({cause}). The last filters stay."
        return self.learner.filters(), _DEAD_REFERENCE * self.learner.has_dead_reference

    def _adopt(self, filters: FilterSet, problem: str) -> None:
        if problem and problem != self._problem:
            warnings.warn(problem, stacklevel=5)
        self.filters, self._problem = filters, problem

    def __getstate__(self) -> dict[str, Any]:
        self.collect(may_wait=True)
        return vars(self) | {"_thread": None, "_pid": None}


def _lower_priority() -> None:
    """Where it shares a core with the audio, the audio goes first. Only Linux nices one thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
