"""What the augmentations share: the call, the choice of items and the separation."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import Lengths, as_lengths, check_waveform
from ..layers import IVA
from ..priors.grid import Grid
from ..solution import Solution
from ..waveform import Separator, from_numpy
from .batch import Batch
from .dice import Dice
from .screening import separable


class Augmentation(nn.Module):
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
    ) -> Any:
        """Augment ``(..., mics, samples)``, a tensor or a NumPy array, in its own float type.

        Args:
            waveform: It is never changed in place. Integers become float32.
            lengths_or_rate: ``lengths``, or the sample rate if it is a bare number, which is
                how audiomentations and lhotse call a transform.
            lengths: Each item's valid samples, ``(...)``. The rest has no say in the result.
            sample_rate: If given, it must be the rate that the module was built for.
            return_draws: Give ``(output, draws)``. The draws are tensors on the host.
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
        output, draws = run(waveform, lengths)
        return (output, draws) if return_draws else output

    def _run(self, waveform: Tensor | np.ndarray, lengths: Lengths | None) -> tuple[Any, Any]:
        audio = _as_tensor(waveform)
        shape = audio.shape[:-2]
        samples = as_lengths(lengths, shape, 0, audio.shape[-1], "samples")
        batch = Batch(
            audio.reshape(-1, *audio.shape[-2:]),
            None if samples is None else samples.reshape(-1).cpu(),
        )
        n_src = self.separator.iva.n_src or audio.shape[-2]
        self._check_channels(audio.shape[-2], n_src)
        # Out of training nothing is chosen, and the caller's random numbers are left alone.
        dice = Dice(self.generator if self.training else torch.Generator())
        clips, draws = self._augment(batch, self._choose(batch, n_src, dice), n_src, dice)

        output: Any = audio if clips is batch.clips else clips.reshape(*shape, *clips.shape[1:])
        if isinstance(waveform, np.ndarray):
            output = output.numpy()
            output = output.astype(waveform.dtype, copy=False) if _is_float(waveform) else output
        return output, draws._make(part.reshape(shape + part.shape[1:]) for part in draws)

    def _augment(self, batch: Batch, chosen: Tensor, n_src: int, dice: Dice) -> tuple[Tensor, Any]:
        """The new clips ``(B, channels, samples)``, and a named tuple of draws ``(B, ...)``."""
        raise NotImplementedError

    def _choose(self, batch: Batch, n_src: int, dice: Dice) -> Tensor:
        """The items that ``p`` picks and that can be separated, ``(B,)``."""
        chosen = dice.chance(self.p if self.training else 0, len(batch))
        chosen &= batch.at_least(self.separator.stft.fewest_samples(batch.clips.shape[1]))
        for items, clips, lengths in batch.pieces(chosen):
            chosen[items] = separable(clips, lengths, n_src, self.separator.iva.ref_mic)
        return chosen

    def _solve(self, clips: Tensor, lengths: Tensor | None) -> tuple[Tensor, Solution]:
        """The spectra, and their solution. To autograd its filters are constants."""
        stft, rate = self.separator.stft, self.separator.sample_rate
        spectra = stft(clips, lengths)
        frames = None if lengths is None else stft.n_frames(lengths)
        # The last samples reach into frames past an item's own, which the inverse wants empty.
        spectra = Grid.of(spectra, frames, rate).masked(spectra)
        with torch.no_grad():
            return spectra, self.separator.iva.solve(spectra.detach(), frames, sample_rate=rate)

    def _check_rate(self, sample_rate: object) -> None:
        if sample_rate != self.separator.sample_rate:
            raise ValueError(
                f"This module is for {self.separator.sample_rate} Hz, but was called with the "
                f"sample rate {sample_rate}. Build one for that rate, or write lengths= if the "
                "number is a length."
            )

    def _check_channels(self, n_mics: int, n_src: int) -> None:
        """Fail on every call, and not only once ``p`` picks an item."""
        ref_mic = self.separator.iva.ref_mic
        if n_src > n_mics or ref_mic >= n_mics:
            raise ValueError(
                f"The input's {n_mics} microphones are too few for n_src={n_src} and "
                f"ref_mic={ref_mic}. Keep n_src at most {n_mics}, and ref_mic below it."
            )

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


def _is_float(array: np.ndarray) -> bool:
    return array.dtype.kind == "f"


def _as_tensor(waveform: Tensor | np.ndarray) -> Tensor:
    if isinstance(waveform, np.ndarray):
        waveform = from_numpy(waveform, double=_is_float(waveform) and waveform.itemsize >= 8)
    check_waveform(waveform)
    return waveform if waveform.is_floating_point() else waveform.float()
