"""Runs independent parts of a job side by side, which uses cores better than sharing each part."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import chain, islice
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from ..base.limits import MEMORY_MIB

MOST_AT_ONCE = 4  # Beyond this, threads mostly wait for the interpreter's lock.
# Peak bytes for each sample of each channel that the kernel separates.
BYTES_PER_SAMPLE = 128
# Turns need fewer, but the networks take more for each second.
_IN_TURNS, _NETWORKS = 80, 2.7e6

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_controller = cache(ThreadpoolController)


def bytes_in_turns(n_channels: int, n_samples: int, sample_rate: float) -> int:
    """The peak for a segment of a conversation, on the kernel."""
    return round(n_samples * (_IN_TURNS * n_channels + _NETWORKS / sample_rate))


def threads_for(n_bytes: float, memory_mib: float = MEMORY_MIB) -> int:
    """How many parts of ``n_bytes`` to work on side by side."""
    fitting = int(memory_mib * 2**20 / max(n_bytes, 1))
    return max(min(torch.get_num_threads(), fitting, MOST_AT_ONCE), 1)


def pool_of(n_threads: int, n_cores: int) -> ThreadPoolExecutor:
    """In each of its threads, torch uses ``n_cores``."""
    openmp = _controller()

    def share_cores() -> None:
        torch.get_num_threads()  # The first call in a thread resets its count.
        # OpenMP's count is each thread's own, where torch.set_num_threads reaches all new ones.
        openmp.limit(limits=n_cores, user_api="openmp")

    return ThreadPoolExecutor(n_threads, initializer=share_cores)


def map_on_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item], n_threads: int
) -> Iterator[_Result]:
    """Like ``map``. The caller's cores are divided, and only one item is taken ahead of them."""
    items = iter(items)
    first = [*islice(items, 2 * (n_threads > 1))]
    if len(first) < 2:
        yield from map(function, chain(first, items))
        return
    waiting: deque[Future[_Result]] = deque()
    pool = pool_of(n_threads, max(torch.get_num_threads() // n_threads, 1))
    # The caller's idle threads would spin on the pool's cores.
    alone = _controller().limit(limits=1, user_api="openmp")
    try:
        for item in chain((first.pop(0) for _ in range(2)), items):
            waiting.append(pool.submit(function, item))
            if len(waiting) > n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        alone.restore_original_limits()
