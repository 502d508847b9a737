"""Simulated mixtures for a training loop of your own, from the simulator of ``torchiva train``."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from .base.checks import check_count
from .base.limits import MOST_MICS, RATES
from .training.simulation.corpus import PathLike, find_corpus
from .training.simulation.packages import audio_functions, check_packages
from .training.simulation.rooms import SAMPLE_RATE
from .training.simulation.scenes import Conditions, draw_conditions, render_images

__all__ = ["SimulatedMixtures", "collate"]

_MOST_TALKERS = 8
_SECONDS, _SNR_DB = (0.5, 600), (-100, 200)
_BLOCK = 4096  # Transforms of other lengths than its multiples can take five times as long.
_RATE_STEP = 25  # The resampler's kernel takes gigabytes for rates without a common factor.


class SimulatedMixtures(Dataset[tuple[Tensor, Tensor]]):
    """Talkers who speak at once in a random room, with noise. It needs pyroomacoustics.

    An item is the mixture ``(mics, samples)`` and the talkers' reverberant images
    ``(talkers, mics, samples)``. It depends only on the files, the seed, the epoch and its index.

    Args:
        folders: One folder of clean speech, or several, with one talker in each file.
        noises: A folder of recorded noise, besides babble and synthetic sounds.
        responses: A folder of measured impulse responses of at least ``n_mics`` channels. They
            stand in for one room in seven.
        n_src: The talkers in each mixture, up to 8.
        n_mics: From 2 to 16.
        seconds: Each item's length, or a range to draw it from.
        snr_db: At the first microphone, or a range. None is from −10 to 70, and half under 12.
        motion: Whether the talkers sway or walk in half of the items.
        faults: Whether a fifth of the items are gated, clipped, coded or narrow in band.
        sample_rate: In hertz. Scenes are resampled from 16 kHz, so they hold nothing above 8 kHz.
        size: The items in an epoch.
        seed: Give a validation set another one, and other speakers.
        device: Where items are rendered and given. A loader's workers need the CPU.

    Raises:
        ValueError: For a folder with too few usable files. Each file that is skipped warns.
    """

    def __init__(
        self,
        folders: PathLike | Iterable[PathLike],
        *,
        noises: PathLike | None = None,
        responses: PathLike | None = None,
        n_src: int = 2,
        n_mics: int = 2,
        seconds: float | tuple[float, float] = 4.0,
        snr_db: float | tuple[float, float] | None = None,
        motion: bool = True,
        faults: bool = True,
        sample_rate: int = SAMPLE_RATE,
        size: int = 10_000,
        seed: int = 0,
        device: torch.device | str = "cpu",
    ) -> None:
        check_count("n_src", n_src, most=_MOST_TALKERS)
        check_count("n_mics", n_mics, least=2, most=MOST_MICS)
        check_count("sample_rate", sample_rate, least=RATES[0], most=RATES[1])
        if sample_rate % _RATE_STEP:
            raise ValueError(f"sample_rate must be a multiple of {_RATE_STEP}, not {sample_rate}.")
        check_count("size", size)
        check_count("seed", seed, least=0)
        self._seconds = _as_range("seconds", seconds, _SECONDS)
        self._snr_db = None if snr_db is None else _as_range("snr_db", snr_db, _SNR_DB)
        self._n_src, self._n_mics, self._motion, self._faults = n_src, n_mics, motion, faults
        self._sample_rate, self._size, self._seed = sample_rate, size, seed
        self._device = torch.device(device)
        # Shared, so that persistent workers see it change.
        self._epoch = torch.tensor(0, device="cpu").share_memory_()
        check_packages()
        self._corpus = find_corpus(folders, noises, responses, warnings.warn, n_src, n_mics)

    def set_epoch(self, epoch: int) -> None:
        """Call this before each epoch, for new mixtures."""
        check_count("epoch", epoch, least=0)
        self._epoch.fill_(epoch)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        if not -self._size <= index < self._size:
            raise IndexError(f"There is no item {index} among {self._size}.")
        rng = np.random.default_rng([self._seed, int(self._epoch), int(index) % self._size])
        seconds = rng.uniform(*self._seconds)
        with self._device:
            scene = render_images(self._conditions(seconds, rng), self._corpus, rng)
        signals = torch.cat([scene.mixture[None], scene.images])
        signals = audio_functions().resample(signals, SAMPLE_RATE, self._sample_rate)
        # The end is kept, because some talkers begin late.
        signals = signals[..., -round(seconds * self._sample_rate) :]
        return signals[0].clone(), signals[1:].clone()

    def _conditions(self, seconds: float, rng: np.random.Generator) -> Conditions:
        n_samples = _BLOCK * math.ceil(seconds * SAMPLE_RATE / _BLOCK)
        drawn = draw_conditions(self._corpus, self._n_src, self._n_mics, n_samples, rng)
        return replace(
            drawn,
            snr_db=drawn.snr_db if self._snr_db is None else rng.uniform(*self._snr_db),
            motion=drawn.motion if self._motion else "fixed",
            fault=drawn.fault if self._faults else None,
        )


def collate(items: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
    """A loader's ``collate_fn``, which pads the items with zeros to the longest.

    Returns:
        The mixtures, the images, and the ``lengths`` ``(batch,)`` that the layers take.
    """
    mixtures, images = zip(*items, strict=True)
    lengths = [mixture.shape[-1] for mixture in mixtures]

    def stacked(signals: Sequence[Tensor]) -> Tensor:
        return torch.stack([pad(x, (0, max(lengths) - x.shape[-1])) for x in signals])

    return stacked(mixtures), stacked(images), torch.tensor(lengths, device=mixtures[0].device)


def _as_range(name: str, value: object, limits: tuple[float, float]) -> tuple[float, float]:
    ends = value if isinstance(value, tuple | list) else (value, value)
    are_numbers = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
    if not (are_numbers and limits[0] <= ends[0] <= ends[1] <= limits[1]):
        raise ValueError(
            f"{name} must be a number or a range (low, high), from {limits[0]} to {limits[1]}, "
            f"not {value!r}."
        )
    return float(ends[0]), float(ends[1])
