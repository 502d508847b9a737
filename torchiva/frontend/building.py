"""Builds the `Separator` that `separate`, the pipeline and the stream run, and wraps it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base.choices import OWN
from ..base.memory import reuse_pages
from ..iva.layers import IVA
from ..priors.placement import on_device
from .denoise import shared_denoiser
from .separator import Pass, Separator, gives_own, pass_in_turns
from .stft import default_n_fft
from .treble import Treble, rate_below


@dataclass(frozen=True)
class FrontEnd:
    """Takes audio at ``sample_rate``. With ``treble``, the ``separator`` is for the band below."""

    separator: Separator
    treble: Treble | None
    sample_rate: float

    def __call__(
        self, waveform: Tensor, lengths: Tensor | None = None, guide: Tensor | None = None
    ) -> Tensor:
        def separate(x: Tensor, samples: Tensor | None, guide: Tensor | None) -> Tensor:
            return self.separator(x, samples, guide=guide)

        return self._in_bands(separate, waveform, lengths, guide)

    def in_turns(
        self,
        waveform: Tensor,
        lengths: Tensor | None,
        guide: Tensor,
        gate: Callable[[Tensor], Tensor],
    ) -> Pass:
        """As :func:`pass_in_turns`. The gate and ``dry`` are at the separator's own rate."""
        passes = []

        def separate(x: Tensor, samples: Tensor | None, guide: Tensor) -> Tensor:
            passes.append(pass_in_turns(self.separator, x, samples, guide, gate))
            return passes[0].sources

        sources = self._in_bands(separate, waveform, lengths, guide)
        return passes[0]._replace(sources=sources)

    def fewest_samples(self, n_mics: int) -> int:
        """The band split pads its input."""
        return 1 if self.treble else self.separator.stft.fewest_samples(n_mics)

    def with_tones(self, sources: Tensor, steady: Tensor) -> Tensor:
        """Give the microphones' ``steady`` part back, where the sources must hold it all."""
        separator, n_src = self.separator, sources.shape[-2]
        if n_src < steady.shape[-2] or "remove" in (separator.reverb, separator.noise):
            return sources
        if gives_own(separator):
            return sources + steady
        return sources + steady.narrow(-2, getattr(separator.iva, "ref_mic", 0), 1) / n_src

    def _in_bands(
        self,
        separate: Callable[..., Tensor],
        waveform: Tensor,
        lengths: Tensor | None,
        guide: Tensor | None,
    ) -> Tensor:
        if self.treble is None:
            return separate(waveform, lengths, guide)

        def below(x: Tensor, samples: Tensor | None) -> Tensor:
            if guide is None:
                return separate(x, samples, None)
            # The lower band has been padded, and the guide must keep its time.
            stretch = x.shape[-1] * self.sample_rate / (waveform.shape[-1] * low_rate)
            return separate(x, samples, pad(guide, (0, round(guide.shape[-1] * (stretch - 1)))))

        low_rate = self.separator.sample_rate
        return self.treble(below, waveform, lengths, self.sample_rate, self.separator.iva)


def build_front_end(
    sample_rate: float,
    iva: IVA | None,
    device: torch.device,
    *,
    treble: Treble | None = None,
    frame_seconds: float | None = None,
    n_hops: int = 4,
    **options: Any,
) -> FrontEnd:
    """The ``options`` are those of :class:`Separator`.

    Args:
        treble: It is left out where the band above would lack a step, or a frame was asked for.
        frame_seconds: The frame, ``n_hops`` long, unless the ``options`` set one.
    """
    reuse_pages()
    has_frame = any(options.get(name) is not None for name in ("n_fft", "hop_length", "window"))
    is_own = getattr(iva, "ref_mic", options.get("ref_mic")) == OWN
    if has_frame or is_own or "remove" in (options.get("reverb"), options.get("noise")):
        treble = None
    rate = sample_rate if treble is None else rate_below(sample_rate)
    if frame_seconds is not None and not has_frame:
        hop_length = default_n_fft(rate, frame_seconds / n_hops)
        options |= {"n_fft": n_hops * hop_length, "hop_length": hop_length}
    if options.get("noise") == "remove" and options.get("denoiser") is None:
        options["denoiser"] = shared_denoiser()
    return FrontEnd(on_device(Separator(rate, iva, **options), device), treble, sample_rate)
