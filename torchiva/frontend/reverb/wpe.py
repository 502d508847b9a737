"""Dereverberation of spectra by weighted prediction error."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...base.checks import (
    Lengths,
    as_lengths,
    check_count,
    check_no_transform,
    check_positive,
    check_spectra,
    length_mask,
    non_negative,
)
from ...base.choices import BACKENDS, check_choice
from ...base.limits import MOST_ITERATIONS, MOST_TAPS
from ...base.names import public
from ...base.pickling import Portable
from ...linalg.basics import TINY
from ...migrations import State, wpe_solution_state
from .regression import FRAMES_PER_COEFFICIENT, Regression

_LOW_BINS = 256  # Up to 4 kHz on frames of 64 ms. Above, a room rings about half as long.


@public("torchiva")
@dataclass(eq=False, repr=False)
class WPESolution:
    """What :meth:`WPE.solve` found.

    Attributes:
        output: The dereverberated spectra, ``(..., mics, freq, frames)``.
        filters: Each G_k, ``(..., freq, taps, mics, mics)``. Those past an item's taps are zero.
    """

    output: Tensor
    filters: Tensor
    _delay: int

    def apply(self, spectra: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Filter another signal ``(..., mics, freq, frames)`` from the same microphones."""
        check_spectra(spectra, allow_mono=True)
        if spectra.shape[-3:-1] != self.output.shape[-3:-1]:
            raise ValueError(
                f"These filters are for (mics, freq) = {tuple(self.output.shape[-3:-1])}, but the "
                f"input's shape is {tuple(spectra.shape)}. Use the same microphones and frame size."
            )
        job = Regression(self.filters.shape[-3], self._delay, n_iter=0, loading=0)
        return job.apply(self.filters.to(spectra), spectra, _frames_of(spectra, lengths))

    def __getstate__(self) -> State:
        state = dict(vars(self))
        state["delay"] = state.pop("_delay")
        return state

    def __setstate__(self, state: State) -> None:
        vars(self).update(wpe_solution_state(state))
        self._delay = vars(self).pop("delay")


@public("torchiva")
class WPE(Portable):
    """Weighted prediction error dereverberation (Nakatani, Yoshioka, Kinoshita, Miyoshi, Juang).

    In each bin, every microphone loses what all microphones' earlier frames predict of it:
    ``z_t = x_t − Σ_k G_k x_(t − delay − k)``. G minimises ``Σ_t |z_t|² / λ_t``, where λ_t is the
    power of the last estimate of z_t. The defaults suit frames of 64 ms, 16 ms apart.

    Args:
        taps: The number of frames k. None is 30 divided by the microphones, but at least 6.
            A short item gets fewer: one for every 10 × mics of its frames.
        delay: The nearest frame to predict from. Reflections that arrive sooner stay.
        n_iter: How often G and λ are estimated.
        smoothing: How much the frames on either side count in λ_t.
        floor: Added to λ_t, as a fraction of the bin's mean power.
        loading: Added to the covariance's diagonal, as a fraction of its mean. In complex64,
            less than 1e-7 is lost to rounding.
        backend: As for :class:`IVA`. What ``"cuda"`` cannot take runs on tensors.
        quick: Halve the time, as ``reverb="keep"`` does. Early fits have half the taps. So have the
            bins from 256 on, which are fitted only once, as are stereo and input with a mask.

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
        quick: bool = False,
    ) -> None:
        super().__init__()
        if taps is not None:
            check_count("taps", taps, most=MOST_TAPS)
        check_count("delay", delay, most=MOST_TAPS)
        check_count("n_iter", n_iter, most=MOST_ITERATIONS)
        if smoothing != 0:
            check_positive("smoothing", smoothing)
        check_positive("floor", floor)
        check_positive("loading", loading)
        check_choice("backend", backend, BACKENDS)
        self.taps, self.delay, self.n_iter = taps, delay, n_iter
        self.smoothing, self.floor, self.loading = smoothing, floor, loading
        self.backend, self.quick = backend, quick

    def forward(
        self,
        spectra: Tensor,
        lengths: Lengths | None = None,
        *,
        power: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Dereverberate ``(..., mics, freq, frames)`` into the same shape.

        Args:
            spectra: Complex STFTs of 1 to 32 microphones.
            lengths: Each item's valid frames, ``(...)``. The rest is ignored and comes out zero.
            power: λ_t from a network, at any scale, so that G is fitted once. It is non-negative
                ``(..., freq, frames)``, or the same for each microphone.
            mask: Like ``power``, but a factor of the estimate's own power in every iteration.
        """
        return self.solve(spectra, lengths, power=power, mask=mask).output

    def solve(
        self,
        spectra: Tensor,
        lengths: Lengths | None = None,
        *,
        power: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> WPESolution:
        """Like a call, but give the filters too."""
        check_no_transform()
        check_spectra(spectra, allow_mono=True)
        n_mics, _, n_frames = spectra.shape[-3:]
        frames = _frames_of(spectra, lengths)
        if power is not None and mask is not None:
            raise ValueError("Give WPE a power or a mask, but not both.")
        name, side = ("mask", mask) if power is None else ("power", power)
        side = None if side is None else _as_side(name, side, spectra, frames)
        job = self._job(n_mics, n_frames, has_mask=mask is not None)
        job = job if power is None else replace(job, n_iter=1, side_is_power=True)
        fit = job.fit(spectra, frames, taps_for(self, n_mics, frames), self.backend, side)
        return WPESolution(*fit, self.delay)

    def _job(self, n_mics: int, n_frames: int, has_mask: bool) -> Regression:
        taps = max(most_taps(self, n_mics, n_frames), 1)
        job = Regression(taps, self.delay, self.n_iter, self.loading, self.floor, self.smoothing)
        if not self.quick:
            return job
        # An array gains half a decibel by a second fit, unless a mask has told the first as much.
        n_iter = self.n_iter if n_mics > 2 and not has_mask else 1
        half = (_wanted_taps(self, n_mics) + 1) // 2
        return replace(job, n_iter=n_iter, few_taps=half, low_bins=_LOW_BINS)

    def extra_repr(self) -> str:
        return f"taps={self.taps}, delay={self.delay}, n_iter={self.n_iter}"


def most_taps(wpe: WPE, n_mics: int, n_frames: int) -> int:
    """The taps that an input of ``n_frames`` gets."""
    return min(_wanted_taps(wpe, n_mics), n_frames // (FRAMES_PER_COEFFICIENT * n_mics))


def taps_for(wpe: WPE, n_mics: int, frames: Tensor) -> Tensor:
    """The same for each item's ``frames``."""
    return (frames // (FRAMES_PER_COEFFICIENT * n_mics)).clamp_max(_wanted_taps(wpe, n_mics))


def _wanted_taps(wpe: WPE, n_mics: int) -> int:
    return wpe.taps or max(round(30 / n_mics), 6)


def _frames_of(spectra: Tensor, lengths: Lengths | None) -> Tensor:
    batch, n_frames = spectra.shape[:-3], spectra.shape[-1]
    frames = as_lengths(lengths, batch, 1, n_frames, "frames")
    if frames is None:
        return torch.full(batch, n_frames, device=spectra.device)
    return frames.to(spectra.device)


def _as_side(name: str, side: Tensor, spectra: Tensor, frames: Tensor) -> Tensor:
    """``(..., freq, frames)``, with a peak of one in each bin."""
    if not isinstance(side, Tensor) or side.is_complex():
        raise TypeError(f"{name} must be a real tensor. Take the magnitude of a complex one.")
    side = side.to(spectra.real)
    side = side.mean(-3) if side.ndim == spectra.ndim else side
    if side.shape != (shape := (*spectra.shape[:-3], *spectra.shape[-2:])):
        raise ValueError(f"{name} must be (..., freq, frames) = {shape}, not {tuple(side.shape)}.")
    side = torch.where(length_mask(frames, side.shape[-1]).unsqueeze(-2), side, 0)
    side = non_negative(side, f"{name} holds negative values. Pass no logits or decibels.")
    return side / side.detach().amax(-1, keepdim=True).clamp_min(TINY)
