"""What a solve gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..base.checks import check_spectra
from ..compat import Migrated
from ..linalg import best_match, gather, matmul, squared_magnitude
from ..linalg.basics import TINY, index_select
from .close_mics import affinity, own_microphones
from .core.guide import agreement


@dataclass(eq=False, repr=False)
class Solution(Migrated):
    """The sources and the filters that :meth:`IVA.solve` found.

    ``mixing``, ``images`` and ``cost`` are worked out on first use. The last two read the input
    again, so do not change it in place before then.

    Attributes:
        sources: Each source as the reference microphone hears it, ``(..., sources, freq, frames)``.
        demixing: The filters that turn the raw input into ``sources``,
            ``(..., freq, sources, mics)``.
        iterations: How many iterations each stage ran before it met its tolerance or its end,
            ``(..., stages)``.
        switched_at: How many iterations ran before a stage's ``then`` took over, ``(...)``; all
            of the stage's if it never did. None without such a stage.
        backend: The backend that ran.
    """

    sources: Tensor
    demixing: Tensor
    iterations: Tensor
    switched_at: Tensor | None
    backend: str
    # Back-projection loses a source that the reference does not hear, so images and warm starts
    # come from the matrices before it.
    _separating: Tensor = field(kw_only=True)
    _mixing: Tensor = field(kw_only=True)
    _ref_mic: int | Tensor = field(kw_only=True)
    _mixture: Callable[[], Tensor] = field(kw_only=True)
    _cost: Callable[[], Tensor] = field(kw_only=True)
    # A copy of `demixing` as it was found, which tells a warm start whether it has been edited.
    _found: Tensor = field(kw_only=True)

    @cached_property
    def mixing(self) -> Tensor:
        """How each of ``sources`` reaches each microphone, ``(..., freq, mics, sources)``.

        It inverts ``demixing``. A column is zero where the reference does not hear that source.
        """
        reference = _at(self._mixing, self._ref_mic)
        heard = squared_magnitude(reference) > torch.finfo(reference.dtype).tiny
        return torch.where(heard, self._mixing / torch.where(heard, reference, 1), 0)

    @cached_property
    def images(self) -> Tensor:
        """Each source at every microphone, ``(..., sources, mics, freq, frames)``."""
        return self._images_of(self._mixture())

    def _images_of(self, spectra: Tensor) -> Tensor:
        estimates = _filter(self._separating.to(spectra), spectra)
        return estimates.unsqueeze(-3) * self._mixing.transpose(-1, -3).unsqueeze(-1)

    @cached_property
    def cost(self) -> Tensor:
        """The cost after each iteration, ``(..., iterations)``, under that stage's prior."""
        cost = self._cost()
        return cost.reshape(*self.sources.shape[:-3], cost.shape[-1])

    def apply(self, spectra: Tensor) -> Tensor:
        """Filter another signal ``(..., mics, freq, frames)`` from the same microphones."""
        check_spectra(spectra)
        n_bins, _, n_mics = self.demixing.shape[-3:]
        if spectra.shape[-3:-1] != (n_mics, n_bins):
            raise ValueError(
                f"This solution is for {n_mics} microphones and {n_bins} bins, but the input's "
                f"shape is {tuple(spectra.shape)}. Use the same microphones and frame size."
            )
        return _filter(self.demixing.to(spectra), spectra)

    def _warm_start(self) -> tuple[Tensor, Tensor]:
        """The matrices to start from, and for each item whether they are an edited ``demixing``."""
        if self.demixing.shape != self._found.shape:
            return self.demixing, self.demixing.new_ones((), dtype=torch.bool)
        edited = (self.demixing != self._found).flatten(-3).any(-1)[..., None, None, None]
        return torch.where(edited, self.demixing, self._separating), edited

    def _shares(self) -> Tensor:
        """Each source's share of each microphone's energy, ``(..., sources, mics)``."""
        mixture = self._mixture().detach()
        peak = torch.view_as_real(mixture.resolve_conj()).abs().amax((-4, -3, -2, -1))
        mixture = mixture / peak.clamp_min(TINY)[..., None, None, None]
        power = squared_magnitude(_filter(self._separating.detach(), mixture)).sum(-1)
        heard = (squared_magnitude(self._mixing.detach()) * power.mT.unsqueeze(-2)).sum(-3).mT
        return heard / (squared_magnitude(mixture).sum((-2, -1)).unsqueeze(-2) + TINY)

    def _at_own_microphones(self) -> "Solution":
        mics, order = own_microphones(self._shares()).sort(-1)
        return self._rearranged(order, mics)

    def _as_guided(
        self, presence: Tensor, n_kept: int, mics: int | str | Sequence[int]
    ) -> "Solution":
        """The first ``n_kept`` sources of ``presence``, at one microphone, their own, or theirs."""
        if isinstance(mics, int):
            order = best_match(agreement(presence, self.sources)).argmax(-1)
            return self._rearranged(order[:, :n_kept], mics)
        own = self._at_own_microphones()
        scores = agreement(presence, own.sources)
        if isinstance(mics, str):
            order = best_match(scores).argmax(-1)[:, :n_kept]
            return own._rearranged(order, torch.as_tensor(own._ref_mic).gather(-1, order))
        # Where the guide knows of no talker, the microphone tells whose output it is.
        scores[:, :n_kept] += affinity(own._shares())[..., [*mics]].mT
        order = best_match(scores).argmax(-1)[:, :n_kept]
        return own._rearranged(order, order.new_tensor(mics).expand_as(order))

    def _rearranged(self, order: Tensor, mics: int | Tensor) -> "Solution":
        """The sources in ``order``, each at its microphone in ``mics``, both ``(..., sources)``."""
        last = order.ndim + 1
        separating = gather(self._separating, last - 1, order[..., None, :, None])
        mixing = gather(self._mixing, last, order[..., None, None, :])
        demixing = separating * _at(mixing, mics).mT
        if isinstance(mics, int) and mics == self._ref_mic:
            sources = _take_channels(self.sources, order)
        else:
            sources = _filter(demixing, self._mixture())
        return replace(
            self,
            sources=sources,
            demixing=demixing,
            _separating=separating,
            _mixing=mixing,
            _ref_mic=mics,
            _found=demixing.detach().clone(),
        )

    def __repr__(self) -> str:
        return f"Solution(sources={tuple(self.sources.shape)}, backend={self.backend!r})"


def _take_channels(spectra: Tensor, order: Tensor) -> Tensor:
    """Copies whole channels, where a gather would look up every value."""
    count = spectra.shape[-3]
    first = torch.arange(order[..., 0].numel(), device=order.device).view(*order.shape[:-1], 1)
    taken = index_select(spectra.mT.flatten(0, -3), 0, (count * first + order).flatten())
    return taken.unflatten(0, order.shape).mT


def _at(mixing: Tensor, mics: int | Tensor) -> Tensor:
    """The entry of each column of ``(..., freq, mics, sources)`` at its reference microphone."""
    if isinstance(mics, Tensor):
        return gather(mixing, mixing.ndim - 2, mics[..., None, None, :])
    return mixing[..., mics, None, :]


def _filter(matrices: Tensor, spectra: Tensor) -> Tensor:
    return matmul(matrices, spectra.transpose(-2, -3)).transpose(-2, -3)
