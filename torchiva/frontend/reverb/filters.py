"""Keeps what one pass over a waveform fits, so that the same code can filter another with it."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from ...base.checks import without_padding
from ...iva.solution import Solution, images_of
from ..stft import STFT
from .regression import Regression

_T = TypeVar("_T")


class FilterRecord:
    """Whatever depends on the signal goes through :meth:`fitted`, in the same order in every pass.

    Args:
        keep: Whether a later pass will want them.
    """

    def __init__(self, keep: bool = False) -> None:
        self.keep, self._next = keep, -1
        self._kept: list[Any] = []

    @property
    def last(self) -> Any:
        return self._kept[-1]

    def again(self) -> "FilterRecord":
        """For one more pass, which fits nothing."""
        filters = FilterRecord(True)
        filters._kept, filters._next = self._kept, 0
        return filters

    def fitted(self, fit: Callable[[], tuple[_T, Any]], apply: Callable[[Any], _T]) -> _T:
        """``fit`` gives its result and its filter, which later passes hand to ``apply``."""
        if self._next >= 0:
            self._next += 1
            return apply(self._kept[self._next - 1])
        result, found = fit()
        if self.keep:
            self._kept.append(found)
        return result

    def constant(self, find: Callable[[], _T]) -> _T:
        return self.fitted(lambda: (value := find(), value), lambda value: value)

    def regress(
        self, job: Regression, spectra: Tensor, frames: Tensor, taps: Tensor | None, backend: str
    ) -> Tensor:
        def fit() -> tuple[Tensor, Any]:
            result, filters = job.fit(spectra, frames, taps, backend)
            return result, (filters, spectra if job.split else None)

        return self.fitted(fit, lambda kept: job.apply(kept[0], spectra, frames, kept[1]))


def filtered(
    solution: Solution, stft: STFT, waveform: Tensor, samples: Tensor | None, images: bool = False
) -> Tensor:
    """``(..., mics, samples)`` through a solution on ``stft``, ``(..., sources, samples)``.

    With ``images`` they come at every microphone, ``(..., mics, sources, samples)``.
    """
    frames = None if samples is None else stft.n_frames(samples)
    spectra, size = without_padding(stft(waveform, samples), frames), waveform.shape[-1]
    if not images:
        return stft.inverse(solution.apply(spectra), size, samples)
    samples = None if samples is None else samples.unsqueeze(-1)
    return stft.inverse(images_of(solution, spectra).transpose(-3, -4), size, samples)


def rows_of(signals: Tensor, order: Tensor) -> Tensor:
    """The rows ``order`` ``(..., rows)`` of ``(..., channels, samples)``."""
    return signals.gather(
        -2, order.unsqueeze(-1).expand(*signals.shape[:-2], -1, signals.shape[-1])
    )
