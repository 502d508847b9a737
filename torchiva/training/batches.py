"""Training batches: partly separated mixtures, subsampled in frequency.

Bins interact only through the prior, which pools them into bands. A few bins from each band
therefore train it almost as well as all of them, at a quarter of the cost.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..layers import IVA
from ..priors.warping import band_position
from ..recipes import default_iva
from ..simulation.corpus import Corpus
from ..simulation.rooms import SAMPLE_RATE
from ..simulation.scenes import choose
from ..stage import Stage
from ..stft import STFT
from .mixtures import draw_mixtures

_TALKERS = {2: 0.5, 3: 0.38, 4: 0.12}
_SAMPLES = {81920: 0.15, 131072: 0.35, 163840: 0.4, 196608: 0.1}
_FRAMES = {(8192, 2048): 0.55, (6144, 1536): 0.2, (4096, 1024): 0.2, (2048, 1024): 0.05}
_TOP_HZ = {8000: 0.88, 4000: 0.08, 5500: 0.04}
_BINS_PER_BAND = 5


@dataclass
class TrainingBatch:
    mixture: Tensor
    """``(B, M, bins, T)``."""
    references: Tensor
    """``(B, N, bins, T)``."""
    separating: Tensor
    """The filters so far, ``(B, bins, N, M)``. Each training step moves them on."""
    hz: Tensor
    """The frequency of each bin that was kept."""
    bin_hz: float


@torch.no_grad()
def draw_batch(
    corpus: Corpus,
    n_talkers: int,
    n_bands: int,
    device: torch.device,
    rng: np.random.Generator,
) -> TrainingBatch:
    """Mixtures with about ``n_talkers`` talkers in all, and a blind start on them."""
    n_src, n_samples = choose(_TALKERS, rng), choose(_SAMPLES, rng)
    mixtures = draw_mixtures(corpus, max(round(n_talkers / n_src), 1), n_src, n_samples, rng)
    stft = STFT(SAMPLE_RATE, *choose(_FRAMES, rng))
    bin_hz = SAMPLE_RATE / stft.n_fft
    n_bins = int(choose(_TOP_HZ, rng) / bin_hz) + 1
    mixture, references = (stft(part.to(device))[..., :n_bins, :] for part in mixtures)

    # Mostly the prior refines the blind recipe, but it must also work from next to nothing.
    blind = default_iva() if rng.random() < 0.7 else IVA([Stage("pairwise", 1)])
    solution = blind.solve(mixture, sample_rate=2 * (n_bins - 1) * bin_hz)

    hz = torch.arange(n_bins, device=device) * bin_hz
    slots = (band_position(hz, n_bands) * _BINS_PER_BAND + rng.random()).floor()
    kept = slots.diff(prepend=slots[:1] - 1).nonzero()[:, 0]
    return TrainingBatch(
        mixture[..., kept, :],
        references[..., kept, :],
        solution._separating[:, kept],
        hz[kept],
        bin_hz,
    )
