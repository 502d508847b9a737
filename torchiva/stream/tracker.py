"""Decides when to fit the filters again, and what to forget.

Time is counted in blocks that hold sound, each about a quarter of a second.
"""

import torch
from torch import Tensor

from ..audio.activity import Activity
from ..layers import IVA
from ..linalg import squared_magnitude
from . import change, talkers
from .fitting import Fit, Fitter, apply
from .framing import BLOCK_FRAMES
from .memory import Block, Memory

_PROBE_HZ = (250, 4000)
_PROBE_STEP = 3
_SILENCE = 1e-30

# Fits get rarer as the memory grows, which keeps the cost of a second of audio level.
_FIRST_FIT = 5
_SHORTEST_WAIT = 3
_NEW_SHARE = 0.25
# Warm starts can stay in a poor optimum, so now and then a fit starts afresh.
_LONGEST_COLD_WAIT = 120
# A talker who has not been heard for this long has fallen silent.
_SILENT_AFTER = 16

# A move is looked for in the last few blocks. When one shows, it is at least _AFTER_MOVE old.
_MOVE_WINDOW = 10
_AFTER_MOVE = 6
_PAST_PER_TALKER = 10
# The ages at which to try whether the blocks since a move are enough by themselves.
_TRIALS = (12, 19, 28, 42)


class Tracker:
    """Separates consecutive blocks ``(mics, BLOCK_FRAMES, freq)``, and learns from them."""

    def __init__(
        self, iva: IVA, n_mics: int, sample_rate: float, n_fft: int, memory: float
    ) -> None:
        self._fitter, self._activity, self._memory = Fitter(iva, sample_rate), Activity(), Memory()
        self._n_src, self._ref_mic = iva.n_src or n_mics, int(iva.ref_mic)
        low, high = (round(hz * n_fft / sample_rate) for hz in _PROBE_HZ)
        self._probe = slice(low, high, _PROBE_STEP)
        self._fewest = max(_FIRST_FIT, 2 * n_mics // BLOCK_FRAMES)
        self._capacity = round(memory * sample_rate / n_fft)
        self._room_per_talker = self._capacity // (2 * self._n_src)

        self._fit: Fit | None = None
        self._filters_before_move: Tensor | None = None
        self._restart_clock(0)

    def __call__(self, spectra: Tensor) -> Tensor:
        if self._remember(spectra) and self._fit_is_due() and self._make_room():
            cold = self._age >= self._cold_at
            self._adopt(self._fitter(self._memory.spectra(), None if cold else self._fit), cold)
        if self._fit is None:
            return (spectra[self._ref_mic] / self._n_src).expand(self._n_src, -1, -1)
        return apply(self._fit.filters, spectra)

    def _restart_clock(self, age: int) -> None:
        """The age counts from the start or from the last move."""
        self._age = self._fitted_at = self._cold_at = age
        self._watch_from = 2 * _MOVE_WINDOW

    def _remember(self, spectra: Tensor) -> bool:
        """Add the block to the memory, unless it holds nothing to learn from."""
        # Squares of very faint or very loud samples do not fit in single precision.
        probe = spectra[..., self._probe].cpu().to(torch.complex128)
        power = squared_magnitude(probe).sum(1)
        level = float(power.mean()) ** 0.5
        if not (_SILENCE < level < torch.inf and self._activity.is_active(power.sum(0))):
            return False
        # All blocks are stored equally loud, so that one loud block cannot dominate the fit.
        spectra = spectra * (1 / level)
        block = Block(spectra, spectra[..., self._probe].clone(), self._activity.salient)
        self._memory.add(block, change.signature(probe, power))
        self._age += 1
        return True

    def _fit_is_due(self) -> bool:
        """Whether to fit the whole memory now. This is also where moves are followed up."""
        if self._fit is None:
            return self._age >= self._fewest
        watching = self._age >= self._watch_from and self._age % 2 == 0
        if watching and change.has_changed(self._memory.products, _MOVE_WINDOW, self._n_src):
            self._start_over(self._fit.filters)
            return True
        if self._memory.n_past:
            return self._age in _TRIALS and not self._try_without_past(self._fit.filters)
        wait = max(_SHORTEST_WAIT, _NEW_SHARE * min(self._age, self._capacity))
        return self._age - self._fitted_at >= wait

    def _start_over(self, filters: Tensor) -> None:
        """Forget what came before a move, but for a little of each talker.

        The new sound may be one talker alone. Then only that past holds the others' outputs.
        """
        size, each = len(self._memory), min(_PAST_PER_TALKER, self._room_per_talker)
        past = talkers.last_heard(self._leads(filters)[:, :-_MOVE_WINDOW], each)
        self._memory.keep(past.union(range(size - _AFTER_MOVE, size)))
        self._memory.n_past, self._filters_before_move = len(past), filters
        self._restart_clock(_AFTER_MOVE)

    def _try_without_past(self, filters: Tensor) -> bool:
        """Keep only the blocks since the move if all are heard in them; else prune the others."""
        memory = self._memory
        present = range(memory.n_past, len(memory))
        if len(present) >= self._fewest:
            trial = self._fitter(memory.spectra(memory.n_past))
            if talkers.all_are_heard(self._leads(trial.filters)[:, memory.n_past :]):
                self._adopt(trial, cold=True)
                memory.keep(present)
                # Without the past, whoever has only just come back would look new.
                self._watch_from = self._age + _MOVE_WINDOW
                return True
        memory.keep(talkers.last_heard(self._leads(filters), _PAST_PER_TALKER).union(present))
        if self._age == _TRIALS[-1]:
            memory.n_past = 0
        return False

    def _make_room(self) -> bool:
        """Bring the memory down to its capacity, and tell whether it is worth fitting."""
        size = len(self._memory)
        if self._fit is None or size <= self._capacity:
            return size >= self._fewest
        leads = self._leads(self._fit.filters)
        if not self._memory.n_past and talkers.one_is_silent(leads, _SILENT_AFTER):
            # Nobody has moved, so the filters that knew this talker are better than any new ones.
            watched = range(size - _MOVE_WINDOW, size)
            self._memory.keep([*range(self._capacity - _MOVE_WINDOW), *watched])
            self._fitted_at = self._age
            return False
        # The oldest go first, except those last heard of each talker, who may speak seldom.
        kept = talkers.last_heard(leads, self._room_per_talker)
        others = [index for index in reversed(range(size)) if index not in kept]
        self._memory.keep(kept.union(others[: self._capacity - len(kept)]))
        return True

    def _adopt(self, fit: Fit, cold: bool) -> None:
        """Take a fit into use, with the talkers on the outputs that they had."""
        # Fits are compared on blocks that the earlier one knew: it holds no new talker.
        earlier, known = self._filters_before_move, self._memory.n_past
        if not known and self._fit is not None:
            n_unseen = self._age - self._fitted_at
            earlier, known = self._fit.filters, max(len(self._memory) - n_unseen, 1)
        if earlier is not None:
            before, now = (self._power(filters, known) for filters in (earlier, fit.filters))
            fit = fit._replace(filters=fit.filters[:, talkers.matching_order(before, now)])
        self._fit, self._fitted_at = fit, self._age
        if cold:
            self._cold_at = self._age + min(2 * self._age, _LONGEST_COLD_WAIT)

    def _leads(self, filters: Tensor) -> Tensor:
        """Zero in blocks of steady noise, or a fan would pass for the talker next to it."""
        leads = talkers.leads(self._power(filters))
        return leads * leads.new_tensor(self._memory.salient())

    def _power(self, filters: Tensor, n_blocks: int | None = None) -> Tensor:
        filters = filters[..., self._probe].contiguous()
        return talkers.block_power(apply(filters, self._memory.probes(n_blocks)))
