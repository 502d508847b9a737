"""Noise: spare outputs for it in the separation, and a learned post-filter after."""

from .denoiser import Denoiser, shared_denoiser

__all__ = ["Denoiser", "shared_denoiser"]
