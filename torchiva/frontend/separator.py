"""Separation from waveform to waveform."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..base.checks import Lengths, check_no_transform, length_mask, without_padding
from ..base.choices import AUTO, NOISES, OWN, REVERBS, check_choice
from ..base.names import public
from ..base.pickling import Portable
from ..iva.close_mics import bleed
from ..iva.core.guide import held_past
from ..iva.inputs import as_guide
from ..iva.layers import IVA
from ..iva.recipes import default_iva
from ..iva.solution import Solution, rearranged, workings_of
from ..iva.subarrays import Channels
from ..linalg.basics import TINY
from .denoise import Denoiser
from .denoise.spare import SpareRuns, n_talkers_with_spare
from .framing import ARRAY_FRAME_SECONDS, frame_length, spare_frame_length
from .reverb import WPE, Dereverberation, Postfilter
from .reverb.filters import FilterRecord, filtered, rows_of
from .separation import Call, Separation, Side, WaveformSubarrays
from .stft import STFT, Window, frame_arguments
from .waveforms import prepare


class Pass(NamedTuple):
    """The ``sources`` of one pass, and the ``dry`` microphones that the layer was given."""

    sources: Tensor
    dry: Tensor


@public("torchiva")
class Separator(Portable):
    """A differentiable layer from microphone waveforms to source waveforms.

    The output has the input's length and no delay. With as many sources as microphones, they
    add up to the reference microphone, unless reverberation or noise is removed.

    Args:
        sample_rate: In hertz.
        iva: The layer that separates the spectra. None is the default recipe, which gives the
            loudest source first.
        n_fft: The frame in samples. None is about 256 ms, or the ``frame_seconds`` of a prior
            that has one, as trained priors do. Unless ``reverb`` is ``"ignore"``, it is at most
            384 ms from 3 microphones on, 256 ms from 6 and 192 ms from 8.
        hop_length: The step between frames. None is a quarter of the frame, or a third of 192 ms.
        window: ``"hann"``, ``"hamming"``, ``"blackman"``, a tensor of ``n_fft`` values, or a
            function such as ``torch.kaiser_window``.
        n_src: How many sources the default recipe finds. None is one for each microphone.
        prior: A source model for the default recipe, such as ``priors.speech()``.
        ref_mic: The microphone at which the default recipe gives the sources. ``"own"``, for
            talkers with a microphone each, gives each at theirs, in the microphones' order.
        backend: The default recipe's backend. Set these last four on ``iva`` if you pass one.
        reverb: What to do about reverberation that outlasts a frame. ``"remove"`` runs
            :class:`WPE` first, and gives the dry talkers. ``"keep"`` then gives each talker theirs
            back, as the reference microphone heard it. ``"ignore"`` does neither, and is fastest.
        wpe: The :class:`WPE` for that, which gets frames of about 64 ms. None fits twice, and with
            ``"keep"`` is ``quick``.
        noise: ``"remove"`` gives the noise an output of its own where a microphone is spare, picks
            the talkers by speech, and runs a :class:`Denoiser`. ``"keep"`` is linear.
        denoiser: The :class:`Denoiser` for that. None is ``Denoiser()``.
        dereverberation: With ``postfilter``, the steps before and after the layer, as for
            :class:`Pipeline`.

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
        wpe: WPE | None = None,
        noise: str = "keep",
        denoiser: Denoiser | None = None,
        dereverberation: Any = AUTO,
        postfilter: Any = AUTO,
    ) -> None:
        super().__init__()
        check_choice("reverb", reverb, REVERBS)
        if not isinstance(wpe, WPE | None):
            raise TypeError(f"wpe must be a layer such as torchiva.WPE(taps=10), not {wpe!r}.")
        if wpe is not None and reverb == "ignore":
            raise ValueError('wpe does not run with reverb="ignore". Choose "keep" or "remove".')
        if wpe is not None and dereverberation != AUTO:
            raise ValueError("Give wpe to the dereverberation step, or leave that step out.")
        check_noise(noise, denoiser)
        self.sample_rate, self._noise = sample_rate, noise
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
        self._given = {"wpe": wpe, "dereverberation": dereverberation, "postfilter": postfilter}
        if noise == "remove":
            self.denoiser = denoiser or Denoiser()
        if reverb == "ignore":
            return
        backend = regression_backend(iva)
        # The projection makes up for most of what second fits would gain.
        is_projected = reverb == "keep" and not gives_own(self)
        if dereverberation == AUTO:
            usual = WPE(n_iter=2, backend=backend, quick=is_projected)
            dereverberation = Dereverberation(wpe or usual)
        if postfilter == AUTO:
            postfilter = Postfilter(backend=backend, refit=not is_projected)
        self._dereverberation, self._postfilter = dereverberation, postfilter
        self._array_stfts = nn.ModuleList()
        if n_fft is None and hop_length is None and not isinstance(window, Tensor):
            for n_mics in ARRAY_FRAME_SECONDS:
                size = frame_length(sample_rate, iva, n_dry_mics=n_mics)
                # The shortest frames are many enough with less overlap.
                is_short = n_mics == max(ARRAY_FRAME_SECONDS) and size % 3 == 0
                self._array_stfts.append(
                    STFT(sample_rate, size, size // (3 if is_short else 4), window)
                )

    def _arguments(self) -> dict[str, Any]:
        names = "sample_rate", "iva", "reverb", "noise"
        frames = frame_arguments(self.stft, getattr(self, "_array_stfts", ()))
        return {name: getattr(self, name) for name in names} | self._given | frames

    @property
    def reverb(self) -> str:
        """``"keep"``, ``"remove"`` or ``"ignore"``."""
        return self._reverb

    @property
    def noise(self) -> str:
        """``"keep"`` or ``"remove"``."""
        return self._noise

    def forward(
        self,
        waveform: Tensor,
        lengths: Lengths | None = None,
        *,
        guide: Tensor | None = None,
        context: Any = None,
        init: Separation | Solution | Tensor | None = None,
        channels: Channels | None = None,
    ) -> Tensor:
        """Separate ``(..., mics, samples)`` into ``(..., sources, samples)``.

        The arguments after ``lengths`` are as for :meth:`IVA.forward`. A ``guide`` also informs
        dereverberation. For a tensor as ``init``, set ``n_fft``, so that you know its bins.

        Args:
            waveform: float64 stays float64; every other real type becomes float32.
            lengths: Each item's valid samples, ``(...)``. The rest is ignored and comes out zero.
        """
        waveform, samples, side = self._checked(waveform, lengths, guide, context, init)
        if channels is None:
            return self._pass(waveform, samples, side, FilterRecord(), FilterRecord()).sources
        arrays = self._subarrays(waveform, side, channels)
        parts = [
            self._pass(*call, FilterRecord(), FilterRecord()).sources
            for call in arrays.calls(waveform, samples, side)
        ]
        return arrays.sources(parts)

    def solve(
        self,
        waveform: Tensor,
        lengths: Lengths | None = None,
        *,
        guide: Tensor | None = None,
        context: Any = None,
        init: Separation | Solution | Tensor | None = None,
        channels: Channels | None = None,
    ) -> Separation:
        """Like a call, but give the whole :class:`Separation`."""
        if not isinstance(self.iva, IVA):
            raise TypeError(f"solve needs a torchiva.IVA as iva, not a {type(self.iva).__name__}.")
        waveform, samples, side = self._checked(waveform, lengths, guide, context, init)
        if channels is None:
            return self._solved(waveform, samples, side)
        arrays = self._subarrays(waveform, side, channels)
        parts = [self._solved(*call) for call in arrays.calls(waveform, samples, side)]
        return arrays.separation(parts, waveform, samples)

    def _checked(
        self, waveform: Tensor, lengths: Lengths | None, guide: Any, context: Any, init: Any
    ) -> Call:
        check_no_transform()
        n_src = getattr(self.iva, "n_src", None)
        # Dereverberation takes every microphone, however few the sources are.
        n_reduced = n_src if self.reverb == "ignore" else None
        waveform, samples = prepare(waveform, lengths, self.stft, n_reduced)
        if guide is not None:
            flat = as_guide(guide, waveform.unsqueeze(-2), n_src)
            guide = flat.reshape(guide.shape)
            if samples is not None:  # An item's last frames reach into its padding.
                guide = held_past(guide, samples, waveform.shape[-1])
        init = init.solution if isinstance(init, Separation) else init
        side = {"guide": guide, "context": context, "init": init}
        return waveform, samples, {name: x for name, x in side.items() if x is not None}

    def _subarrays(self, waveform: Tensor, side: Side, channels: Channels) -> WaveformSubarrays:
        n_src = side["guide"].shape[-3] if "guide" in side else getattr(self.iva, "n_src", None)
        n_modelled = getattr(self.iva, "n_src", None) or n_src or 0
        n_outputs = n_src or waveform.shape[-2]
        return WaveformSubarrays(channels, waveform, n_modelled, self._ref_mic(), n_outputs)

    def _solved(self, waveform: Tensor, samples: Tensor | None, side: Side) -> Separation:
        front, back, everywhere = (FilterRecord(keep=True) for _ in range(3))
        sources = self._pass(waveform, samples, side, front, back).sources

        @functools.cache
        def images() -> Tensor:
            return self._images(waveform, samples, side, front.again(), everywhere, back)

        def apply(other: Tensor, counts: Tensor | None, as_images: bool) -> Tensor:
            if not as_images:
                return self._pass(other, counts, side, front.again(), back.again()).sources
            images()
            return self._images(other, counts, side, front.again(), everywhere.again(), back)

        def solution() -> Solution:
            if isinstance(front.last, SpareRuns):
                return front.last.plain_like(sources, samples)
            found, order = front.last, back.last if self._sorts(side) else None
            return found if order is None else rearranged(found, order)

        return Separation(sources, waveform, samples, solution, images, apply)

    def _pass(
        self,
        waveform: Tensor,
        samples: Tensor | None,
        side: Side,
        front: FilterRecord,
        back: FilterRecord,
        gate: Callable[[Tensor], Tensor] | None = None,
    ) -> Pass:
        """``front`` has the filters up to the layer's, and ``back`` the rest."""
        in_turns = gate is not None
        late, strength = self._late_reverberation(waveform, samples, side, front, in_turns)
        dry = waveform if late is None else waveform - late
        heard = dry if self.reverb == "remove" else waveform
        n_talkers = self._n_talkers_with_spare(waveform, side)
        if n_talkers is None:
            sources, solution, spectra = self._separated(dry, samples, side, front)
        else:
            sources = self._separated_with_spare(dry, samples, side, front)
        if gives_own(self):
            sources = self._at_own_mics(sources, heard, samples, solution, spectra, back)
            return Pass(gate(sources) if gate else sources, dry)

        microphone = heard[..., self._ref_mic(), :]
        if late is not None:
            kept = late.narrow(-2, self._ref_mic(), 1) if self.reverb == "keep" else None
            options: dict[str, Any] = {}
            if gate and kept is not None and _takes_gate(self._postfilter):
                # Spare microphones have taken a little of the talkers too.
                kept = (microphone - sources.sum(-2)).unsqueeze(-2)
                options, gate = {"gate": gate}, None
            sources = self._postfiltered(
                sources, n_talkers, samples, kept, strength, back, **options
            )
        sources = gate(sources) if gate else sources
        sources = self._denoised(sources[..., :n_talkers, :], microphone, samples, back)
        if self._sorts(side):
            # Reverberation and noise can change the order that the layer found.
            is_sorted = late is None and self.noise == "keep"
            order = back.constant(lambda: None if is_sorted else _loudest_first(sources))
            sources = sources if order is None else rows_of(sources, order)
        return Pass(sources, dry)

    def _at_own_mics(
        self,
        sources: Tensor,
        heard: Tensor,
        samples: Tensor | None,
        solution: Solution,
        spectra: Callable[[], Tensor],
        filters: FilterRecord,
    ) -> Tensor:
        """The steps after the layer, for talkers with a microphone each."""
        if self.reverb != "ignore":
            sources = self._postfiltered(sources, None, samples, None, heard.new_ones(()), filters)
        # Any filter would only add its own error to a microphone that hears nobody else.
        mics = torch.as_tensor(workings_of(solution).ref_mic, device=heard.device)
        shared = filters.constant(lambda: rows_of(bleed(spectra()).unsqueeze(-1), mics))
        if samples is not None:
            heard = torch.where(length_mask(samples, heard.shape[-1]).unsqueeze(-2), heard, 0)
        own = rows_of(heard, mics)
        sources = torch.lerp(own, sources, shared.to(sources.dtype)).unsqueeze(-2)
        each = None if samples is None else samples.unsqueeze(-1).expand(own.shape[:-1])
        return self._denoised(sources, own, each, filters).squeeze(-2)

    def _separated(
        self, waveform: Tensor, samples: Tensor | None, side: Side, filters: FilterRecord
    ) -> tuple[Tensor, Any, Callable[[], Tensor]]:
        """The layer's sources, its solution if one is needed, and the spectra that it took."""
        stft, rate = stft_for(self, waveform.shape[-2]), self.sample_rate
        spectra = stft(waveform, samples)
        frames = None if samples is None else stft.n_frames(samples)

        def fit() -> tuple[tuple[Tensor, Any], Any]:
            if not filters.keep and not gives_own(self):
                return (self.iva(spectra, frames, sample_rate=rate, **side), None), None
            found = self.iva.solve(spectra, frames, sample_rate=rate, **side)
            return (found.sources, found), found

        valid = functools.partial(without_padding, spectra, frames)
        separated, solution = filters.fitted(fit, lambda kept: (kept.apply(valid()), kept))
        return stft.inverse(separated, waveform.shape[-1], samples), solution, valid

    def _separated_with_spare(
        self, waveform: Tensor, samples: Tensor | None, side: Side, filters: FilterRecord
    ) -> Tensor:
        def fit() -> tuple[Tensor, SpareRuns]:
            stft = wide = stft_for(self, n_mics := waveform.shape[-2])
            size = spare_frame_length(self.sample_rate, n_mics)
            if stft is not self.stft and size is not None:  # The frame was left to us.
                wide = STFT(self.sample_rate, size)
            quality, rate = self.denoiser.networks.quality, self.sample_rate
            runs = SpareRuns.fit(self.iva, quality, (stft, wide), waveform, samples, rate, side)
            return runs.sources(waveform.shape[-1], samples), runs

        return filters.fitted(fit, lambda runs: runs.apply(waveform, samples))

    def _images(
        self,
        waveform: Tensor,
        samples: Tensor | None,
        side: Side,
        front: FilterRecord,
        filters: FilterRecord,
        back: FilterRecord,
    ) -> Tensor:
        """As `_pass`, with each microphone in turn as the reference, and ``filters`` for that."""
        late, strength = self._late_reverberation(waveform, samples, side, front)
        dry = waveform if late is None else waveform - late
        heard = dry if self.reverb == "remove" else waveform
        n_talkers = self._n_talkers_with_spare(waveform, side)
        if n_talkers is None:
            images = filtered(front.last, stft_for(self, dry.shape[-2]), dry, samples, images=True)
        else:
            images = front.last.apply(dry, samples, images=True)
        samples = None if samples is None else samples.unsqueeze(-1).expand(heard.shape[:-1])
        if late is not None and strength is not None:
            kept = late.unsqueeze(-2) if self.reverb == "keep" else None
            images = self._postfiltered(
                images, n_talkers, samples, kept, strength[..., None], filters
            )
        images = self._denoised(images[..., :n_talkers, :], heard, samples, filters)
        order = back.last if self._sorts(side) else None
        return (images if order is None else rows_of(images, order.unsqueeze(-2))).transpose(-2, -3)

    def _late_reverberation(
        self,
        waveform: Tensor,
        samples: Tensor | None,
        side: Side,
        filters: FilterRecord,
        in_turns: bool = False,
    ) -> tuple[Tensor, Tensor] | tuple[None, None]:
        keeps, guide = self.reverb == "keep", side.get("guide")
        # Close to the mouth there is little of it, and crosstalk cancellation alone does better.
        if self.reverb == "ignore" or (keeps and gives_own(self)) or self._dereverberation is None:
            return None, None
        step, cautious = self._dereverberation, keeps and not in_turns
        return step(waveform, samples, self.sample_rate, cautious, guide, filters) or (None, None)

    def _n_talkers_with_spare(self, waveform: Tensor, side: Side) -> int | None:
        if self.noise == "keep":
            return None
        return n_talkers_with_spare(self.iva, waveform.shape[-2], side)

    def _postfiltered(
        self,
        sources: Tensor,
        n_talkers: int | None,
        samples: Tensor | None,
        late: Tensor | None,
        strength: Tensor | None,
        filters: FilterRecord,
        **options: Any,
    ) -> Tensor:
        if self._postfilter is None:
            return sources if late is None else sources + late / sources.shape[-2]
        if n_talkers is not None:  # A user's step may not take it.
            options["n_talkers"] = n_talkers
        return self._postfilter(
            sources, samples, self.sample_rate, late, strength, filters, **options
        )

    def _denoised(
        self, sources: Tensor, microphone: Tensor, samples: Tensor | None, filters: FilterRecord
    ) -> Tensor:
        if self.noise == "keep":
            return sources
        return self.denoiser(sources, microphone, self.sample_rate, samples, filters)

    def _ref_mic(self) -> int:
        return 0 if gives_own(self) else getattr(self.iva, "ref_mic", 0)

    def _sorts(self, side: Side) -> bool:
        is_set = "guide" in side or isinstance(side.get("init"), Tensor) or gives_own(self)
        return getattr(self.iva, "sort", False) and not is_set

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, reverb={self.reverb!r}, noise={self.noise!r}"


def check_noise(noise: str, denoiser: Denoiser | None) -> None:
    check_choice("noise", noise, NOISES)
    if not isinstance(denoiser, Denoiser | None):
        raise TypeError(f"denoiser must be a torchiva.Denoiser, not {denoiser!r}.")
    if denoiser is not None and noise == "keep":
        raise ValueError('denoiser does not run with noise="keep". Pass noise="remove".')


def pass_in_turns(
    separator: Separator,
    waveform: Tensor,
    lengths: Tensor | None,
    guide: Tensor,
    gate: Callable[[Tensor], Tensor],
) -> Pass:
    """For talkers whose turns are the ``guide``, and whose tracks need not add up to the mixture.

    WPE then needs no caution, and the projection gives back no steady noise. ``gate`` silences
    the dry talkers between their turns, so that only those who talk get a share there.
    """
    call = separator._checked(waveform, lengths, guide, None, None)
    return separator._pass(*call, FilterRecord(), FilterRecord(), gate)


def stft_for(separator: Separator, n_mics: int) -> STFT:
    """The one whose spectra the layer gets from so many microphones."""
    if separator.reverb == "ignore":
        return separator.stft
    chosen: Any = separator.stft
    for least, stft in zip(ARRAY_FRAME_SECONDS, separator._array_stfts, strict=False):
        chosen = stft if n_mics >= least else chosen
    return chosen


def gives_own(separator: Separator) -> bool:
    """Whether each source is given at its own microphone."""
    return getattr(separator.iva, "ref_mic", 0) == OWN


def regression_backend(iva: nn.Module) -> str:
    """The CPU kernel may serve the layer and not regressions: they can have a channel more."""
    backend = getattr(iva, "backend", "")
    return {"tensor": "tensor", "reference": "tensor", "cuda": "cuda"}.get(backend, "auto")


def _takes_gate(postfilter: object) -> bool:
    return getattr(type(postfilter), "forward", None) is Postfilter.forward


def _loudest_first(sources: Tensor) -> Tensor:
    values = sources.detach()
    levels = (values / values.amax((-2, -1), keepdim=True).clamp_min(TINY)).norm(dim=-1)
    return levels.argsort(dim=-1, descending=True, stable=True)
