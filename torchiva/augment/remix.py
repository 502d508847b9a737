"""Changes the balance of the talkers in a recording."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.checks import check_count
from ..base.names import public
from ..frontend.framing import frame_length
from ..frontend.reverb.regression import Regression
from ..frontend.separator import Separator
from ..frontend.stft import Window
from ..frontend.waveforms import as_float32, from_numpy
from ..iva.layers import IVA
from ..iva.solution import Solution, workings_of
from ..linalg import product
from .base import Augmentation, ClipBatch, RandomSource, check_probability
from .cuts import augmented_cuts, is_cut_set
from .talkers import is_one_talker

_BY_BIN = Regression(most_taps=1, delay=0, n_iter=0, loading=1e-5, one_target=True)

Mixer = Callable[[Tensor, Tensor | None], Tensor]


@public("torchiva.augment")
class RemixDraws(NamedTuple):
    """What a call of :class:`Remix` did. Sources are numbered as its ``separator`` gives them.

    Attributes:
        applied: Whether the item was remixed, ``(...)``.
        gain_db: Each source's gain, ``(..., sources)``; zero for an item that was left alone,
            and minus infinity for a dropped source.
        dropped: The source that was dropped, or -1, ``(...)``.
        swapped: The source that was given away, or -1, ``(...)``. The donor's ``swapped``
            source takes its place and its gain.
        donor: The item it came from, as an index into the flattened batch, or -1, ``(...)``.
    """

    applied: Tensor
    gain_db: Tensor
    dropped: Tensor
    swapped: Tensor
    donor: Tensor


@public("torchiva.augment")
class Remix(Augmentation):
    """Separates a clip, gives each source a random gain, and mixes them at every microphone.

    The shape and each source's spatial cues are kept, and so are the padding and any background
    beyond ``n_src`` sources. After ``eval()`` it is the identity. Clips that cannot be separated
    (silent, dual mono, too short, not finite) pass unchanged. Called on a lhotse ``CutSet``
    alone, it is a cut transform.

    Args:
        sample_rate: In hertz.
        iva: The layer that separates. None is the default recipe, on half as many frames as
            :class:`Separator` takes, which makes it fast enough for a data loader.
        p: The probability that an item is remixed.
        gain_db: The range from which each source's gain is drawn, uniformly.
        p_drop: The probability that a remixed item loses one of its sources, unless it seems to
            hold only one talker.
        p_swap: The probability that a remixed item trades one of its sources for one of another
            item. It takes two such items in a call.
        prior: A source model such as ``priors.speech()``. It runs on its own frames.
        generator: The source of the draws. None is torch's own.
        **options: ``n_src``, ``n_fft`` and the other options of :class:`Separator`. With
            ``reverb="keep"``, a talker's reverberation follows their gain even where it outlasts a
            frame. ``"remove"`` does the same, as none is dropped.

    Example:
        >>> remix = Remix(16000, p=1.0, gain_db=(-10, 10))
        >>> clips, draws = remix(torch.randn(3, 2, 16000), return_draws=True)
        >>> clips.shape, draws.gain_db.shape
        (torch.Size([3, 2, 16000]), torch.Size([3, 2]))
    """

    def __init__(
        self,
        sample_rate: float,
        iva: IVA | None = None,
        *,
        p: float = 0.5,
        gain_db: tuple[float, float] = (-6, 6),
        p_drop: float = 0.0,
        p_swap: float = 0.0,
        prior: Callable[..., Tensor] | None = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> None:
        if options.get("noise") == "keep":
            del options["noise"]
        if {"noise", "denoiser"} & set(options):
            raise ValueError("Remix keeps the recording's noise. To remove it, use Separate.")
        if options.get("reverb") == "ignore":
            del options["reverb"]
        if options.get("reverb") == "remove":  # The reverberation is part of what is remixed.
            options["reverb"] = "keep"
        if iva is None and prior is None and "reverb" not in options:
            separator = _light_separator(sample_rate, **options)
        else:
            separator = Separator(sample_rate, iva, prior=prior, **options)
        super().__init__(separator, p, generator)
        check_probability("p_drop", p_drop)
        check_probability("p_swap", p_swap)
        self.gain_db, self.p_drop, self.p_swap = _as_range(gain_db), p_drop, p_swap

    def _run(self, waveform: Any, lengths: Any, draws: Any, targets: Any) -> tuple[Any, ...]:
        if is_cut_set(waveform) and lengths is None and draws is None and targets is None:
            return augmented_cuts(self, waveform, self.separator.sample_rate), None
        return super()._run(waveform, lengths, draws, targets)

    def _augment(
        self, batch: ClipBatch, draws: RemixDraws, n_src: int, rng: RandomSource
    ) -> tuple[Tensor, RemixDraws]:
        if not draws.applied.any():
            return batch.clips, draws
        gain_db, targets = draws.gain_db.clone(), batch.targets
        leaving = draws.swapped.unsqueeze(-1) == torch.arange(n_src, device="cpu")
        leaving &= draws.applied.unsqueeze(-1)
        swaps = leaving.nonzero().tolist()
        output = batch.clips.clone()
        given = torch.zeros_like(output if swaps else output[:0])
        slots = torch.zeros(len(batch), dtype=torch.int64, device=output.device)
        is_mono = targets is not None and targets.shape[2] == 1
        mics = [int(self.separator.iva.ref_mic)] if is_mono else slice(None)
        for items, clips, lengths in batch.sub_batches(draws.applied):
            mix = self._mixer(clips, lengths)
            gain_db[items] = self._with_drops(gain_db[items], draws.dropped[items], mix)
            # Only the change is added, which leaves the background and the padding as they are.
            changes = (10 ** (gain_db[items] / 20)).masked_fill(leaving[items], 0) - 1
            output[items] += (change := mix(changes, None))
            if swaps and leaving[items].any():
                given[items] = mix(leaving[items], None).to(given.dtype)
            if targets is None:
                continue
            own = targets[items].float()
            if swaps:  # The newcomer takes the place of the target that is most like the leaver.
                slots[items] = (own * given[items][:, None, mics]).nansum((2, 3)).argmax(1)
            if is_mono:
                targets[items] += self._shared_out(
                    change[:, mics], own[:, :, 0], lengths
                ).unsqueeze(2)
            else:
                targets[items] += torch.stack([mix(changes, x) for x in own.unbind(1)], 1)
        for item, source in swaps:
            end = None if batch.lengths is None else int(batch.lengths[item])
            gain = 10 ** (float(gain_db[item, source]) / 20)
            image = gain * given[int(draws.donor[item]), :, :end]
            output[item, :, :end] += image
            if targets is not None:
                targets[item, int(slots[item]), :, :end] += image[mics]
        dropped = torch.where(gain_db.isinf().any(-1), draws.dropped, -1)
        return output, draws._replace(gain_db=gain_db, dropped=dropped)

    @torch.no_grad()
    def _with_drops(self, gain_db: Tensor, dropped: Tensor, mix: Mixer) -> Tensor:
        """The gains ``(B, N)``, with minus infinity for each drop that leaves a talker."""
        if (dropped < 0).all():
            return gain_db
        n_src, mic = gain_db.shape[1], int(self.separator.iva.ref_mic)
        alone = torch.eye(n_src, device="cpu")
        sources = torch.stack([mix(row.expand_as(gain_db), None)[:, mic] for row in alone], 1)
        drops = dropped.unsqueeze(-1) == torch.arange(n_src, device="cpu")
        if not sources.is_meta:
            drops &= ~is_one_talker(sources, self.separator.sample_rate).unsqueeze(-1)
        return gain_db.masked_fill(drops, -math.inf)

    def _as_targets(self, targets: Any, audio: Tensor) -> Tensor:
        is_array = isinstance(targets, np.ndarray)
        values = from_numpy(targets, targets.itemsize >= 8) if is_array else targets
        batch, (n_mics, size) = audio.shape[:-2], audio.shape[-2:]
        shape = tuple(getattr(values, "shape", ()))
        if shape[: len(batch)] != batch or shape[len(batch) + 1 :] not in ((size,), (n_mics, size)):
            raise ValueError(
                f"targets must be (..., targets, mics, samples) or (..., targets, samples) for an "
                f"input of the shape {tuple(audio.shape)}, not {shape}."
            )
        values = values if values.is_floating_point() else as_float32(values)
        return values.reshape(batch.numel(), shape[len(batch)], -1, size).to(
            audio.device, copy=True
        )

    def _mixer(self, clips: Tensor, lengths: Tensor | None) -> Mixer:
        """From gains ``(B, N)`` to the weighted sum of the clips' images, or another signal's."""
        if self.separator.reverb == "ignore":
            spectra, solution = self._solve(clips, lengths)
            return lambda gains, other: self._mix(
                spectra if other is None else self._spectra(other, lengths),
                solution,
                lengths,
                clips.shape[-1],
                gains,
            )
        found = self._solve_whole(clips, lengths)
        with torch.no_grad():
            constant = found.images
        own = found.apply(clips, images=True) if clips.requires_grad else constant

        def mix(gains: Tensor, other: Tensor | None) -> Tensor:
            images = own if other is None else found.apply(other, images=True)
            return (gains.to(images)[..., None, None] * images).sum(1)

        return mix

    def _shared_out(self, change: Tensor, targets: Tensor, lengths: Tensor | None) -> Tensor:
        """Each target's part in one microphone's ``change``, by least squares in each bin."""
        stft = self.separator.stft
        spectra = self._spectra(torch.cat([targets, change], 1), lengths)
        filters = _BY_BIN.fit(spectra.detach(), None, None, "auto").filters
        parts = _BY_BIN.parts(filters, spectra)[0] - spectra[:, :-1]
        return stft.inverse(parts, change.shape[-1], lengths)

    def _draw(self, chosen: Tensor, n_src: int, rng: RandomSource) -> RemixDraws:
        n_items, (low, high) = len(chosen), self.gain_db
        gain_db = torch.where(chosen[:, None], low + (high - low) * rng.uniform(n_items, n_src), 0)
        dropped, swapped, donor = torch.full((3, n_items), -1, device="cpu").unbind()
        if self.p_drop or self.p_swap:
            # One end of a shuffle is dropped and the other swapped, so that the two differ.
            sources = rng.permutations(n_items, n_src)
            drops = chosen & rng.bernoulli(self.p_drop, n_items)
            dropped[drops] = sources[drops, 0]

            shuffled = rng.permutations(n_items)
            ring = shuffled[(chosen & rng.bernoulli(self.p_swap, n_items))[shuffled]]
            if len(ring) > 1:
                swapped[ring], donor[ring] = sources[ring, -1], ring.roll(1)
        return RemixDraws(chosen, gain_db, dropped, swapped, donor)

    def _mix(
        self,
        spectra: Tensor,
        solution: Solution,
        lengths: Tensor | None,
        n_samples: int,
        gains: Tensor,
    ) -> Tensor:
        """The sources' images summed with ``gains`` ``(B, N)``, as ``(B, M, samples)``.

        That is one M × M matrix in each bin, so the images themselves are never formed.
        """
        gains = gains.to(spectra.device, torch.float32)[:, None, None]
        workings = workings_of(solution)
        matrices = product(workings.mixing * gains, workings.separating)
        # The bins are innermost in memory, where whole columns beat many tiny matrix products.
        columns = matrices.permute(3, 0, 2, 1).contiguous().unsqueeze(-1)
        channels = spectra.split(1, dim=1)
        mixed = channels[0] * columns[0]
        for channel, column in zip(channels[1:], columns[1:], strict=True):
            mixed.addcmul_(channel, column)
        return self.separator.stft.inverse(mixed, n_samples, lengths)

    def extra_repr(self) -> str:
        return f"p={self.p}, gain_db={self.gain_db}, p_drop={self.p_drop}, p_swap={self.p_swap}"


def _light_separator(
    sample_rate: float,
    *,
    n_fft: int | None = None,
    hop_length: int | None = None,
    window: Window = torch.signal.windows.cosine,
    **options: Any,
) -> Separator:
    """On frames that overlap by half, which halves the spectra."""
    n_fft = frame_length(sample_rate) if n_fft is None else n_fft
    check_count("n_fft", n_fft, least=4)
    hop_length = n_fft // 2 if hop_length is None else hop_length
    return Separator(sample_rate, n_fft=n_fft, hop_length=hop_length, window=window, **options)


def _as_range(gain_db: Any) -> tuple[float, float]:
    ends = tuple(gain_db) if hasattr(gain_db, "__iter__") else ()
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
        raise TypeError(f"gain_db must be two numbers, such as (-6, 6), not {gain_db!r}.")
    if not -math.inf < ends[0] <= ends[1] < math.inf:
        raise ValueError(
            f"gain_db must be finite with the lowest gain first, not {gain_db!r}. "
            "To silence a source, use p_drop."
        )
    return float(ends[0]), float(ends[1])
