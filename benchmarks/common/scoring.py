"""BSS Eval gains over the unprocessed first microphone, and tables of them.

``fast_bss_eval`` defines the scores: see `library_gains`. It transforms each signal whole and
factorises the references at every call, which costs far more than separating does. `gains` gives
the same figures from short transforms and one factorisation a scene, and `Scorer` checks the one
against the other as a benchmark runs.
"""

import argparse
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import fast_bss_eval
import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from benchmarks.common import timing
from benchmarks.common.scenes import Scene

FILTER_TAPS = 512
_N_FFT = 4096
_BLOCK = _N_FFT - FILTER_TAPS

Method = Callable[[Scene], torch.Tensor]
Scores = dict[str, dict[str, list[float | None]]]  # SDR gains by method and suite; None: not run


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
    signals = _checked(scene, estimates)
    if signals is None:
        return FAILED
    projector = _projector(scene)
    ratios = projector.ratios(signals)
    references, chosen = linear_sum_assignment(ratios[1].numpy(), maximize=True)
    return Gains(*(ratios[:, references, chosen].mean(dim=-1) - projector.unprocessed).tolist())


def library_gains(scene: Scene, estimates: torch.Tensor | np.ndarray) -> Gains:
    """`gains`, by ``fast_bss_eval.bss_eval_sources`` itself; 20 to 50 times as slow."""
    signals = _checked(scene, estimates)
    if signals is None:
        return FAILED
    microphone = scene.mixture[:1].double().expand(scene.n_src, -1)
    after, before = (
        torch.stack(fast_bss_eval.bss_eval_sources(scene.references.double(), s, clamp_db=150)[:3])
        for s in (signals, microphone)
    )
    return Gains(*(after - before).mean(dim=-1).tolist())


class Scorer:
    """`gains`, with every ``check_every``-th score taken from ``fast_bss_eval`` and compared."""

    def __init__(self, check_every: int) -> None:
        self.check_every = check_every
        self.n_scored = 0

    def __call__(self, scene: Scene, estimates: torch.Tensor | np.ndarray) -> Gains:
        quick = gains(scene, estimates)
        due = self.n_scored % self.check_every == 0
        self.n_scored += 1
        if not due:
            return quick
        exact = library_gains(scene, estimates)
        if not np.allclose(quick[:2], exact[:2], rtol=0, atol=1e-3, equal_nan=True):
            raise ArithmeticError(f"{scene.name}: fast_bss_eval gives {exact}, we give {quick}")
        return exact


def add_scoring_option(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--check-every",
        type=int,
        default=default,
        metavar="N",
        help="take every Nth new score from fast_bss_eval itself (1: all; default: %(default)s)",
    )


def worst_tenth(values: Sequence[float]) -> float:
    """The mean of the lowest tenth of ``values`` (at least one of them)."""
    return float(np.mean(sorted(values)[: math.ceil(len(values) / 10)]))


def mean_gain(method: Method, suite: Sequence[Scene]) -> float:
    return float(np.mean([gains(scene, method(scene)).sdr for scene in suite]))


def measure(
    methods: Mapping[str, Method], suites: Mapping[str, Sequence[Scene]], check_every: int
) -> Scores:
    scorer = Scorer(check_every)
    scores: Scores = {name: {suite: [] for suite in suites} for name in methods}
    for suite, members in suites.items():
        for scene in members:
            for name, method in methods.items():
                scores[name][suite].append(scorer(scene, method(scene)).sdr)
    return scores


def summary(gains: Sequence[float | None]) -> str | None:
    """Mean (worst tenth) of the scenes that did not fail; None unless every scene was run."""
    if None in gains:
        return None
    finite = [gain for gain in gains if gain is not None and math.isfinite(gain)]
    failed = [f"{len(gains) - len(finite)} failed"] * (len(finite) < len(gains))
    figures = [f"{np.mean(finite):.2f} ({worst_tenth(finite):.2f})"] if finite else []
    return ", ".join(figures + failed)


def print_scores(title: str, scores: Scores) -> None:
    if scores:
        suites = next(iter(scores.values()))
        header = ["Method", *(f"`{name}` ({len(gains)})" for name, gains in suites.items())]
        rows = [[name, *map(summary, by_suite.values())] for name, by_suite in scores.items()]
        timing.print_table(f"SDR gain in dB, mean (worst tenth): {title}", header, rows)


def _checked(scene: Scene, estimates: torch.Tensor | np.ndarray) -> torch.Tensor | None:
    """The estimates in float64, or None if they cannot be scored."""
    signals = torch.as_tensor(estimates).detach().cpu().double()
    wanted = tuple(scene.references.shape)
    if signals.ndim != 2 or len(signals) < wanted[0] or signals.shape[1] != wanted[1]:
        raise ValueError(f"estimates must be shaped {wanted}, got {tuple(signals.shape)}")
    return signals if signals.isfinite().all() and signals.any(dim=-1).all() else None


class _Projector:
    """Projects signals on delayed copies of each reference, and of all references together."""

    def __init__(self, scene: Scene) -> None:
        references = scene.references.double()
        self.blocks = _block_spectra(references, _BLOCK).conj().permute(2, 0, 1).contiguous()
        ahead = self._correlate(references).transpose(1, 2)
        by_lag = torch.cat([ahead.transpose(0, 1)[..., 1:].flip(-1), ahead], dim=-1)
        gram = by_lag.unfold(-1, FILTER_TAPS, 1).flip(-1)  # (reference, reference, delay, delay)
        self.each = _cholesky(gram.diagonal().permute(2, 0, 1))
        self.together = _cholesky(gram.transpose(1, 2).flatten(2).flatten(0, 1))
        self.unprocessed = self.ratios(scene.mixture[:1].double()).mean(dim=(1, 2))

    def ratios(self, signals: torch.Tensor) -> torch.Tensor:
        """SDR, SIR and SAR in dB of every pairing, (3, references, signals)."""
        products = self._correlate(signals / signals.norm(dim=-1, keepdim=True))
        solve = functools.partial(torch.linalg.solve_triangular, upper=False)
        target = solve(self.each, products).square().sum(dim=1)
        explained = solve(self.together, products.flatten(0, 1)).square().sum(dim=0)
        shares = torch.stack([target, target / explained, explained.expand_as(target)])
        return torch.logit(shares, eps=1e-15) * (10 / math.log(10))

    def _correlate(self, signals: torch.Tensor) -> torch.Tensor:
        """Inner products with the delayed references, (references, delays, signals)."""
        cross = self.blocks @ _block_spectra(signals, _N_FFT).permute(2, 1, 0).contiguous()
        return torch.fft.irfft(cross.transpose(0, 1), dim=1)[:, :FILTER_TAPS]


_projector = functools.lru_cache(maxsize=1)(_Projector)


def _block_spectra(signals: torch.Tensor, block_length: int) -> torch.Tensor:
    """Spectra (signals, blocks, bins) of blocks that start every ``_BLOCK`` samples."""
    padding = -signals.shape[-1] % _BLOCK + block_length - _BLOCK
    blocks = torch.nn.functional.pad(signals, (0, padding)).unfold(-1, block_length, _BLOCK)
    return torch.fft.rfft(blocks, n=_N_FFT)


def _cholesky(gram: torch.Tensor) -> torch.Tensor:
    # Band-limited references make the matrix singular to rounding error.
    loaded = gram.clone()
    loaded.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12)
    return torch.linalg.cholesky(loaded)
