"""What the one loop needs to know of a model: its examples, batches, loss, validation and file."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..base.network_files import NetworkFile
from .group import ProcessGroup
from .settings import TrainingSettings
from .simulation.corpus import Corpus

_EXAMPLES, _BATCHES = range(2)  # Streams of random numbers.


class Task(ABC):
    """Steps come in rounds, and each round simulates a few scenes.

    Scenes cost so much that they serve many steps: a step takes its batch from a pool, which holds
    the examples of ``rounds_behind`` earlier rounds and ``rounds_ahead`` later ones. All of that
    depends only on the seed, the process and the step, so a resumed run equals an unbroken one.
    """

    file: ClassVar[NetworkFile]
    steps_per_round = 12
    scenes_per_round = 5
    rounds_behind = 60
    rounds_ahead = 3
    validation_scenes = 48

    def __init__(
        self,
        model: Any,
        corpus: Corpus,
        held_out: Corpus,
        settings: TrainingSettings,
        group: ProcessGroup,
    ) -> None:
        self.model, self.corpus, self.held_out = model, corpus, held_out
        self.settings, self.device = settings, group.device
        self._rank = group.rank
        self._pool: dict[int, list[Any]] = {}

    @classmethod
    def network(cls, **config: Any) -> nn.Module:
        """An untrained one."""
        return cls.file.network(**config)

    @classmethod
    def load(cls, path: str | None) -> nn.Module:
        """None is the shipped network."""
        return cls.file.load(path)

    def config(self) -> dict[str, Any]:
        """The arguments of :meth:`network` that build the model."""
        return self.model.config

    def save(self, path: Path) -> None:
        self.file.save(self.model, path)

    @abstractmethod
    def draw(self, corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> list[Any]:
        """The examples of new scenes."""

    @abstractmethod
    def batch(self, pool: list[Any], rng: np.random.Generator) -> Any:
        """About ``talkers_per_step`` talkers from the examples in ``pool``."""

    @abstractmethod
    def loss(self, batch: Any) -> Tensor: ...

    def report(self) -> str:
        """A line on how the model does on speech that is kept out of training."""
        return f"validation loss {self.loss(self.on_device(self.validation)):.3f}"

    @cached_property
    def validation(self) -> list[Any]:
        """The same examples in every run on the same speech."""
        return self.draw(self.held_out, self.validation_scenes, np.random.default_rng(0))

    def round(self, first: int) -> list[Any]:
        """The batches of the steps from ``first`` to the end of its round."""
        now = first // self.steps_per_round
        rounds = range(max(now - self.rounds_behind, 0), now + self.rounds_ahead + 1)
        self._pool = {
            k: self._pool.get(k) or self.draw_round(self._rng(_EXAMPLES, k)) for k in rounds
        }
        pool = [example for examples in self._pool.values() for example in examples]
        steps = range(first, min((now + 1) * self.steps_per_round, self.settings.steps))
        return self.on_device(self.batches(pool, [self._rng(_BATCHES, step) for step in steps]))

    def draw_round(self, rng: np.random.Generator) -> list[Any]:
        """The examples that a round adds to the pool."""
        return self.draw(self.corpus, self.scenes_per_round, rng)

    def batches(self, pool: list[Any], rngs: list[np.random.Generator]) -> list[Any]:
        """One for each step, whose random numbers are in ``rngs``."""
        return [self.batch(pool, rng) for rng in rngs]

    def on_device(self, examples: Any) -> Any:
        return tree_map_only(Tensor, lambda tensor: tensor.to(self.device), examples)

    def _rng(self, stream: int, index: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, self._rank, stream, index])
