"""Gives noise an output of its own, where there is a microphone for it.

In noise, and for people who sway, that gains several decibels. In a quiet room the spare output has
nothing to take but part of a talker. So the layer runs both ways, and a network's ratings decide.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...base.checks import length_mask
from ...base.choices import OWN
from ...iva.layers import IVA, solve_with_spares
from ...iva.solution import Solution, rearranged, workings_of
from ...linalg import best_match, matmul
from ..reverb.filters import filtered, rows_of
from ..stft import STFT
from .bands import coarse_gram
from .networks import QualityNetwork

# The talkers must rate higher with the spare output by this share: high ratings err the most.
_MARGIN = 0.1
_LOUD_NOISE = 0.1  # Beside a spare output with this share of noise, a lone talker needs no margin.


def n_talkers_with_spare(iva: nn.Module, n_mics: int, side: dict[str, Any]) -> int | None:
    """The number of talkers, if they leave a microphone for a spare output.

    A guide or a start already says what the talkers are. With a guide, one gains nothing.
    """
    if not isinstance(iva, IVA) or iva.ref_mic == OWN or {"guide", "init"} & set(side):
        return None
    return iva.n_src if (iva.n_src or n_mics) < n_mics else None


@dataclass(frozen=True)
class SpareRuns:
    """The layer's solutions without and with a spare output, each on its own frames.

    Attributes:
        rows: Each item's talkers and then its spare output, ``(..., N + 1)``, among the first
            run's N outputs, a silent one, and the second run's N + 1.
    """

    stfts: tuple[STFT, STFT]
    solutions: tuple[Solution, Solution]
    rows: Tensor

    @staticmethod
    def fit(
        iva: IVA,
        quality: QualityNetwork,
        stfts: tuple[STFT, STFT],
        waveform: Tensor,
        samples: Tensor | None,
        sample_rate: float,
        side: dict[str, Any],
    ) -> "SpareRuns":
        n_talkers, context = iva.n_src or 0, side.get("context")

        def run(n_spare: int, stft: STFT, spectra: Tensor) -> tuple[Solution, Tensor, Tensor]:
            frames = None if samples is None else stft.n_frames(samples)
            found = solve_with_spares(iva, n_spare, spectra, frames, sample_rate, context)
            heard = workings_of(found).mixture().detach().narrow(-3, int(iva.ref_mic), 1)
            gram, step = coarse_gram([found.sources.detach()], heard, stft, sample_rate)
            valid = None
            if frames is not None:
                valid = length_mask(frames, spectra.shape[-1])[..., None, ::step]
                valid = valid.expand(gram.shape[1:-1]).flatten(0, -2)
            ratings = quality(gram.flatten(1, -3), valid).detach().view(gram.shape[1:-2])
            return found, ratings, gram[0].sum((-2, -1))

        spectra = stfts[0](waveform, samples)
        plain, before, _ = run(0, stfts[0], spectra)
        spectra = spectra if stfts[1] is stfts[0] else stfts[1](waveform, samples)
        wide, after, energy = run(1, stfts[1], spectra)
        after, order = after.sort(dim=-1, descending=True, stable=True)
        before = before.mean(-1, keepdim=True)
        is_loud = energy.gather(-1, order[..., -1:]) > _LOUD_NOISE * energy.sum(-1, True)
        is_clear = is_loud & (after[..., -1:] < 0) & (n_talkers == 1)
        margin = torch.where(is_clear, 0, _MARGIN * before.clamp_min(0))
        is_better = after[..., :-1].mean(-1, True) > before + margin
        own = torch.arange(n_talkers + 1, device=order.device)
        return SpareRuns(stfts, (plain, wide), torch.where(is_better, order + n_talkers + 1, own))

    def sources(self, size: int, samples: Tensor | None) -> Tensor:
        """The waveforms ``(..., N + 1, size)`` of the input that was fitted."""
        runs = zip(self.stfts, self.solutions, strict=True)
        return _chosen(
            [stft.inverse(found.sources, size, samples) for stft, found in runs], self.rows
        )

    def apply(self, waveform: Tensor, samples: Tensor | None, images: bool = False) -> Tensor:
        """As :func:`filtered`."""
        runs = zip(self.solutions, self.stfts, strict=True)
        parts = [filtered(*run, waveform, samples, images) for run in runs]
        return _chosen(parts, self.rows.unsqueeze(-2) if images else self.rows)

    def plain_like(self, sources: Tensor, samples: Tensor | None) -> Solution:
        """The solution without a spare output, in the order that suits ``sources`` best."""
        plain = self.solutions[0]
        theirs = self.stfts[0].inverse(plain.sources.detach(), sources.shape[-1], samples)
        scores = matmul(sources.detach(), theirs.mT)
        order = best_match(scores.reshape(-1, *scores.shape[-2:])).argmax(-1)
        return rearranged(plain, order.view(scores.shape[:-1]))


def _chosen(runs: list[Tensor], rows: Tensor) -> Tensor:
    plain, wide = runs
    return rows_of(torch.cat([plain, torch.zeros_like(plain[..., :1, :]), wide], -2), rows)
