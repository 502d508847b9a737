"""How priors are trained, and scored as they will be used: in the default recipe."""

import math
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import priors
from ..base.tensor_files import write_tensors
from ..frontend.framing import frame_length
from ..frontend.separator import Separator
from ..frontend.stft import STFT
from ..linalg import squared_magnitude
from ..priors.storage import config_of
from .batches import N_ITERATIONS, TrainingBatch, draw_batch, draw_spectra
from .mixtures import Mixture, draw_mixtures
from .objective import best_order, iteration_loss, recipe_loss
from .simulation.corpus import Corpus
from .simulation.rooms import SAMPLE_RATE
from .task import Task
from .trainer import weights_in

_NEW_PRIOR: dict[str, Any] = {"n_bands": 64, "width": 96, "channels": 24, "joint": True}


class PriorTask(Task):
    """For any module. It may be tied to its bins, so it always gets all of one frame size."""

    steps_per_round = 10 * N_ITERATIONS
    rounds_behind = 30
    validation_scenes = 24

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Drawn now, so that silent files stop a run before its first step.
        self.validation  # noqa: B018

    def config(self) -> dict[str, Any]:
        return {}

    def save(self, path: Path) -> None:
        write_tensors(path, "state dict", 1, weights_in(self.model), {})

    def draw(self, corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> list[Mixture]:
        return draw_mixtures(corpus, n_scenes, rng, self.device)

    def batch(self, pool: list[Mixture], rng: np.random.Generator) -> Any:
        stft = STFT(SAMPLE_RATE, frame_length(SAMPLE_RATE, self.model))
        return draw_spectra(pool, self.settings.talkers_per_step, stft, rng)

    def loss(self, batch: Any) -> Tensor:
        return recipe_loss(self.model, *batch)

    def report(self) -> str:
        gain = self._gain(self.model)
        return f"validation gain {gain:.2f} dB (blind default {self._blind_gain:.2f} dB)"

    @cached_property
    def _blind_gain(self) -> float:
        return self._gain(None)

    def _gain(self, prior: nn.Module | None) -> float:
        """How far the ratio of signal to error rises above the first microphone's, in dB."""
        gains = []
        for mixture in self.validation:
            microphones, references = (part[None] for part in mixture)
            separator = Separator(SAMPLE_RATE, n_src=references.shape[1], prior=prior)
            # Each signal is one long frame, in which every bin counts the same.
            microphone, sources, references = (
                torch.fft.rfft(signals).unsqueeze(-1)
                for signals in (microphones[:, :1], separator(microphones), references)
            )
            sources = sources[:, best_order(sources, references, microphones.new_ones(1))[0]]
            gains.append(_level(microphone - references) - _level(sources - references))
        return fmean(gains)


class NeuralTask(PriorTask):
    """A round takes a few batches through their iterations, a step for each, in a random order.

    So the prior learns on the estimates that it made itself.
    """

    @classmethod
    def network(cls, **config: Any) -> priors.Neural:
        return priors.Neural(**(config or _NEW_PRIOR))

    @classmethod
    def load(cls, path: str | None) -> priors.Neural:
        return priors.speech() if path is None else priors.load(path)

    def config(self) -> dict[str, Any]:
        return config_of(self.model)

    def save(self, path: Path) -> None:
        priors.save(self.model, path)

    def batch(self, pool: list[Mixture], rng: np.random.Generator) -> TrainingBatch:
        return draw_batch(pool, self.settings.talkers_per_step, self.model, rng)

    def batches(self, pool: list[Mixture], rngs: list[np.random.Generator]) -> list[TrainingBatch]:
        n_steps, rng = len(rngs), rngs[0]
        batches = [self.batch(pool, rng) for _ in range(math.ceil(n_steps / N_ITERATIONS))]
        return [batches[step // N_ITERATIONS] for step in rng.permutation(n_steps)]

    def loss(self, batch: TrainingBatch) -> Tensor:
        return iteration_loss(self.model, batch)


def _level(errors: Tensor) -> float:
    return float(10 * squared_magnitude(errors).mean((2, 3)).log10().mean())
