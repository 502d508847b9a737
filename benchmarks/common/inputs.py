"""Inputs for timings, which need no data folder."""

from pathlib import Path

import torch

N_BINS, N_FRAMES = 1025, 157  # 10 s at 16 kHz in the paper's STFT


def random_spectrum(batch: int, n_mics: int, n_frames: int = N_FRAMES) -> torch.Tensor:
    """A complex64 mixture (batch, mics, freq, frames), in ``torch.stft``'s memory order.

    Each source's level varies from frame to frame, so that there is something to separate.
    """
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(batch, *shape, dtype=torch.complex64, generator=generator)

    sources = normal(N_BINS, n_mics, n_frames) * normal(1, n_mics, n_frames).abs().square()
    mixture = normal(N_BINS, n_mics, n_mics) @ sources
    return mixture.permute(0, 2, 3, 1).contiguous().mT


def speech_mixture(n_src: int, data_dir: Path) -> torch.Tensor:
    """Ten seconds (mics, samples) of two or three talkers: measured if possible, or simulated."""
    from benchmarks.common.simulation import paper_scenes  # `gpu` runs without its packages.

    return next(paper_scenes(n_src, data_dir, "quick")).mixture
