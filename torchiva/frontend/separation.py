"""What a solve on waveforms gives back, also for a batch that mixes arrays of different sizes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..base.checks import MAX_REDUCED_MICS, Lengths, as_lengths, check_waveform
from ..base.names import public
from ..iva.solution import Solution, workings_of
from ..iva.subarrays import Channels, Subarrays, joined_cost

Side = dict[str, Any]  # The keyword arguments that steer the layer.
Call = tuple[Tensor, Tensor | None, Side]  # With the waveform and its lengths.


@public("torchiva")
@dataclass(eq=False, repr=False)
class Separation:
    """The sources and the filters that :meth:`Separator.solve` found.

    All but ``sources`` is worked out on first use, and reads the input again. It cannot be pickled.

    Attributes:
        sources: What a call gives, ``(..., sources, samples)``.
    """

    sources: Tensor
    _waveform: Tensor
    _samples: Tensor | None
    _solution: Callable[[], Solution]
    _images: Callable[[], Tensor]
    _apply: Callable[[Tensor, Tensor | None, bool], Tensor]
    _cost: Callable[[], Tensor] | None = None

    @cached_property
    def images(self) -> Tensor:
        """Each of ``sources`` at every microphone, ``(..., sources, mics, samples)``."""
        return self._images()

    @cached_property
    def solution(self) -> Solution:
        """The layer's :class:`Solution` on the dereverberated spectra, in the sources' order.

        Where ``noise="remove"`` tries a spare output, it is that of the run without one.
        """
        return self._solution()

    @cached_property
    def cost(self) -> Tensor:
        """The layer's cost after each iteration, ``(..., iterations)``."""
        return self.solution.cost if self._cost is None else self._cost()

    def apply(self, other: Tensor, lengths: Lengths | None = None, images: bool = False) -> Tensor:
        """Run the same linear filters on ``(..., mics, samples)`` from the same microphones.

        The results for the parts of a mixture add up to ``sources``. With ``reverb="keep"``, the
        tail that no talker explains is shared out as it was in each frame, or, for a waveform of
        another length, as it was on average. ``noise="remove"`` serves only the input's length.

        Args:
            other: With the input's batch dimensions, and any more before them.
            lengths: Each item's valid samples. None is the input's if it is as long, or else all.
            images: Give the sources at every microphone, as :attr:`images` does.
        """
        check_waveform(other, MAX_REDUCED_MICS)
        shape = self._waveform.shape[:-1]
        if other.shape[-len(shape) - 1 : -1] != shape:
            raise ValueError(
                f"These filters are for (..., mics) = {tuple(shape)}, but the input's shape is "
                f"{tuple(other.shape)}. Put any further dimension, such as the talkers, first."
            )
        samples = as_lengths(lengths, shape[:-1], 1, other.shape[-1], "samples")
        if lengths is None and other.shape[-1] == self._waveform.shape[-1]:
            samples = self._samples
        samples = None if samples is None else samples.to(other.device)
        if other.ndim > len(shape) + 1:
            return torch.stack([self.apply(part, samples, images) for part in other])
        return self._apply(other.to(self._waveform.dtype), samples, images)

    def __repr__(self) -> str:
        return f"Separation(sources={tuple(self.sources.shape)})"


class WaveformSubarrays(Subarrays):
    """Each size of array has its own frame and taps, and so runs from waveform to waveform."""

    def __init__(
        self, channels: Channels, waveform: Tensor, n_modelled: int, ref_mic: int, n_src: int
    ) -> None:
        super().__init__(channels, waveform.shape[:-1], n_modelled, ref_mic, waveform.device)
        self._batch, self._n_src = waveform.shape[:-2], n_src

    def calls(self, waveform: Tensor, samples: Tensor | None, side: Side) -> Iterator[Call]:
        """For each size, a flat batch."""
        side, n_items, init = dict(side), math.prod(self._batch), side.get("init")

        def flat(x: Tensor) -> Tensor:
            return x.reshape(n_items, *x.shape[len(self._batch) :])

        if side.pop("init", None) is not None:
            init = init.demixing if isinstance(init, Solution) else torch.as_tensor(init)
            init = (
                init.reshape(-1, *init.shape[-3:]).expand(n_items, -1, -1, -1).to(waveform.device)
            )
        inputs = tree_map_only(Tensor, flat, (samples, side))
        for size in self.sizes:
            counts, part = tree_map_only(Tensor, partial(self.items, size=size), inputs)
            if init is not None:
                rows = size if init.shape[-2] <= waveform.shape[-2] else None  # Unless they steer.
                part["init"] = self.microphones(init, size, 3)[..., :rows, :]
            yield self.microphones(flat(waveform), size, 1), counts, part

    def sources(self, parts: Sequence[Tensor]) -> Tensor:
        """From each size's sources, or from their images."""
        shape = self._n_src, *[self.valid.shape[1]] * (parts[0].ndim - 3), parts[0].shape[-1]
        joined = self.join(parts, *shape)
        return (joined if len(shape) == 2 else self.in_place(joined, 2)).reshape(
            *self._batch, *shape
        )

    def separation(
        self, parts: Sequence[Separation], waveform: Tensor, samples: Tensor | None
    ) -> Separation:
        def apply(other: Tensor, counts: Tensor | None, images: bool) -> Tensor:
            calls = zip(parts, self.calls(other, counts, {}), strict=True)
            return self.sources([part._apply(x, n, images) for part, (x, n, _) in calls])

        def solution() -> Solution:
            raise ValueError(
                "With channels=, each size of array has spectra of its own. Use IVA.solve."
            )

        return Separation(
            self.sources([part.sources for part in parts]),
            waveform,
            samples,
            solution,
            lambda: self.sources([part.images for part in parts]),
            apply,
            lambda: joined_cost(self, [workings_of(part.solution).cost for part in parts]).reshape(
                *self._batch, -1
            ),
        )
