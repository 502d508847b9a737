"""Replaces a recording by its separated talkers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import check_count
from ..layers import IVA
from ..linalg import gather
from ..waveform import Separator
from .base import Augmentation, ClipBatch, RandomSource


class SeparateDraws(NamedTuple):
    """What a call of :class:`Separate` did.

    Attributes:
        applied: Whether the item was separated, ``(...)``.
        source: The one source that was kept, ``(...)``; -1 if all were, or none.
    """

    applied: Tensor
    source: Tensor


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
        source: Which to keep: None for all, ``"random"``, or an index.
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
        self, batch: ClipBatch, chosen: Tensor, n_src: int, rng: RandomSource
    ) -> tuple[Tensor, SeparateDraws]:
        draws = SeparateDraws(chosen, torch.where(chosen, self._draw(len(batch), n_src, rng), -1))
        output = self._microphones(batch.clips, n_src if self.source is None else 1)
        if output is batch.clips and chosen.any():
            output = output.clone()
        for items, clips, lengths in batch.sub_batches(chosen):
            spectra, solution = self._solve(clips, lengths)
            sources = solution.apply(spectra) if spectra.requires_grad else solution.sources
            if self.source is not None:
                kept = draws.source[items].to(clips.device)
                sources = gather(sources, 1, kept.view(-1, 1, 1, 1))
            signals = self.separator.stft.inverse(sources, clips.shape[-1], lengths)
            output[items] = signals.to(output.dtype)
        return output, draws

    def _draw(self, n_items: int, n_src: int, rng: RandomSource) -> Tensor | int:
        if self.source is None:
            return -1
        if isinstance(self.source, str):
            return rng.permutations(n_items, n_src)[:, 0]
        if self.source >= n_src:
            raise ValueError(
                f"source={self.source} is not one of the {n_src} sources. "
                f"Choose from 0 to {n_src - 1}."
            )
        return int(self.source)

    def _microphones(self, clips: Tensor, count: int) -> Tensor:
        """What stands in for ``count`` sources in an item that is not separated."""
        n_mics, first = clips.shape[1], int(self.separator.iva.ref_mic)
        if count == n_mics:
            return clips
        return clips[:, [(first + k) % n_mics for k in range(count)]]

    def extra_repr(self) -> str:
        return f"p={self.p}, source={self.source!r}"
