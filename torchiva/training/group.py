"""The processes that train together, as ``torchrun`` starts them; usually there is only one."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import distributed

_T = TypeVar("_T")


@dataclass(frozen=True)
class ProcessGroup:
    rank: int
    size: int
    device: torch.device

    def on_rank_zero(self, work: Callable[[], _T]) -> _T:
        """Only the first process does ``work``, and all get its result or its error.

        So only the first machine needs the output folder.
        """
        if self.size == 1:
            return work()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = work()
            except (OSError, ValueError) as error:
                outcome[1] = error
        distributed.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]


@contextmanager
def join(rank: int, size: int, device: torch.device) -> Iterator[ProcessGroup]:
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if size == 1:
        yield ProcessGroup(rank, size, device)
        return
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield ProcessGroup(rank, size, device)
        distributed.barrier()
    finally:
        # A model in a reference cycle keeps the group's threads alive, and they abort at exit.
        gc.collect()
        distributed.destroy_process_group()
