"""What the augmentations share: the call, the choice of items and the separation."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from ..base.checks import Lengths, as_lengths, check_waveform, without_padding
from ..base.pickling import Portable
from ..frontend.channels import channel_covariance, live_and_copied
from ..frontend.separation import Separation
from ..frontend.separator import Separator
from ..frontend.waveforms import as_float32, from_numpy
from ..iva.layers import IVA
from ..iva.solution import Solution
from ..priors.placement import on_device

# On a CPU, a sub-batch of about this many samples keeps its spectra in the cache.
_SUB_BATCH_SAMPLES = 2**19
_SEEDS = 2**62
# A clip that fails these is skipped without a message, and a merely quiet channel still separates.
_DEAD_DB = 80
_COPY_DB = 46.99  # A correlation of 1 - 1e-5. Microphones 1 cm apart stay well below it.

Items = slice | list[int]


@dataclass(frozen=True)
class ClipBatch:
    """``clips`` ``(B, mics, samples)`` in the caller's dtype, and ``lengths`` on the host.

    ``targets`` ``(B, targets, mics or 1, samples)`` are a copy, to be changed in place.
    """

    clips: Tensor
    lengths: Tensor | None
    targets: Tensor | None = None

    def __len__(self) -> int:
        return len(self.clips)

    def sub_batches(self, chosen: Tensor) -> Iterator[tuple[Items, Tensor, Tensor | None]]:
        """Walk the items flagged in ``chosen`` ``(B,)``.

        Yields an index of a few of them, and their float32 clips and lengths on the device.
        """
        numbers = [number for number, flag in enumerate(chosen.tolist()) if flag]
        fitting = _SUB_BATCH_SAMPLES // self.clips.shape[1:].numel()
        size = max(fitting, 1) if self.clips.is_cpu else len(self)
        for start in range(0, len(numbers), size):
            part = numbers[start : start + size]
            # A slice copies nothing.
            items = slice(part[0], part[-1] + 1) if part[-1] - part[0] < len(part) else part
            lengths = None if self.lengths is None else self.lengths[items].to(self.clips.device)
            yield items, as_float32(self.clips[items]), lengths

    def at_least(self, n_samples: int) -> Tensor:
        """Which items have that many valid samples, ``(B,)``."""
        if self.lengths is None:
            return torch.full((len(self),), self.clips.shape[-1] >= n_samples, device="cpu")
        return self.lengths >= n_samples


class RandomSource:
    """One call's random numbers, on the host, from ``generator`` or, for None, torch's own."""

    def __init__(self, generator: torch.Generator | None) -> None:
        worker = get_worker_info()
        if generator is not None and worker is not None:
            # Every worker of every epoch starts from the same copy of the generator. Only the
            # loader's seed tells them apart.
            drawn = torch.randint(_SEEDS, (), generator=generator, device=generator.device)
            generator = torch.Generator().manual_seed((int(drawn) + worker.seed) % _SEEDS)
        self._generator = generator

    def uniform(self, *shape: int) -> Tensor:
        """Values in [0, 1)."""
        device = "cpu" if self._generator is None else self._generator.device
        values = torch.rand(shape, generator=self._generator, dtype=torch.float32, device=device)
        return values.cpu()

    def bernoulli(self, probability: float, count: int) -> Tensor:
        """``count`` flags, each true with ``probability``."""
        return self.uniform(count) < probability

    def permutations(self, *shape: int) -> Tensor:
        """Permutations along the last dimension."""
        return self.uniform(*shape).argsort(dim=-1, stable=True)


class Augmentation(Portable):
    """Applies ``_augment`` to a random share of the items of a batch."""

    def __init__(self, separator: Separator, p: float, generator: torch.Generator | None) -> None:
        super().__init__()
        check_probability("p", p)
        if not isinstance(separator.iva, IVA):
            raise TypeError(f"iva must be a layer such as FasterIVA(), not {separator.iva!r}.")
        if not isinstance(generator, torch.Generator | None):
            raise TypeError(
                f"generator must be a torch.Generator, not {generator!r}. "
                "Make one with torch.Generator().manual_seed(seed)."
            )
        if isinstance(separator.iva.ref_mic, str):
            raise ValueError("An augmentation needs a number as ref_mic, not 'own'.")
        self.separator, self.p, self.generator = separator, p, generator

    def forward(
        self,
        waveform: Tensor | np.ndarray,
        lengths_or_rate: Lengths | float | None = None,
        /,
        *,
        lengths: Lengths | None = None,
        sample_rate: float | None = None,
        return_draws: bool = False,
        draws: Any = None,
        targets: Tensor | np.ndarray | None = None,
    ) -> Any:
        """Augment ``(..., mics, samples)``, a tensor or a NumPy array, in its own float type.

        Args:
            waveform: It is never changed in place. Integers become float32.
            lengths_or_rate: ``lengths``, or the sample rate if it is a bare number, which is
                how audiomentations and lhotse call a transform.
            lengths: Each item's valid samples, ``(...)``. The rest does not affect the result.
            sample_rate: If given, it must be the rate that the module was built for.
            return_draws: Give ``(output, draws)``. The draws are tensors on the host.
            draws: Those of an earlier call, to do the same again, whatever ``p`` and the mode.
            targets: For :class:`Remix`, references ``(..., targets, mics, samples)``, or
                ``(..., targets, samples)`` at ``ref_mic``. They come back after the output,
                changed as they are in it.
        """
        if isinstance(lengths_or_rate, Real):
            self._check_rate(lengths_or_rate)
        elif lengths_or_rate is not None:
            if lengths is not None:
                raise TypeError("lengths is given twice, by position and by name. Drop one.")
            lengths = lengths_or_rate  # type: ignore[assignment]
        if sample_rate is not None:
            self._check_rate(sample_rate)
        # Which items are worked on changes with every call, so a compiled model must step out.
        run = torch.compiler.disable(self._run) if torch.compiler.is_compiling() else self._run
        results = run(waveform, lengths, draws, targets)[: None if return_draws else -1]
        return results if len(results) > 1 else results[0]

    def _run(
        self, waveform: Any, lengths: Lengths | None, draws: Any, targets: Any
    ) -> tuple[Any, ...]:
        """The output, any targets, and the draws."""
        audio = _as_tensor(waveform)
        shape = audio.shape[:-2]
        samples = as_lengths(lengths, shape, 0, audio.shape[-1], "samples")
        batch = ClipBatch(
            audio.reshape(-1, *audio.shape[-2:]),
            None if samples is None else samples.reshape(-1).cpu(),
            None if targets is None else self._as_targets(targets, audio),
        )
        n_src = self.separator.iva.n_src or audio.shape[-2]
        self._check_channels(audio.shape[-2], n_src)
        # Out of training, and in a replay, the caller's random numbers are left alone.
        rng = RandomSource(self.generator if self.training and draws is None else torch.Generator())
        if draws is None:
            chosen = self._separable(
                batch, rng.bernoulli(self.p if self.training else 0, len(batch)), n_src
            )
            draws = self._draw(chosen, n_src, rng)
        else:
            draws = self._replayed(
                draws, batch, shape, self._draw(rng.bernoulli(0, len(batch)), n_src, rng), n_src
            )
        clips, draws = self._augment(batch, draws, n_src, rng)

        output = audio if clips is batch.clips else clips.reshape(*shape, *clips.shape[1:])
        results = [_like(waveform, output)]
        if batch.targets is not None:
            results.append(_like(targets, batch.targets.reshape(targets.shape)))
        return *results, draws._make(part.reshape(shape + part.shape[1:]) for part in draws)

    def _as_targets(self, targets: Any, audio: Tensor) -> Tensor:
        raise TypeError(
            "targets follow a Remix. For a separation's, use Separator.solve and apply."
        )

    def _replayed(
        self, draws: Any, batch: ClipBatch, shape: torch.Size, usual: Any, n_src: int
    ) -> Any:
        """``draws`` for the flat batch, checked against the ``usual`` ones for it."""
        wanted = [tuple(shape + part.shape[1:]) for part in usual]
        if not isinstance(draws, type(usual)) or [tuple(part.shape) for part in draws] != wanted:
            raise ValueError(
                f"draws must be a {type(usual).__name__} with the shapes {wanted}, as "
                "return_draws=True gives for such a batch."
            )
        draws = usual._make(a.to(b).reshape(b.shape) for a, b in zip(draws, usual, strict=True))
        if (self._separable(batch, draws.applied.clone(), n_src) != draws.applied).any():
            raise ValueError(
                "draws picks an item that cannot be separated. Set its `applied` to false."
            )
        return draws

    def _draw(self, chosen: Tensor, n_src: int, rng: RandomSource) -> Any:
        """A named tuple of tensors ``(B, ...)``, whose ``applied`` is ``chosen``."""
        raise NotImplementedError

    def _augment(
        self, batch: ClipBatch, draws: Any, n_src: int, rng: RandomSource
    ) -> tuple[Tensor, Any]:
        """The new clips ``(B, channels, samples)``, and the draws as they were carried out."""
        raise NotImplementedError

    def _separable(self, batch: ClipBatch, chosen: Tensor, n_src: int) -> Tensor:
        """Those of the ``chosen`` items ``(B,)`` that can be separated."""
        chosen &= batch.at_least(self.separator.stft.fewest_samples(batch.clips.shape[1]))
        for items, clips, lengths in batch.sub_batches(chosen):
            chosen[items] = _separable(clips, lengths, n_src, int(self.separator.iva.ref_mic))
        return chosen

    def _spectra(self, clips: Tensor, lengths: Tensor | None) -> Tensor:
        # The last samples reach into frames past an item's own, which the inverse wants empty.
        stft = self.separator.stft
        return without_padding(
            stft(clips, lengths), None if lengths is None else stft.n_frames(lengths)
        )

    def _solve(self, clips: Tensor, lengths: Tensor | None) -> tuple[Tensor, Solution]:
        """The spectra, and their solution. To autograd its filters are constants."""
        stft, rate = self.separator.stft, self.separator.sample_rate
        spectra, frames = (
            self._spectra(clips, lengths),
            None if lengths is None else stft.n_frames(lengths),
        )
        with torch.no_grad():
            iva = on_device(self.separator.iva, clips.device)
            return spectra, iva.solve(spectra.detach(), frames, sample_rate=rate)

    @torch.no_grad()
    def _solve_whole(self, clips: Tensor, lengths: Tensor | None) -> Separation:
        return on_device(self.separator, clips.device).solve(clips.detach(), lengths)

    def _check_rate(self, sample_rate: object) -> None:
        if sample_rate != self.separator.sample_rate:
            raise ValueError(
                f"This module is for {self.separator.sample_rate} Hz, but was called with the "
                f"sample rate {sample_rate}. Build one for that rate, or write lengths= if the "
                "number is a length."
            )

    def _check_channels(self, n_mics: int, n_src: int) -> None:
        """Fail on every call, and not only once ``p`` picks an item."""
        ref_mic = int(self.separator.iva.ref_mic)
        if n_src > n_mics or ref_mic >= n_mics:
            raise ValueError(
                f"The input's {n_mics} microphones are too few for n_src={n_src} and "
                f"ref_mic={ref_mic}. Keep n_src at most {n_mics}, and ref_mic below it."
            )

    def _arguments(self) -> dict[str, Any]:
        return {"sample_rate": self.separator.sample_rate, "n_fft": self.separator.stft.n_fft}

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self.generator is not None:
            # A generator pickles a temporary tensor, whose shared memory is gone before a
            # spawned worker can open it.
            state["generator"] = (self.generator.device, self.generator.get_state().numpy())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state["generator"] is not None:
            device, numbers = state["generator"]
            self.generator = torch.Generator(device).set_state(torch.tensor(numbers, device="cpu"))


def check_probability(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number from 0 to 1, not {value!r}.")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} is a probability and must lie from 0 to 1, not {value}.")


def _separable(clips: Tensor, lengths: Tensor | None, n_src: int, ref_mic: int) -> Tensor:
    """Which of ``(B, mics, samples)`` have a live reference and enough distinct channels.

    NaN or infinity in the valid samples rules a clip out. The answer ``(B,)`` is on the host.
    """
    if clips.is_meta:
        return torch.ones(len(clips), dtype=torch.bool, device="cpu")
    covariance = channel_covariance(clips.detach(), lengths)
    live, copied = live_and_copied(covariance, dead_db=_DEAD_DB, copy_db=_COPY_DB)
    distinct = live & ~copied.any(-1)
    return (live[:, ref_mic] & (distinct.sum(-1) >= max(n_src, 2))).cpu()


def _is_float(array: np.ndarray) -> bool:
    return array.dtype.kind == "f"


def _like(given: Any, result: Tensor) -> Any:
    if not isinstance(given, np.ndarray):
        return result
    return result.numpy().astype(given.dtype, copy=False) if _is_float(given) else result.numpy()


def _as_tensor(waveform: Tensor | np.ndarray) -> Tensor:
    if isinstance(waveform, np.ndarray):
        waveform = from_numpy(waveform, double=_is_float(waveform) and waveform.itemsize >= 8)
    check_waveform(waveform)
    return waveform if waveform.is_floating_point() else as_float32(waveform)
