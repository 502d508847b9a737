"""Replaces a recording by its separated talkers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.checks import check_count
from ..base.names import public
from ..frontend.separator import Separator
from ..iva.layers import IVA
from .base import Augmentation, ClipBatch, RandomSource
from .talkers import holds_a_talker


@public("torchiva.augment")
class SeparateDraws(NamedTuple):
    """What a call of :class:`Separate` did.

    Attributes:
        applied: Whether the item was separated, ``(...)``.
        source: The one source that was kept, ``(...)``; -1 if all were, or none.
    """

    applied: Tensor
    source: Tensor


@public("torchiva.augment")
class Separate(Augmentation):
    """Replaces a clip by its sources, or by one of them, as :class:`Separator` gives them.

    The output is ``(..., sources, samples)``, or ``(..., 1, samples)`` for one source. An item
    that ``p`` skips or that cannot be separated keeps its microphones: all of them if they fit,
    and otherwise as many as do, from ``ref_mic`` on. After ``eval()`` every item is skipped.

    Args:
        sample_rate: In hertz.
        iva: The layer that separates. None is the default recipe, which gives the loudest
            source first.
        p: The probability that an item is separated.
        source: Which to keep: None for all, an index, or ``"random"`` for any that holds a talker.
        generator: The source of the draws. None is torch's own.
        **options: ``n_src``, ``prior``, ``n_fft`` and the other options of :class:`Separator`.

    Example:
        >>> Separate(16000, source="random")(torch.randn(3, 2, 16000)).shape
        torch.Size([3, 1, 16000])
    """

    def __init__(
        self,
        sample_rate: float,
        iva: IVA | None = None,
        *,
        p: float = 1.0,
        source: int | str | None = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> None:
        super().__init__(Separator(sample_rate, iva, **options), p, generator)
        if isinstance(source, str):
            if source != "random":
                raise ValueError(f"source must be None, 'random' or an index, not {source!r}.")
        elif source is not None:
            check_count("source", source, least=0)
        self.source = source

    def _augment(
        self, batch: ClipBatch, draws: SeparateDraws, n_src: int, rng: RandomSource
    ) -> tuple[Tensor, SeparateDraws]:
        output = self._microphones(batch.clips, n_src if self.source is None else 1)
        if output is batch.clips and draws.applied.any():
            output = output.clone()
        kept = draws.source.clone()
        for items, clips, lengths in batch.sub_batches(draws.applied):
            sources = self._sources(clips, lengths)
            if self.source == "random" and not clips.is_meta:
                # The next output that holds a talker, so that a replay keeps the same.
                order = (kept[items, None] + torch.arange(n_src, device="cpu")) % n_src
                talks = holds_a_talker(sources, self.separator.sample_rate).gather(1, order)
                kept[items] = order.gather(1, talks.byte().argmax(1, keepdim=True))[:, 0]
            if self.source is not None:
                sources = sources.take_along_dim(kept[items].to(clips.device).view(-1, 1, 1), 1)
            output[items] = sources.to(output.dtype)
        return output, draws._replace(source=kept)

    def _sources(self, clips: Tensor, lengths: Tensor | None) -> Tensor:
        if self.separator.reverb != "ignore" or self.separator.noise != "keep":
            found = self._solve_whole(clips, lengths)
            return found.apply(clips) if clips.requires_grad else found.sources
        spectra, solution = self._solve(clips, lengths)
        sources = solution.apply(spectra) if spectra.requires_grad else solution.sources
        return self.separator.stft.inverse(sources, clips.shape[-1], lengths)

    def _draw(self, chosen: Tensor, n_src: int, rng: RandomSource) -> SeparateDraws:
        source: Any = -1 if self.source is None else self.source
        if source == "random":
            source = rng.permutations(len(chosen), n_src)[:, 0]
        elif source >= n_src:
            raise ValueError(
                f"source={source} is not one of the {n_src} sources. Choose from 0 to {n_src - 1}."
            )
        return SeparateDraws(chosen, torch.where(chosen, source, -1))

    def _microphones(self, clips: Tensor, count: int) -> Tensor:
        """What stands in for ``count`` sources in an item that is not separated."""
        n_mics, first = clips.shape[1], int(self.separator.iva.ref_mic)
        if count == n_mics:
            return clips
        return clips[:, [(first + k) % n_mics for k in range(count)]]

    def extra_repr(self) -> str:
        return f"p={self.p}, source={self.source!r}"
