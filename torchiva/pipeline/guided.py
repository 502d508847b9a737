"""Separation of a segment whose talkers' turns are known, which settles their order."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from ..layers import IVA
from ..linalg import best_match, squared_magnitude
from ..linalg.basics import TINY
from ..prepare.close_mics import affinity
from ..priors.base import Prior, State
from ..priors.grid import Grid
from ..solution import Solution
from ..stage import Stage

_ITERATIONS = 3
_SILENT_VARIANCE = 0.02


class _TurnPrior(Prior):
    """A Gaussian model whose variance follows the turns, as in guided source separation."""

    def __init__(self, presence: Tensor) -> None:
        super().__init__()
        self.presence = presence

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        variance = adaptive_avg_pool1d(self.presence, power.shape[-1]).unsqueeze(2)
        return 1 / (variance.to(power) + _SILENT_VARIANCE), state


class GuidedIVA(IVA):
    """The stages of ``blind`` after a start from the turns, for one batch of segments.

    Args:
        blind: It also gives the other options.
        presence: How much each output's talker is heard, from 0 to 1, ``(batch, sources, blocks)``.
            The blocks span the input. An output without a talker has zeros.
        mics: For ``ref_mic="own"``, each output's microphone.
    """

    def __init__(self, blind: IVA, presence: Tensor, mics: Sequence[int] | None) -> None:
        stages = list(blind.stages)
        # Bins that drift to another source would blur whose output is whose.
        stages[-1] = (
            stages[-1]
            if any(stage.repair for stage in stages)
            else replace(stages[-1], repair=True)
        )
        if presence.flatten(1).any(1).all():
            stages.insert(0, Stage("ip2", _ITERATIONS, _TurnPrior(presence), normalize=True))
        super().__init__(
            stages,
            n_src=presence.shape[1],
            ref_mic=blind.ref_mic,
            backend=blind.backend,
            start=blind.start,
            skip_pauses=blind.skip_pauses,
        )
        self._presence, self._mics = presence, mics

    def _rearranges(self) -> bool:
        return True

    def _arranged(self, solution: Solution) -> Solution:
        mics = self._mics
        if mics is not None:
            solution = solution._at_own_microphones()
        sources = solution.sources[:, :, ::3].contiguous()  # Neighbouring bins say much the same.
        peak = torch.view_as_real(sources).abs().amax((1, 2, 3, 4)).clamp_min(TINY)
        energy = squared_magnitude(sources / peak.view(-1, 1, 1, 1)).sum(2)
        presence = adaptive_avg_pool1d(self._presence, energy.shape[-1]).to(energy)
        # Roots favour steady speech over one bang, and both over the pauses.
        shares = energy * (energy.sum(1, keepdim=True) + TINY).rsqrt()
        scores = presence @ shares.mT
        scores = scores / (scores.sum(-1, keepdim=True) + TINY)
        if mics is None:
            return solution._rearranged(best_match(scores).argmax(-1), int(self.ref_mic))
        scores = scores + affinity(solution._shares())[..., [*mics]].mT
        order = best_match(scores).argmax(-1)
        return solution._rearranged(order, order.new_tensor(mics).expand_as(order))
