"""A whole separation in one call to the kernel, with no Python between the iterations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from . import interface
from .batch import Batch, strided


class Result(NamedTuple):
    """What :func:`solve` returns. All but ``sources`` are tensors if kept, and otherwise None."""

    sources: Tensor
    demixing: Any = None
    separating: Any = None
    mixing: Any = None
    history: Any = None
    """W after every iteration, ``(iterations, B, F, N, M)``."""


def solve(
    mixture: Tensor,
    lengths: Tensor | None,
    stages: Sequence[tuple[str, int, float, float, bool]],
    *,
    n_src: int,
    ref_mic: int,
    start: str,
    keep: bool,
) -> Result:
    """Separate ``mixture`` ``(B, M, F, T)`` into sources ``(B, N, F, T)``.

    A stage is ``(rule, n_iter, gain, exponent, normalize)``. Its weights are
    ``gain * power ** exponent``, for each source's floored mean power in each frame.
    """
    batch = Batch(mixture, lengths)
    batch.check_selection(n_src, ref_mic)
    counts = [stage[1] for stage in stages]
    if min(counts, default=0) < 0:
        raise ValueError(f"n_iter cannot be negative, and the stages have {counts}.")
    each = [interface.Stage(interface.RULES[rule], *settings) for rule, *settings in stages]
    steps = (interface.Stage * len(stages))(*each)
    plan = interface.Plan(steps, len(stages), n_src, ref_mic, interface.STARTS[start])
    sources = batch.new_sources(n_src)
    if not keep:
        batch.call("solve", plan, strided(sources), interface.Filters(), None)
        return Result(sources)

    separating, mixing, demixing = batch.new_filters(n_src)
    filters = interface.Filters(separating.data_ptr(), mixing.data_ptr(), demixing.data_ptr())
    history = demixing.new_empty((sum(counts), *demixing.shape))
    batch.call("solve", plan, strided(sources), filters, history.data_ptr())
    return Result(sources, demixing, separating, mixing, history)
