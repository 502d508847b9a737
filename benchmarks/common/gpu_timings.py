"""Timings on a device, in milliseconds for each clip of a batch."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.common import timing
from benchmarks.common.inputs import N_FRAMES, random_spectrum
from benchmarks.common.peer_process import PypiTorchiva
from torchiva import FasterIVA, priors, separate

RATE, N_ITER = 16000, 10
_DISTINCT_CLIPS = 4  # Drawing a whole batch on the host would take longer than timing it.
_ROUNDS, _ENOUGH_SECONDS = 5, 2.0


class Load(NamedTuple):
    device: torch.device
    batch: int
    seconds: float


class Timing(NamedTuple):
    """``batch`` is less than was asked for if that did not fit in memory."""

    milliseconds: float
    batch: int

    def __str__(self) -> str:
        return f"{self.milliseconds:.4g} ms a clip, in a batch of {self.batch}"


def layer(backend: str, n_mics: int, backward: bool, load: Load) -> Timing:
    def timer(batch: int) -> Callable[[], float]:
        X = _spectra(batch, n_mics, load)
        call = partial(timing.run, FasterIVA(N_ITER, backend=backend), X, backward)
        return partial(timing.seconds, call, load.device)

    return _measured(timer, load)


def peer(n_mics: int, backward: bool, load: Load) -> Timing:
    """The faster of PyPI's torchiva's two methods for any number of microphones."""

    def timer(method: str, batch: int) -> Callable[[], float]:
        theirs.load(_spectra(batch, n_mics, load))
        torch.cuda.empty_cache()  # The memory is the other process's to use.
        return partial(theirs.seconds, method, backward=backward, n_iter=N_ITER)

    with PypiTorchiva(install=False) as theirs:
        return min(_measured(partial(timer, method), load) for method in ("iss", "ip"))


def floor(load: Load) -> Timing:
    """For stereo, at the speed of a copy.

    The spectra are read for the whitening, in each iteration and for the result, which is written.
    """

    def timer(batch: int) -> Callable[[], float]:
        X = _spectra(batch, 2, load)
        copy = partial(torch.empty_like(X).copy_, X)
        return lambda: timing.seconds(copy, load.device) * (N_ITER + 3) / 2

    return _measured(timer, load)


def recipe(backend: str, has_prior: bool, load: Load) -> Timing:
    """`separate` on stereo."""
    prior = priors.speech().to(load.device) if has_prior else None

    def timer(batch: int) -> Callable[[], float]:
        x = torch.randn(batch, 2, round(load.seconds * RATE), device=load.device)
        call = partial(separate, x, RATE, prior=prior, backend=backend)
        return partial(timing.seconds, call, load.device)

    with torch.no_grad():
        return _measured(timer, load)


def _measured(timer_for: Callable[[int], Callable[[], float]], load: Load) -> Timing:
    """The best round after a warm-up, in the largest batch that fits."""
    batch = load.batch
    while True:
        try:
            return Timing(1e3 * _best(timer_for(batch)) / batch, batch)
        except RuntimeError as error:  # The peer's comes as text.
            if batch == 1 or "out of memory" not in str(error):
                raise
        batch //= 2
        torch.cuda.empty_cache()


def _best(timer: Callable[[], float]) -> float:
    timer()
    taken = [timer()]
    while len(taken) < _ROUNDS and sum(taken) < _ENOUGH_SECONDS:
        taken.append(timer())
    return min(taken)


def _spectra(batch: int, n_mics: int, load: Load) -> Tensor:
    few = random_spectrum(_DISTINCT_CLIPS, n_mics, round(N_FRAMES * load.seconds / 10))
    return few.to(load.device).mT[torch.arange(batch) % _DISTINCT_CLIPS].mT
