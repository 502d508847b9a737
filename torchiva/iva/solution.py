"""What a solve gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.checks import MAX_REDUCED_MICS, check_spectra, is_readable
from ..base.names import public
from ..linalg import best_match, gather, matmul, squared_magnitude
from ..linalg.basics import TINY, index_select
from ..migrations import State, solution_state
from .close_mics import affinity, own_microphones
from .core.guide import agreement


class Workings(NamedTuple):
    """What a :class:`Solution` holds beside what it shows.

    Attributes:
        separating: The filters before back-projection, which loses a source that the reference
            does not hear. So images and warm starts come from these, and their inverse ``mixing``.
        ref_mic: Each source's microphone ``(..., sources)``, or the one for all.
        found: A copy of ``demixing``, which tells a warm start whether that has been edited.
        mixture: Gives the input, with zeros in its padding.
        cost: Gives the cost after each iteration, for the flat batch.
    """

    separating: Tensor
    mixing: Tensor
    ref_mic: int | Tensor
    found: Tensor
    mixture: Callable[[], Tensor]
    cost: Callable[[], Tensor]


@public("torchiva")
@dataclass(eq=False, repr=False)
class Solution:
    """The sources and the filters that :meth:`IVA.solve` found.

    ``mixing``, ``images`` and ``cost`` are worked out on first use. The last two read the input
    again, so do not change it in place before then. Pickling works the cost out.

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
    _workings: Workings = field(kw_only=True)

    @cached_property
    def mixing(self) -> Tensor:
        """How each of ``sources`` reaches each microphone, ``(..., freq, mics, sources)``.

        It inverts ``demixing``. A column is zero where the reference does not hear that source.
        """
        mixing = self._workings.mixing
        reference = _at(mixing, self._workings.ref_mic)
        heard = squared_magnitude(reference) > torch.finfo(reference.dtype).tiny
        return torch.where(heard, mixing / torch.where(heard, reference, 1), 0)

    @cached_property
    def images(self) -> Tensor:
        """Each source at every microphone, ``(..., sources, mics, freq, frames)``."""
        return images_of(self, self._workings.mixture())

    @cached_property
    def cost(self) -> Tensor:
        """The cost after each iteration, ``(..., iterations)``, under that stage's prior."""
        cost = self._workings.cost()
        return cost.reshape(*self.sources.shape[:-3], cost.shape[-1])

    def apply(self, spectra: Tensor) -> Tensor:
        """Filter another signal ``(..., mics, freq, frames)`` from the same microphones."""
        check_spectra(spectra, most=MAX_REDUCED_MICS)
        n_bins, _, n_mics = self.demixing.shape[-3:]
        if spectra.shape[-3:-1] != (n_mics, n_bins):
            raise ValueError(
                f"This solution is for {n_mics} microphones and {n_bins} bins, but the input's "
                f"shape is {tuple(spectra.shape)}. Use the same microphones and frame size."
            )
        return _filter(self.demixing.to(spectra), spectra)

    def __repr__(self) -> str:
        return f"Solution(sources={tuple(self.sources.shape)}, backend={self.backend!r})"

    def __getstate__(self) -> State:
        """With values in place of the functions for them, which would name the solver's parts."""
        with torch.set_grad_enabled(self.sources.requires_grad):
            mixture, cost = self._workings.mixture(), self.cost
        # Both stay alive, for a spawned worker opens their shared memory after pickling has ended.
        self._workings = self._workings._replace(mixture=_as_function(mixture))
        state = dict(vars(self))
        workings = state.pop("_workings")
        state["workings"] = {
            "separating": workings.separating,
            "mixing": workings.mixing,
            "ref_mic": workings.ref_mic,
            "found": workings.found,
            "mixture": mixture,
            "cost": cost,
        }
        return state

    def __setstate__(self, state: State) -> None:
        vars(self).update(solution_state(state))
        stored = vars(self).pop("workings")
        self._workings = Workings(
            separating=stored["separating"],
            mixing=stored["mixing"],
            ref_mic=stored["ref_mic"],
            found=stored["found"],
            mixture=_as_function(stored["mixture"]),
            cost=_as_function(stored["cost"]),
        )


def workings_of(solution: Solution) -> Workings:
    return solution._workings


def images_of(solution: Solution, spectra: Tensor) -> Tensor:
    """The sources in ``spectra`` at every microphone, ``(..., sources, mics, freq, frames)``."""
    workings = solution._workings
    estimates = _filter(workings.separating.to(spectra), spectra)
    return estimates.unsqueeze(-3) * workings.mixing.transpose(-1, -3).unsqueeze(-1)


def warm_start(solution: Solution) -> tuple[Tensor, Tensor]:
    """The matrices to start from, and for each item whether they are an edited ``demixing``."""
    demixing, workings = solution.demixing, solution._workings
    if demixing.shape != workings.found.shape:
        return demixing, demixing.new_ones((), dtype=torch.bool)
    edited = (demixing != workings.found).flatten(-3).any(-1)[..., None, None, None]
    return torch.where(edited, demixing, workings.separating), edited


def reshaped(flat: Solution, batch: Sequence[int], mixture: Callable[[], Tensor]) -> Solution:
    """A flat batch's solution for the shape ``batch``, in which ``mixture`` gives the input."""

    def shaped(members: dict[str, Any]) -> dict[str, Any]:
        tensors = {name: x for name, x in members.items() if isinstance(x, Tensor)}
        return {name: x.reshape((*batch, *x.shape[1:])) for name, x in tensors.items()}

    named = dict(zip(Workings._fields, flat._workings, strict=True))
    workings = flat._workings._replace(mixture=mixture, **shaped(named))
    return replace(flat, _workings=workings, **shaped(vars(flat)))


def at_own_microphones(solution: Solution) -> Solution:
    mics, order = own_microphones(_shares(solution._workings)).sort(-1)
    return rearranged(solution, order, mics)


def as_guided(
    solution: Solution, presence: Tensor, n_kept: int, mics: int | str | Sequence[int]
) -> Solution:
    """The first ``n_kept`` sources of ``presence``, at one microphone, their own, or theirs."""
    if isinstance(mics, int):
        order = best_match(agreement(presence, solution.sources)).argmax(-1)
        return rearranged(solution, order[:, :n_kept], mics)
    own = at_own_microphones(solution)
    scores = agreement(presence, own.sources)
    if isinstance(mics, str):
        order = best_match(scores).argmax(-1)[:, :n_kept]
        return rearranged(own, order, torch.as_tensor(own._workings.ref_mic).gather(-1, order))
    # Where the guide knows of no talker, the microphone tells whose output it is.
    scores[:, :n_kept] += affinity(_shares(own._workings))[..., [*mics]].mT
    order = best_match(scores).argmax(-1)[:, :n_kept]
    return rearranged(own, order, order.new_tensor(mics).expand_as(order))


def rearranged(solution: Solution, order: Tensor, mics: int | Tensor | None = None) -> Solution:
    """The sources in ``order``, each at its microphone in ``mics``, both ``(..., sources)``.

    None keeps the solution's ``ref_mic``.
    """
    workings, last = solution._workings, order.ndim + 1
    mics = workings.ref_mic if mics is None else mics
    separating = gather(workings.separating, last - 1, order[..., None, :, None])
    mixing = gather(workings.mixing, last, order[..., None, None, :])
    demixing = separating * _at(mixing, mics).mT
    if isinstance(mics, int) and mics == workings.ref_mic:
        sources = _take_channels(solution.sources, order)
    else:
        sources = _filter(demixing, workings.mixture())
    found = demixing.detach().clone()
    workings = workings._replace(separating=separating, mixing=mixing, ref_mic=mics, found=found)
    return replace(solution, sources=sources, demixing=demixing, _workings=workings)


def _shares(workings: Workings) -> Tensor:
    """Each source's share of each microphone's energy, ``(..., sources, mics)``."""
    mixture = workings.mixture().detach()
    peak = torch.view_as_real(mixture.resolve_conj()).abs().amax((-4, -3, -2, -1))
    mixture = mixture / peak.clamp_min(TINY)[..., None, None, None]
    power = squared_magnitude(_filter(workings.separating.detach(), mixture)).sum(-1)
    heard = (squared_magnitude(workings.mixing.detach()) * power.mT.unsqueeze(-2)).sum(-3).mT
    return heard / (squared_magnitude(mixture).sum((-2, -1)).unsqueeze(-2) + TINY)


def _as_function(stored: Tensor | Callable[[], Tensor]) -> Callable[[], Tensor]:
    """Releases up to 0.4 stored the function itself."""
    return (lambda: stored) if isinstance(stored, Tensor) else stored


def _take_channels(spectra: Tensor, order: Tensor) -> Tensor:
    """Copies whole channels, where a gather would look up every value."""
    count = spectra.shape[-3]
    if is_readable(order) and order.shape[-1] == count and bool((order.diff() > 0).all()):
        return spectra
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
