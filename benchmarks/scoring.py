"""BSS Eval gains over the unprocessed first microphone, from ``fast_bss_eval``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from fast_bss_eval.torch import square_cosine_metrics
from scipy.optimize import linear_sum_assignment

from benchmarks.scenes import Scene

FILTER_TAPS = 512


class Gains(NamedTuple):
    """In dB: the mean over sources, minus the same figure for the first microphone."""

    sdr: float
    sir: float
    sar: float


FAILED = Gains(math.nan, math.nan, math.nan)


def gains(scene: Scene, estimates: torch.Tensor | np.ndarray) -> Gains:
    """Score ``estimates`` (sources, samples), in any order, with 512-tap filters.

    Estimates beyond the number of references are left out, the least useful first. Output that
    is not finite, or has a silent source, scores `FAILED`.
    """
    return gains_of_each(scene, [estimates])[0]


def gains_of_each(scene: Scene, candidates: Sequence[torch.Tensor | np.ndarray]) -> list[Gains]:
    """`gains` for several separations of one scene, which share the work on the references."""
    signals = [torch.as_tensor(c).detach().cpu().double() for c in (scene.mixture[:1], *candidates)]
    for signal in signals[1:]:
        if signal.ndim != 2 or len(signal) < scene.n_src or signal.shape[1] != signals[0].shape[1]:
            wanted = tuple(scene.references.shape)
            raise ValueError(f"estimates must be shaped {wanted}, got {tuple(signal.shape)}")
    usable = [bool(s.isfinite().all() and s.any(dim=-1).all()) for s in signals]
    stacked = torch.cat(
        [s if ok else signals[0].expand_as(s) for s, ok in zip(signals, usable, strict=True)]
    )
    ratios = _ratios(scene.references.double(), stacked)
    microphone, *separated = ratios.split([len(signal) for signal in signals], dim=-1)
    before = microphone.mean(dim=(1, 2))
    return [
        Gains(*(_best_assignment(after) - before).tolist()) if ok else FAILED
        for after, ok in zip(separated, usable[1:], strict=True)
    ]


def worst_tenth(values: Sequence[float]) -> float:
    """The mean of the lowest tenth of ``values`` (at least one of them)."""
    return float(np.mean(sorted(values)[: math.ceil(len(values) / 10)]))


def _ratios(references: torch.Tensor, estimates: torch.Tensor) -> torch.Tensor:
    """SDR, SIR and SAR of every pairing, (3, references, estimates)."""
    target, explained = square_cosine_metrics(references, estimates, filter_length=FILTER_TAPS)
    shares = torch.stack([target, target / explained, explained]).clamp(1e-15, 1 - 1e-15)
    return 10 * torch.log10(shares / (1 - shares))


def _best_assignment(ratios: torch.Tensor) -> torch.Tensor:
    """Mean SDR, SIR and SAR (3,) of the pairing with the highest SIR, as BSS Eval chooses it."""
    references, estimates = linear_sum_assignment(ratios[1].numpy(), maximize=True)
    return ratios[:, references, estimates].mean(dim=-1)
