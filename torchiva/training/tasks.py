"""What differs between the models that the one loop trains: batches, loss, validation and file."""

from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import priors
from ..denoise import storage
from ..denoise.networks import Networks
from ..files.request import SPEECH_PRIOR
from ..files.separators import named_prior
from ..priors.storage import config_of
from ..simulation.corpus import Corpus
from .batches import TrainingBatch, draw_batch
from .denoising import DenoisingBatch, DenoisingObjective, batch_of, errors_db
from .examples import Examples, draw_examples
from .group import ProcessGroup
from .objective import Objective
from .settings import TrainingSettings
from .validation import Validation

_BATCHES_PER_ROUND, _STEPS_PER_BATCH = 4, 3
_STEPS_PER_ROUND, _SCENES_PER_ROUND = 12, 5
# A step draws from the scenes of so many rounds before its own, and after.
_ROUNDS_BEHIND, _ROUNDS_AHEAD = 60, 3
_VALIDATION_SCENES = 48


class PriorTask:
    """A round takes several steps on each of a few batches.

    So the prior learns on the estimates that it made itself, and the rooms' cost is shared.
    """

    network = priors.Neural
    load = staticmethod(named_prior)

    def __init__(
        self,
        prior: priors.Neural,
        corpus: Corpus,
        held_out: Corpus,
        settings: TrainingSettings,
        group: ProcessGroup,
    ) -> None:
        self._prior, self._corpus, self._settings, self._group = prior, corpus, settings, group
        self._validation = Validation(held_out, group.device)
        self.objective, self.config = Objective(prior), config_of(prior)

    def round(self, first: int) -> list[TrainingBatch]:
        """The batches of the steps from ``first`` on."""
        settings, group = self._settings, self._group
        rng = np.random.default_rng([settings.seed, group.rank, first])
        size = settings.talkers_per_step, self._prior.n_bands
        batches = [
            draw_batch(self._corpus, *size, group.device, rng)
            for _ in range(min(_BATCHES_PER_ROUND, settings.steps - first))
        ]
        return (batches * _STEPS_PER_BATCH)[: settings.steps - first]

    def report(self) -> str:
        return self._validation.report(self._prior)

    def save(self, path: Path) -> None:
        priors.save(self._prior, path)


class DenoiserTask:
    """A round separates a few new scenes, which cost so much that they serve many rounds."""

    network = Networks

    @staticmethod
    def load(name: str) -> Networks:
        return storage.load(None if name == SPEECH_PRIOR else name)

    def __init__(
        self,
        networks: Networks,
        corpus: Corpus,
        held_out: Corpus,
        settings: TrainingSettings,
        group: ProcessGroup,
    ) -> None:
        self._networks, self._corpus, self._settings = networks, corpus, settings
        self._group, self._scenes = group, dict[int, Examples]()
        self._validation = draw_examples(held_out, _VALIDATION_SCENES, np.random.default_rng(0))
        self.objective, self.config = DenoisingObjective(networks), networks.config

    def round(self, first: int) -> list[DenoisingBatch]:
        """The batches of the steps from ``first`` to the end of its round."""
        settings, now = self._settings, first // _STEPS_PER_ROUND

        def rng(*key: int) -> np.random.Generator:
            return np.random.default_rng([settings.seed, self._group.rank, *key])

        self._scenes = {
            k: self._scenes.get(k) or draw_examples(self._corpus, _SCENES_PER_ROUND, rng(0, k))
            for k in range(max(now - _ROUNDS_BEHIND, 0), now + _ROUNDS_AHEAD + 1)
        }
        pool = Examples(*([*chain(*parts)] for parts in zip(*self._scenes.values(), strict=True)))
        return [
            batch_of(pool, settings.talkers_per_step, self._group.device, rng(1, step))
            for step in range(first, min((now + 1) * _STEPS_PER_ROUND, settings.steps))
        ]

    @torch.no_grad()
    def report(self) -> str:
        gains = []
        for talker in self._validation.talkers:
            products = talker.unsqueeze(1).to(self._group.device)
            found = self._networks.gains(products[:6]).sigmoid()
            unchanged = found.new_tensor([1, 0, 0]).view(3, 1, 1, 1)
            gains.append(float(errors_db(products, unchanged)[0] - errors_db(products, found)[0]))
        return f"validation gain {np.mean(gains):.2f} dB over the linear output"

    def save(self, path: Path) -> None:
        storage.save(self._networks, path)


TASKS: dict[str, Any] = {"prior": PriorTask, "denoiser": DenoiserTask}
