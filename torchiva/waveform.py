"""Separation from waveform to waveform."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .audio.framing import ARRAY_FRAME_SECONDS, frame_length
from .audio.signal import as_float
from .checks import Lengths, as_lengths, check_waveform, length_mask
from .choices import OWN, REVERBS, check_choice
from .compat import Migrated, former_members
from .enhance import WPE, Dereverberation, Postfilter
from .layers import IVA
from .linalg.basics import TINY
from .prepare.close_mics import bleed
from .recipes import default_iva
from .stft import STFT, Window

Audio = TypeVar("Audio", Tensor, np.ndarray)


class Separator(Migrated, nn.Module):
    """A differentiable layer from microphone waveforms to source waveforms.

    The output has the input's length and no delay. With as many sources as microphones, they
    add up to the reference microphone, unless the echo is removed.

    Args:
        sample_rate: In hertz.
        iva: The layer that separates the spectra. None is the default recipe, which gives the
            loudest source first.
        n_fft: The frame in samples. None is about 256 ms, or the ``frame_seconds`` of a prior
            that has one, as trained priors do. Unless ``reverb`` is ``"ignore"``, it is at most
            384 ms from 3 microphones on, 256 ms from 6 and 192 ms from 8.
        hop_length: The step between frames. None is a quarter of the frame.
        window: ``"hann"``, ``"hamming"``, ``"blackman"``, a tensor of ``n_fft`` values, or a
            function such as ``torch.kaiser_window``.
        n_src: How many sources the default recipe finds. None is one for each microphone.
        prior: A source model for the default recipe, such as ``priors.speech()``.
        ref_mic: The microphone at which the default recipe gives the sources. ``"own"``, for
            talkers with a microphone each, gives each at theirs, in the microphones' order.
        backend: The default recipe's backend. Set these last four on ``iva`` if you pass one.
        reverb: What to do about echo that is longer than a frame. ``"remove"`` runs :class:`WPE`
            first, and gives the dry talkers. ``"keep"`` then gives each talker their echo back,
            as the reference microphone heard it. ``"ignore"`` does neither, and is the fastest.

    Example:
        >>> Separator(16000, n_src=2)(torch.randn(3, 4, 32000)).shape
        torch.Size([3, 2, 32000])
    """

    # The version of the state dict's layout.
    _version = 1

    def __init__(
        self,
        sample_rate: float,
        iva: IVA | None = None,
        *,
        n_fft: int | None = None,
        hop_length: int | None = None,
        window: Window = "hann",
        n_src: int | None = None,
        prior: Callable[..., Tensor] | None = None,
        ref_mic: int | str = 0,
        backend: str = "auto",
        reverb: str = "ignore",
    ) -> None:
        super().__init__()
        check_choice("reverb", reverb, REVERBS)
        self.sample_rate = sample_rate
        if iva is None:
            iva = default_iva(n_src=n_src, prior=prior, ref_mic=ref_mic, backend=backend)
        elif not isinstance(iva, nn.Module):
            raise TypeError(f"iva must be a layer such as torchiva.FasterIVA(), not {iva!r}.")
        elif n_src is not None or prior is not None or ref_mic != 0 or backend != "auto":
            raise ValueError(
                "n_src, prior, ref_mic and backend set up the default recipe. With iva=, give "
                "them to that layer instead, as in FasterIVA(n_src=2)."
            )
        chosen = frame_length(sample_rate, iva) if n_fft is None else n_fft
        self.stft = STFT(sample_rate, chosen, hop_length, window)
        self.iva, self._reverb = iva, reverb
        if reverb == "ignore":
            return
        backend = regression_backend(iva)
        self._dereverberation = Dereverberation(WPE(n_iter=2, backend=backend))
        self._postfilter = Postfilter(backend=backend)
        self._array_stfts = nn.ModuleList()
        if n_fft is None and hop_length is None and not isinstance(window, Tensor):
            for n_mics in ARRAY_FRAME_SECONDS:
                size = frame_length(sample_rate, iva, n_dry_mics=n_mics)
                self._array_stfts.append(STFT(sample_rate, size, window=window))

    @property
    def reverb(self) -> str:
        """``"keep"``, ``"remove"`` or ``"ignore"``."""
        return self._reverb

    def forward(self, waveform: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Separate ``(..., mics, samples)`` into ``(..., sources, samples)``.

        Args:
            waveform: float64 stays float64; every other real type becomes float32.
            lengths: Each item's valid samples, ``(...)``. The rest is ignored and comes out zero.
        """
        waveform, samples = prepare(waveform, lengths, self.stft)
        stft = self._stft_for(waveform.shape[-2])
        if _gives_own(self):
            return self._at_own_microphones(waveform, samples, stft)
        if (found := self._echo(waveform, samples)) is None:
            return self._separate(waveform, samples, stft)
        echo, strength = found
        dry = self._separate(waveform - echo, samples, stft)
        heard = echo.narrow(-2, getattr(self.iva, "ref_mic", 0), 1)
        kept = heard if self.reverb == "keep" else None
        sources = self._postfilter(dry, samples, self.sample_rate, kept, strength)
        return _loudest_first(sources) if getattr(self.iva, "sort", False) else sources

    def _at_own_microphones(self, waveform: Tensor, samples: Tensor | None, stft: STFT) -> Tensor:
        if (found := self._echo(waveform, samples)) is not None:
            waveform = waveform - found[0]
        spectra = stft(waveform, samples)
        frames = None if samples is None else stft.n_frames(samples)
        solution = self.iva.solve(spectra, frames, sample_rate=self.sample_rate)
        sources = stft.inverse(solution.sources, waveform.shape[-1], samples)
        if self.reverb != "ignore":
            sources = self._postfilter(
                sources, samples, self.sample_rate, None, sources.new_ones(())
            )
        # Any filter would only add its own error to a microphone that hears nobody else.
        mics = torch.as_tensor(solution._ref_mic, device=waveform.device).unsqueeze(-1)
        if samples is not None:
            valid = length_mask(samples, waveform.shape[-1]).unsqueeze(-2)
            waveform = torch.where(valid, waveform, 0)
            spectra = (
                spectra * length_mask(stft.n_frames(samples), spectra.shape[-1])[..., None, None, :]
            )
        shared = bleed(spectra).unsqueeze(-1).take_along_dim(mics, -2)
        return torch.lerp(waveform.take_along_dim(mics, -2), sources, shared.to(sources.dtype))

    def _echo(self, waveform: Tensor, samples: Tensor | None) -> tuple[Tensor, Tensor] | None:
        # Close to the mouth there is little echo, and crosstalk cancellation alone does better.
        if self.reverb == "ignore" or (self.reverb == "keep" and _gives_own(self)):
            return None
        return self._dereverberation(waveform, samples, self.sample_rate, self.reverb == "keep")

    def _stft_for(self, n_mics: int) -> STFT:
        if self.reverb == "ignore":
            return self.stft
        chosen: Any = self.stft
        for least, stft in zip(ARRAY_FRAME_SECONDS, self._array_stfts, strict=False):
            chosen = stft if n_mics >= least else chosen
        return chosen

    def _separate(self, waveform: Tensor, samples: Tensor | None, stft: STFT) -> Tensor:
        frames = None if samples is None else stft.n_frames(samples)
        sources = self.iva(stft(waveform, samples), frames, sample_rate=self.sample_rate)
        return stft.inverse(sources, waveform.shape[-1], samples)

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, reverb={self.reverb!r}"


def regression_backend(iva: nn.Module) -> str:
    """A kernel that serves the layer need not serve regressions: they can have a channel more."""
    return "tensor" if getattr(iva, "backend", None) in ("tensor", "reference") else "auto"


def _gives_own(separator: Separator) -> bool:
    return getattr(separator.iva, "ref_mic", 0) == OWN


def _loudest_first(sources: Tensor) -> Tensor:
    """Echo can change the order that the dry talkers had."""
    values = sources.detach()
    levels = (values / values.amax((-2, -1), keepdim=True).clamp_min(TINY)).norm(dim=-1)
    order = levels.argsort(dim=-1, descending=True, stable=True)
    return sources.gather(-2, order.unsqueeze(-1).expand_as(sources))


def from_numpy(waveform: np.ndarray, double: bool = False) -> Tensor:
    """A float copy of any array, whatever its strides, byte order or flags."""
    if waveform.dtype.kind == "c":
        return torch.from_numpy(waveform.astype(np.complex64))
    return torch.from_numpy(as_float(waveform, np.float64 if double else np.float32))


def as_float32(waveform: Tensor) -> Tensor:
    """At the same scale. Unsigned samples are centred."""
    if waveform.dtype.is_signed or waveform.dtype == torch.bool:
        return waveform.float()
    return waveform.float() - 2.0 ** (8 * waveform.element_size() - 1)


def prepare(waveform: Tensor, lengths: Lengths | None, stft: STFT) -> tuple[Tensor, Tensor | None]:
    """Check a waveform and its lengths; give it in a float type and them on its device."""
    check_waveform(waveform)
    n_mics, n_samples = waveform.shape[-2:]
    fewest = stft.fewest_samples(n_mics)
    if n_samples < fewest:
        raise ValueError(
            f"{n_samples} samples give fewer frames than the {n_mics} microphones. Pass at least "
            f"{fewest} samples as (..., mics, samples), or a smaller n_fft and hop_length."
        )
    samples = as_lengths(lengths, waveform.shape[:-2], fewest, n_samples, "samples")
    waveform = waveform if waveform.dtype == torch.float64 else as_float32(waveform)
    return waveform, None if samples is None else samples.to(waveform.device)


__getattr__ = former_members("waveform")
