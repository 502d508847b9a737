"""Batches that mix arrays of different sizes: each size is separated on its own."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from ..base.checks import is_readable
from ..linalg.basics import gather, index_select
from .core.side_inputs import SideInputs
from .solution import Solution, Workings, workings_of

Channels = Tensor | np.ndarray | Sequence[bool] | Sequence[Sequence[bool]]


class Subarrays:
    """Splits a flat batch by each item's number of valid channels, and joins the results.

    An item with too few is filled up with silent ones, so that it does not fail its batch. A mask
    that lies on an accelerator, or is being traced, is not read. Every possible size then runs on
    the whole batch, and each item keeps the result for its own.

    Args:
        channels: True for the valid channels, ``(..., mics)``.
        shape: The input's ``(..., mics)``.
        n_src: The sources to find, or 0 for any number.
        ref_mic: It counts among the valid channels.
        device: The input's.

    Attributes:
        sizes: The numbers of channels to run.
        valid: The mask, ``(B, mics)``.
        counts: Each item's number, ``(B,)``.
        order: Each item's channels with the valid ones first, ``(B, mics)``.
    """

    def __init__(
        self, channels: Channels, shape: torch.Size, n_src: int, ref_mic: int, device: torch.device
    ) -> None:
        valid = _as_mask(channels, shape)
        own, least = valid.sum(-1), max(2, n_src, ref_mic + 1)
        counts = own.clamp_min(least)
        self._items: dict[int, Tensor] | None = None
        if is_readable(valid):
            self.sizes = sorted(set(counts.tolist()))
            fewest, most = min(own.tolist()), max(own.tolist())
            if fewest <= ref_mic or most < least:
                raise ValueError(
                    f"channels leaves an item {fewest} microphones, but this call needs "
                    f"{least}: at least 2, one for each source, and more than ref_mic."
                )
            by_size = counts.argsort(stable=True)
            parts = by_size.to(device).split([counts.tolist().count(n) for n in self.sizes])
            self._items, places = dict(zip(self.sizes, parts, strict=True)), by_size.argsort()
        else:
            self.sizes = list(range(least, shape[-1] + 1))
            places = (counts - least) * valid.shape[0] + torch.arange(
                valid.shape[0], device=valid.device
            )
        self.valid, self._places, self.counts = (x.to(device) for x in (valid, places, counts))
        self.order = (~self.valid).long().argsort(dim=-1, stable=True)

    def items(self, values: Tensor, size: int) -> Tensor:
        """The entries of ``(B, ...)`` that run with ``size`` channels."""
        if self._items is None:
            return values
        return _select(values, self._items[size].to(values.device))

    def microphones(self, values: Tensor, size: int, dim: int) -> Tensor:
        """:meth:`items`, with only the valid channels along ``dim`` ≥ 1."""
        values = self.items(values, size)
        order = _along(self.items(self.order, size)[:, :size], dim, values)
        values = torch.where(_along(self.items(self.valid, size), dim, values), values, 0)
        return _gather(values, dim, order)

    def join(self, parts: Sequence[Tensor], *shape: int) -> Tensor:
        """One result for each size as one batch ``(B, *shape)``, filled up with zeros."""
        widened = []
        for part in parts:
            missing = [want - have for have, want in zip(part.shape[1:], shape, strict=True)]
            widened.append(pad(part, [side for n in reversed(missing) for side in (0, n)]))
        return _select(torch.cat(widened), self._places)

    def in_place(self, values: Tensor, dim: int) -> Tensor:
        """Move the channels along ``dim`` of a joined result back to where the input has them."""
        return _gather(values, dim, _along(self.order.argsort(-1), dim, values))


def side_inputs_for(arrays: Subarrays, side: SideInputs, size: int) -> SideInputs:
    """The part of ``side`` for the items that run with ``size`` channels."""
    part = tree_map_only(Tensor, partial(arrays.items, size=size), side._replace(init=None))
    if side.init is None:
        return part
    # Items of another size may run along, and their rows of zeros must not start a source.
    is_other = arrays.items(arrays.counts, size).view(-1, 1, 1, 1) != size
    init = arrays.microphones(side.init, size, 3)[..., :size, :]
    return part._replace(init=init, rescale=part.rescale | is_other)


def joined_solution(
    arrays: Subarrays, parts: Sequence[Solution], n_src: int, mixture: Callable[[], Tensor]
) -> Solution:
    """One solution for the flat batch, from one for each size."""
    first, n_mics = parts[0], arrays.order.shape[1]
    n_bins, n_frames = first.sources.shape[-2:]

    def join(name: str, *shape: int, of: Sequence[object] = parts) -> Tensor:
        return arrays.join([getattr(part, name) for part in of], *shape)

    each = [workings_of(part) for part in parts]
    zeros = [part.iterations.new_zeros(part.sources.shape[:2]) for part in parts]
    mics = [one.ref_mic + zero for one, zero in zip(each, zeros, strict=True)]
    demixing = arrays.in_place(join("demixing", n_bins, n_src, n_mics), 3)
    workings = Workings(
        separating=arrays.in_place(join("separating", n_bins, n_src, n_mics, of=each), 3),
        mixing=arrays.in_place(join("mixing", n_bins, n_mics, n_src, of=each), 2),
        ref_mic=arrays.order.gather(1, arrays.join(mics, n_src)),
        found=demixing.detach().clone(),
        mixture=partial(_valid_channels, arrays, mixture),
        cost=partial(joined_cost, arrays, [one.cost for one in each]),
    )
    return Solution(
        join("sources", n_src, n_bins, n_frames),
        demixing,
        join("iterations", first.iterations.shape[1]),
        None if first.switched_at is None else join("switched_at"),
        parts[-1].backend,
        _workings=workings,
    )


def _valid_channels(arrays: Subarrays, mixture: Callable[[], Tensor]) -> Tensor:
    spectra = mixture()
    return torch.where(arrays.valid.reshape(*spectra.shape[:-2], 1, 1), spectra, 0)


def joined_cost(arrays: Subarrays, curves: Sequence[Callable[[], Tensor]]) -> Tensor:
    costs = [curve() for curve in curves]
    longest = max(cost.shape[1] for cost in costs)
    # Items that stopped on a tolerance stay where they are.
    held = [torch.cat([c, *[c[:, -1:]] * (longest - c.shape[1])], 1) for c in costs]
    return arrays.join(held, longest)


def _as_mask(channels: Channels, shape: torch.Size) -> Tensor:
    mask = channels if isinstance(channels, Tensor) else torch.as_tensor(channels, device="cpu")
    if mask.dtype != torch.bool:
        raise TypeError(
            f"channels must be a mask of booleans (..., mics), not {mask.dtype}. From each item's "
            "count, make it with torch.arange(mics) < counts[..., None]."
        )
    if mask.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"channels must have the shape (..., mics) = {tuple(shape)}, not {tuple(mask.shape)}."
        )
    return mask.expand(shape).reshape(-1, shape[-1])


def _along(values: Tensor, dim: int, like: Tensor) -> Tensor:
    """``(B, n)`` shaped to broadcast against ``like``, with n along ``dim``."""
    return values.reshape(values.shape[0], *(-1 if d == dim else 1 for d in range(1, like.ndim)))


def _select(values: Tensor, index: Tensor) -> Tensor:
    if values.is_complex():
        return index_select(values.resolve_conj(), 0, index)
    return values.index_select(0, index)


def _gather(values: Tensor, dim: int, index: Tensor) -> Tensor:
    if values.is_complex():
        return gather(values, dim, index)
    return values.gather(dim, index.expand(*values.shape[:dim], -1, *values.shape[dim + 1 :]))
