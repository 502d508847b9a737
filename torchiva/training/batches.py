"""Training batches: excerpts of mixtures, subsampled in frequency, and how far each has come.

Bins interact only through the prior, which pools them into bands. A few bins from each band
therefore train it almost as well as all of them, at a tenth of the cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..frontend.stft import STFT
from ..iva.recipes import default_iva
from ..iva.solution import workings_of
from ..priors import Grid, Neural
from ..priors.warping import band_position
from .mixtures import Mixture
from .simulation.rooms import SAMPLE_RATE
from .simulation.scenes import choose

N_ITERATIONS = 7
_UNITARY_ITERATIONS = {2: 0.2, 3: 0.3, 4: 0.15, 5: 0.1, 7: 0.25}  # The rest are IP2.
_SAMPLES = {32768: 0.05, 49152: 0.12, 81920: 0.13, 131072: 0.2, 163840: 0.5}
_FRAMES = {
    (8192, 2048): 0.48, (6144, 1536): 0.34, (4096, 1024): 0.08, (3072, 768): 0.05,
    (2048, 512): 0.02, (2048, 1024): 0.02, (1024, 256): 0.01,
}  # fmt: skip
_MOST_FRAMES = 220
_TOP_HZ = {8000: 0.92, 4000: 0.05, 5500: 0.03}
_STRIDES = {1: 0.55, 4: 0.35, 8: 0.1}
_BINS_PER_BAND = 6
# How often spare microphones get outputs too, as they do when nobody has counted the talkers.
_UNCOUNTED_SHARE = 0.25


@dataclass
class TrainingBatch:
    mixture: Tensor
    """``(B, M, bins, T)``."""
    references: Tensor
    """``(B, N, bins, T)``. Those after the first ``n_talkers`` share the noise."""
    n_talkers: int
    hz: Tensor
    """The frequency of each bin that was kept."""
    grid: Grid
    """That of the bins that they were picked from."""
    start: str
    rules: list[str]
    """The iterations to come. Each training step runs one."""
    separating: Tensor | None = None
    """The filters so far, at any scale, ``(B, bins, N, M)``."""


@torch.no_grad()
def draw_batch(
    pool: Sequence[Mixture], n_sources: int, prior: Neural, rng: np.random.Generator
) -> TrainingBatch:
    """Excerpts of mixtures of one size from ``pool``, with about ``n_sources`` outputs in all."""
    alike = _alike(pool, rng)
    n_mics, n_talkers = len(alike[0].microphones), len(alike[0].references)
    n_src = n_talkers
    if rng.random() < _UNCOUNTED_SHARE:
        n_src = n_mics if rng.random() < 0.5 else min(n_talkers + 1, n_mics)

    stft = STFT(SAMPLE_RATE, *choose(_FRAMES, rng))
    spectra = _excerpts(alike[: max(round(n_sources / n_src), 1)], stft, rng)
    top_hz = choose(_TOP_HZ, rng)
    spectra = spectra[..., : top_hz * stft.n_fft // SAMPLE_RATE + 1, :]

    grid = Grid.of(spectra[:, :n_mics], None, 2 * top_hz).every(choose(_STRIDES, rng))
    hz = torch.arange(grid.n_bins, device=spectra.device) * grid.bin_hz
    slots = (band_position(hz, prior.n_bands) * _BINS_PER_BAND + rng.random()).floor()
    kept = slots.diff(prepend=slots[:1] - 1).nonzero()[:, 0]
    mixture, talkers = spectra.mT[..., kept * grid.stride].mT.split([n_mics, n_talkers], 1)
    noise = (mixture[:, :1] - talkers.sum(1, keepdim=True)).expand(-1, n_src - n_talkers, -1, -1)

    n_unitary = choose(_UNITARY_ITERATIONS, rng) if prior.joint else 0
    rules = ["evd"] * n_unitary + ["ip2"] * (N_ITERATIONS - n_unitary)
    start = "principal" if n_src < n_mics and rng.random() < 0.75 else "whitened"
    references = torch.cat([talkers, noise], 1)
    batch = TrainingBatch(mixture, references, n_talkers, hz[kept], grid, start, rules)
    if prior.joint:
        return batch
    # A network that sees one source at a time can only refine.
    blind = default_iva(n_src=n_src).solve(spectra[:, :n_mics], sample_rate=2 * top_hz)
    return replace(batch, separating=workings_of(blind).separating[:, kept * grid.stride])


def draw_spectra(
    pool: Sequence[Mixture], n_talkers: int, stft: STFT, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The microphones and the talkers of excerpts of one size, with all of their bins."""
    alike = _alike(pool, rng)
    sizes = [len(alike[0].microphones), len(alike[0].references)]
    spectra = _excerpts(alike[: max(round(n_talkers / sizes[1]), 1)], stft, rng)
    microphones, talkers = spectra.split(sizes, 1)
    return microphones, talkers


def _alike(pool: Sequence[Mixture], rng: np.random.Generator) -> list[Mixture]:
    """A random mixture, and then those with as many talkers and at least as many microphones."""
    mixtures = [pool[index] for index in rng.permutation(len(pool))]
    n_mics, n_talkers = len(mixtures[0].microphones), len(mixtures[0].references)
    alike = [x for x in mixtures if len(x.references) == n_talkers and len(x.microphones) >= n_mics]
    return sorted(alike, key=lambda mixture: len(mixture.microphones))


def _excerpts(mixtures: Sequence[Mixture], stft: STFT, rng: np.random.Generator) -> Tensor:
    """Spectra of as many microphones as the first has, then the talkers, ``(B, M + N, F, T)``."""
    n_mics = len(mixtures[0].microphones)
    n_samples = min(choose(_SAMPLES, rng), _MOST_FRAMES * stft.hop_length)
    excerpts = [
        torch.cat([x.microphones[:n_mics], x.references]).roll(int(rng.integers(2**20)), -1)
        for x in mixtures
    ]
    return stft(torch.stack(excerpts)[..., :n_samples])
