"""Dereverberation of spectra by weighted prediction error."""

import torch
from torch import Tensor, nn

from ..checks import Lengths, as_lengths, check_count, check_positive, check_spectra
from ..choices import BACKENDS, check_choice
from .regression import FRAMES_PER_COEFFICIENT, Regression


class WPE(nn.Module):
    """Weighted prediction error dereverberation (Nakatani, Yoshioka, Kinoshita, Miyoshi, Juang).

    In each bin, every microphone loses what all microphones' earlier frames predict of it:
    ``z_t = x_t − Σ_k G_k x_(t − delay − k)``. G minimises ``Σ_t |z_t|² / λ_t``, where λ_t is the
    power of the last estimate of z_t. The defaults suit frames of 64 ms, 16 ms apart.

    Args:
        taps: The number of frames k. None is 30 divided by the microphones, but at least 6.
            A short item gets fewer: one for every 10 × mics of its frames.
        delay: The nearest frame to predict from. Echo that arrives sooner stays.
        n_iter: How often G and λ are estimated.
        smoothing: How much the frames on either side count in λ_t.
        floor: Added to λ_t, as a fraction of the bin's mean power.
        loading: Added to the covariance's diagonal, as a fraction of its mean. In complex64,
            less than 1e-7 is lost to rounding.
        backend: As for :class:`IVA`. ``"cuda"``, and the kernel's backward pass, run on tensors.

    Example:
        >>> spectra = torch.randn(4, 2, 513, 300, dtype=torch.complex64)
        >>> WPE()(spectra, lengths=[300, 250, 300, 120]).shape
        torch.Size([4, 2, 513, 300])
    """

    def __init__(
        self,
        taps: int | None = None,
        delay: int = 2,
        n_iter: int = 3,
        *,
        smoothing: float = 0.3,
        floor: float = 1e-2,
        loading: float = 1e-5,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if taps is not None:
            check_count("taps", taps)
        check_count("delay", delay)
        check_count("n_iter", n_iter)
        if smoothing != 0:
            check_positive("smoothing", smoothing)
        check_positive("floor", floor)
        check_positive("loading", loading)
        check_choice("backend", backend, BACKENDS)
        self.taps, self.delay, self.n_iter = taps, delay, n_iter
        self.smoothing, self.floor, self.loading = smoothing, floor, loading
        self.backend = backend

    def forward(self, spectra: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Dereverberate ``(..., mics, freq, frames)`` into the same shape.

        Args:
            spectra: Complex STFTs of 1 to 32 microphones.
            lengths: Each item's valid frames, ``(...)``. The rest is ignored and comes out zero.
        """
        check_spectra(spectra, allow_mono=True)
        n_mics, _, n_frames = spectra.shape[-3:]
        frames = as_lengths(lengths, spectra.shape[:-3], 1, n_frames, "frames")
        if frames is None:
            frames = torch.full(spectra.shape[:-3], n_frames, device=spectra.device)
        frames = frames.to(spectra.device)
        most_taps = max(self._most_taps(n_mics, n_frames), 1)
        regression = Regression(
            most_taps, self.delay, self.n_iter, self.loading, self.floor, self.smoothing
        )
        return regression(spectra, frames, self._taps_for(n_mics, frames), self.backend)

    def _most_taps(self, n_mics: int, n_frames: int) -> int:
        return min(self._wanted_taps(n_mics), n_frames // (FRAMES_PER_COEFFICIENT * n_mics))

    def _taps_for(self, n_mics: int, frames: Tensor) -> Tensor:
        return (frames // (FRAMES_PER_COEFFICIENT * n_mics)).clamp_max(self._wanted_taps(n_mics))

    def _wanted_taps(self, n_mics: int) -> int:
        return self.taps or max(round(30 / n_mics), 6)

    def extra_repr(self) -> str:
        return f"taps={self.taps}, delay={self.delay}, n_iter={self.n_iter}"
