"""Separation from waveform to waveform."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .audio.signal import as_float
from .checks import (
    Lengths,
    as_lengths,
    check_choice,
    check_finite,
    check_waveform,
    holds_values,
    length_mask,
)
from .choices import OWN, REVERBS
from .enhance import Dereverberation, Postfilter
from .layers import IVA
from .linalg.basics import TINY
from .prepare.channels import as_signal, placement_advice
from .prepare.close_mics import LevelDifferences, bleed
from .prepare.tones import steady_part
from .priors.placement import on_device
from .recipes import default_iva
from .stft import STFT, Window, default_n_fft

Audio = TypeVar("Audio", Tensor, np.ndarray)

# The longest default frame from so many microphones on, once WPE has shortened the echo. Larger
# arrays need more frames to learn from.
_ARRAY_FRAME_SECONDS = {3: 0.384, 6: 0.256, 8: 0.192}


class Separator(nn.Module):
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
    # Also for pickles from before the option.
    _reverb = "ignore"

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
        chosen = frame_of_prior(iva, sample_rate) if n_fft is None else n_fft
        self.stft = STFT(sample_rate, chosen, hop_length, window)
        self.iva = iva
        if reverb == "ignore":
            return
        backend = regression_backend(iva)
        self._reverb = reverb
        self._dereverberation = Dereverberation(sample_rate, backend, reverb == "keep")
        self._postfilter = Postfilter(sample_rate, backend)
        self._array_stfts = nn.ModuleList()
        if n_fft is None and hop_length is None and not isinstance(window, Tensor):
            for seconds in _ARRAY_FRAME_SECONDS.values():
                size = min(default_n_fft(sample_rate, seconds), self.stft.n_fft)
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
        if not self._dereverberates(waveform):
            return self._separate(waveform, samples, stft)
        echo, strength = self._dereverberation(waveform, samples)
        dry = self._separate(waveform - echo, samples, stft)
        heard = echo.narrow(-2, getattr(self.iva, "ref_mic", 0), 1)
        sources = self._postfilter(dry, heard if self.reverb == "keep" else None, strength, samples)
        return _loudest_first(sources) if getattr(self.iva, "sort", False) else sources

    def _at_own_microphones(self, waveform: Tensor, samples: Tensor | None, stft: STFT) -> Tensor:
        if self._dereverberates(waveform):
            waveform = waveform - self._dereverberation(waveform, samples)[0]
        spectra = stft(waveform, samples)
        frames = None if samples is None else stft.n_frames(samples)
        solution = self.iva.solve(spectra, frames, sample_rate=self.sample_rate)
        sources = stft.inverse(solution.sources, waveform.shape[-1], samples)
        if self.reverb != "ignore":
            sources = self._postfilter(sources, None, sources.new_ones(()), samples)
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

    def _dereverberates(self, waveform: Tensor) -> bool:
        # Close to the mouth there is little echo, and crosstalk cancellation alone does better.
        if self.reverb == "keep" and _gives_own(self):
            return False
        return self.reverb != "ignore" and self._dereverberation.can_fit(waveform)

    def _stft_for(self, n_mics: int) -> STFT:
        if self.reverb == "ignore":
            return self.stft
        chosen: Any = self.stft
        for least, stft in zip(_ARRAY_FRAME_SECONDS, self._array_stfts, strict=False):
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


def frame_of_prior(iva: nn.Module, sample_rate: float) -> int | None:
    wishes = (getattr(module, "frame_seconds", None) for module in iva.modules())
    seconds = next(filter(None, wishes), None)
    return None if seconds is None else default_n_fft(sample_rate, seconds)


def separate(
    waveform: Audio,
    sample_rate: float,
    iva: IVA | None = None,
    *,
    lengths: Lengths | None = None,
    reverb: str | None = None,
    **options: Any,
) -> Audio:
    """Separate the talkers in ``(..., mics, samples)`` into ``(..., sources, samples)``.

    Hum, steady tones and offsets are kept out of the filters. NaN and infinity are refused, and a
    recording with a microphone for each talker gets a warning unless ``ref_mic`` is given.

    A NumPy array gives a NumPy array; float64 arrays, as
    soundfile reads them, are worked in float32 for the native kernel's sake unless another
    backend is named. A prior on another device is copied for the call, and still gets gradients.

    Args:
        waveform: A tensor or a NumPy array.
        sample_rate: In hertz.
        iva: The layer to use. None is the default recipe, which gives the loudest source first.
        lengths: Each item's valid samples, ``(...)``.
        reverb: ``"keep"``, ``"remove"`` or ``"ignore"``, as for :class:`Separator`. None is
            ``"keep"`` with the default recipe, and ``"ignore"`` with ``iva``.
        **options: ``n_src``, ``prior``, ``n_fft`` and the other options of :class:`Separator`.

    Example:
        >>> mixture = np.random.default_rng(0).laplace(size=(2, 32000))
        >>> sources = separate(mixture, 16000)
        >>> np.allclose(sources.sum(0), mixture[0], atol=1e-3)
        True
    """
    if reverb is None:
        reverb = "keep" if iva is None else "ignore"
    if "turns" in options:
        raise TypeError("separate takes no turns. Give them to torchiva.separate_talkers.")
    if options.get("ref_mic", 0) is None:
        del options["ref_mic"]
    separator = Separator(sample_rate, iva, reverb=reverb, **options)
    advise = "ref_mic" not in options and getattr(separator.iva, "ref_mic", 0) == 0
    if not isinstance(waveform, np.ndarray):
        return _separate_finite(separator, waveform, lengths, advise)
    double = waveform.dtype.kind == "f" and waveform.dtype.itemsize >= 8
    precise = double and getattr(separator.iva, "backend", None) in ("reference", "tensor")
    with torch.no_grad():
        sources = _separate_finite(
            separator, from_numpy(waveform, precise), lengths, advise
        ).numpy()
    return sources.astype(np.float64 if double else np.float32, copy=False)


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


def _separate_finite(
    separator: Separator, waveform: Tensor, lengths: Lengths | None, advise: bool
) -> Tensor:
    waveform, samples = prepare(waveform, lengths, separator.stft)
    if samples is not None:
        waveform = torch.where(length_mask(samples, waveform.shape[-1]).unsqueeze(-2), waveform, 0)
    check_finite(waveform)
    separator = on_device(separator, waveform.device)
    if not holds_values(waveform):
        return separator(waveform, samples)
    if advise:
        found = (_advice(item, separator.sample_rate) for item in _items(waveform, samples))
        if advice := next(filter(None, found), None):
            message = f"{advice[0].upper()}{advice[1:]}, or ref_mic=0 to go on as it is."
            warnings.warn(message, stacklevel=3)
    return separate_around_tones(separator, waveform, samples)


def _items(waveform: Tensor, samples: Tensor | None) -> list[Tensor]:
    items = waveform.detach().reshape(-1, *waveform.shape[-2:]).unbind()
    if samples is None:
        return list(items)
    return [x[:, :n] for x, n in zip(items, samples.flatten().tolist(), strict=True)]


def _advice(waveform: Tensor, sample_rate: float) -> str | None:
    levels = LevelDifferences(len(waveform), sample_rate)
    levels.add(waveform)
    if not levels.show_own_microphones(range(len(waveform))):
        return None
    return placement_advice(as_signal(waveform, sample_rate), True)


def separate_around_tones(separator: Separator, waveform: Tensor, samples: Tensor | None) -> Tensor:
    """``separator`` on all but the steady part of ``(..., mics, samples)``. It reads values."""
    parts = [steady_part(item, separator.sample_rate) for item in _items(waveform, samples)]
    if all(part is None for part in parts):
        return separator(waveform, samples)
    steady = waveform.new_zeros(len(parts), *waveform.shape[-2:])
    for row, part in zip(steady, parts, strict=True):
        if part is not None:
            row[:, : part.shape[-1]] = part
    steady = steady.view(waveform.shape)
    return with_tones(separator, separator(waveform - steady, samples), steady)


def with_tones(separator: Separator, sources: Tensor, steady: Tensor) -> Tensor:
    """Give the steady part back where the sources must hold all of their microphones' sound."""
    n_src = sources.shape[-2]
    if n_src < steady.shape[-2] or separator.reverb == "remove":
        return sources
    if _gives_own(separator):
        return sources + steady
    return sources + steady.narrow(-2, getattr(separator.iva, "ref_mic", 0), 1) / n_src
