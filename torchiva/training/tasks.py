"""What differs between the models that the one loop trains: batches, loss, validation and file."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import priors
from ..base.network_files import NetworkFile
from ..files.request import SPEECH_PRIOR
from ..files.separators import named_prior
from ..frontend.denoise.networks import DENOISER_FILE
from ..priors.storage import config_of
from ..recording.talkers.fusion import FUSION_FILE, weights_of
from ..recording.talkers.linker import LINKER_FILE
from ..recording.talkers.tracker import TRACKER_FILE
from ..recording.talkers.voices import VOICE_FILE
from . import fusing
from .batches import N_ITERATIONS, TrainingBatch, draw_batch
from .denoising import DenoisingBatch, DenoisingObjective, batch_of, errors_db
from .examples import Examples, draw_examples
from .group import ProcessGroup
from .linking import LinkedScene, LinkingObjective, draw_linked, draw_rare, draw_walkers, varied
from .mixtures import draw_mixtures
from .objective import Objective
from .settings import TrainingSettings
from .simulation.corpus import Clip, Corpus
from .tracking import TrackedWindow, TrackingObjective, draw_windows
from .validation import Validation
from .voices import VoiceObjective, draw_material, equal_error_rate, views_of

_NEW_PRIOR: dict[str, Any] = {"n_bands": 64, "width": 96, "channels": 24, "joint": True}
_BATCHES_PER_ROUND = 10
_STEPS_PER_ROUND, _SCENES_PER_ROUND = 12, 5
# A step draws from the scenes of so many rounds before its own, and after.
_ROUNDS_BEHIND, _ROUNDS_AHEAD = 60, 3
_LINKS_PER_ROUND = 30
_FUSED_PER_ROUND, _VALIDATION_SCENES = 3, 48
_VOICES_PER_TALKER, _STEPS_PER_MATERIAL, _FEWEST_TO_SPLIT = 8, 12, 60


class _Task:
    """What all models share: seeded draws, and a pool of scenes."""

    def __init__(
        self,
        network: Any,
        corpus: Corpus,
        held_out: Corpus,
        settings: TrainingSettings,
        group: ProcessGroup,
    ) -> None:
        self._network, self._corpus, self._held_out = network, corpus, held_out
        self._settings, self._group, self._scenes = settings, group, dict[int, Any]()

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, self._group.rank, *key])

    def _steps(self, first: int, per_round: int) -> range:
        """From ``first`` to the end of its round."""
        return range(first, min((first // per_round + 1) * per_round, self._settings.steps))

    def _pool(self, rounds: range, draw: Callable[[np.random.Generator], Any]) -> list[Any]:
        """What was drawn for each of ``rounds``. Scenes cost so much that they serve many."""
        self._scenes = {k: self._scenes.get(k) or draw(self._rng(0, k)) for k in rounds if k >= 0}
        return list(self._scenes.values())


class PriorTask(_Task):
    """A round takes a few batches through their iterations, a step for each, in a random order.

    So the prior learns on the estimates that it made itself.
    """

    load = staticmethod(named_prior)

    @staticmethod
    def network(**config: Any) -> priors.Neural:
        return priors.Neural(**(config or _NEW_PRIOR))

    def __init__(self, prior: priors.Neural, *rest: Any) -> None:
        super().__init__(prior, *rest)
        self._validation = Validation(self._held_out, self._group.device)
        self.objective, self.config = Objective(prior), config_of(prior)

    def round(self, first: int) -> list[TrainingBatch]:
        """The batches of the steps from ``first`` on."""
        per_round = _BATCHES_PER_ROUND * N_ITERATIONS
        now, n_steps = first // per_round, len(self._steps(first, per_round))
        rounds = range(now - _ROUNDS_BEHIND // 2, now + _ROUNDS_AHEAD + 1)
        pool = [
            *chain(*self._pool(rounds, partial(draw_mixtures, self._corpus, _SCENES_PER_ROUND)))
        ]
        rng, size = self._rng(1, first), self._settings.talkers_per_step
        batches = [
            draw_batch(pool, size, self._network, self._group.device, rng)
            for _ in range(math.ceil(n_steps / N_ITERATIONS))
        ]
        return [batches[step // N_ITERATIONS] for step in rng.permutation(n_steps)]

    def report(self) -> str:
        return self._validation.report(self._network)

    def save(self, path: Path) -> None:
        priors.save(self._network, path)


class _NetworkTask(_Task):
    """For a network in a ``file``, whose ``Loss`` holds it. ``draw`` gives its scenes."""

    file: ClassVar[NetworkFile]
    Loss: ClassVar[Any]
    draw: ClassVar[Any]

    @classmethod
    def network(cls, **config: Any) -> torch.nn.Module:
        return cls.file.network(**config)

    @classmethod
    def load(cls, name: str) -> torch.nn.Module:
        return cls.file.load(None if name == SPEECH_PRIOR else name)

    def __init__(self, network: Any, *rest: Any) -> None:
        super().__init__(network, *rest)
        self.objective, self.config = self.Loss(network), network.config

    def save(self, path: Path) -> None:
        self.file.save(self._network, path)

    @torch.no_grad()
    def report(self) -> str:
        return f"validation loss {self.objective(self._validation):.3f}"

    @cached_property
    def _validation(self) -> Any:
        return self.draw(self._held_out, _VALIDATION_SCENES, np.random.default_rng(0))


class DenoiserTask(_NetworkTask):
    """A round separates a few new scenes."""

    file, Loss = DENOISER_FILE, DenoisingObjective
    draw = staticmethod(draw_examples)

    def round(self, first: int) -> list[DenoisingBatch]:
        now, device = first // _STEPS_PER_ROUND, self._group.device
        rounds = range(now - _ROUNDS_BEHIND, now + _ROUNDS_AHEAD + 1)
        drawn = self._pool(rounds, partial(draw_examples, self._corpus, _SCENES_PER_ROUND))
        pool = Examples(*([*chain(*parts)] for parts in zip(*drawn, strict=True)))
        return [
            batch_of(pool, self._settings.talkers_per_step, device, self._rng(1, step))
            for step in self._steps(first, _STEPS_PER_ROUND)
        ]

    @torch.no_grad()
    def report(self) -> str:
        gains = []
        for talker in self._validation.talkers:
            products = talker.unsqueeze(1).to(self._group.device)
            found = self._network.gains(products[:6]).sigmoid()
            unchanged = found.new_tensor([1, 0, 0]).view(3, 1, 1, 1)
            gains.append(float(errors_db(products, unchanged)[0] - errors_db(products, found)[0]))
        return f"validation gain {np.mean(gains):.2f} dB over the linear output"


class VoiceTask(_NetworkTask):
    """A round reads new voices, and each of its steps hears some of them in other rooms."""

    file, Loss = VOICE_FILE, VoiceObjective

    def round(self, first: int) -> list[Tensor]:
        count = _VOICES_PER_TALKER * self._settings.talkers_per_step
        corpus = self._corpus._replace(speech=_split_voices(self._corpus.speech)[0])
        material = draw_material(corpus, 2 * count, self._rng(0, first // _STEPS_PER_MATERIAL))
        return [
            views_of(material, count, self._rng(1, step)).to(self._group.device)
            for step in self._steps(first, _STEPS_PER_MATERIAL)
        ]

    @torch.no_grad()
    def report(self) -> str:
        rng, same, other = np.random.default_rng(0), [], []
        for _ in range(_VALIDATION_SCENES):
            views = views_of(draw_material(self._held_out, 16, rng), 16, rng)
            first, second = map(self._network, views.to(self._group.device))
            cosines = first @ second.T
            same.append(cosines.diagonal())
            other.append(cosines[~torch.eye(len(cosines), dtype=torch.bool)])
        rate = equal_error_rate(torch.cat(same), torch.cat(other))
        return f"validation equal error rate {100 * rate:.1f} %"


class TrackerTask(_NetworkTask):
    """A round analyses a few new conversations."""

    file, Loss = TRACKER_FILE, TrackingObjective
    draw = staticmethod(draw_windows)

    def round(self, first: int) -> list[list[TrackedWindow]]:
        now = first // _STEPS_PER_ROUND
        rounds = range(now - 3 * _ROUNDS_BEHIND, now + _ROUNDS_AHEAD + 1)
        pool = [*chain(*self._pool(rounds, partial(draw_windows, self._corpus, _SCENES_PER_ROUND)))]
        size = -(-self._settings.talkers_per_step // 2)
        return [
            [pool[index] for index in self._rng(1, step).integers(len(pool), size=size)]
            for step in self._steps(first, _STEPS_PER_ROUND)
        ]


class LinkerTask(_NetworkTask):
    """A round tracks a few new conversations. They are so small that all are kept."""

    file, Loss = LINKER_FILE, LinkingObjective
    draw = staticmethod(draw_linked)

    def round(self, first: int) -> list[list[LinkedScene]]:
        corpus = self._corpus._replace(speech=_split_voices(self._corpus.speech)[1])
        rounds = range(first // _LINKS_PER_ROUND + _ROUNDS_AHEAD + 1)

        def draw(rng: np.random.Generator) -> list[LinkedScene]:
            rare, *others = rng.spawn(3)
            scenes = draw_rare(corpus, rare) + draw_linked(corpus, _SCENES_PER_ROUND, rng)
            return scenes + [scene for other in others for scene in draw_walkers(corpus, other)]

        pool = [*chain(*self._pool(rounds, draw))]

        def batch(rng: np.random.Generator) -> list[LinkedScene]:
            chosen = rng.integers(len(pool), size=self._settings.talkers_per_step)
            return [varied(pool[index], rng) for index in chosen]

        return [batch(self._rng(1, step)) for step in self._steps(first, _LINKS_PER_ROUND)]


class FusionTask(_NetworkTask):
    """A round tracks and separates a few new scenes."""

    file, Loss = FUSION_FILE, fusing.FusionObjective
    draw = staticmethod(fusing.draw_fusion)

    def round(self, first: int) -> list[fusing.FusionExample]:
        now = first // _STEPS_PER_ROUND
        rounds = range(now - 4 * _ROUNDS_BEHIND, now + _ROUNDS_AHEAD + 1)
        pool = [
            *chain(*self._pool(rounds, partial(fusing.draw_fusion, self._corpus, _FUSED_PER_ROUND)))
        ]
        return [
            fusing.batch_of(pool, self._settings.talkers_per_step, self._rng(1, step))
            for step in self._steps(first, _STEPS_PER_ROUND)
        ]

    @torch.no_grad()
    def report(self) -> str:
        gains = []
        for example in self._validation:
            maps, products = (part.to(self._group.device, torch.float32) for part in example)
            found, fixed = weights_of(self._network(maps[None])), maps.new_tensor([1, 0, 0, 0])
            before, after = (fusing.errors_db(products.unsqueeze(1), x)[0] for x in (fixed, found))
            gains.append(float(before - after))
        return f"validation gain {np.mean(gains):.2f} dB over fixed filters"


def _split_voices(clips: Sequence[Clip]) -> tuple[Sequence[Clip], Sequence[Clip]]:
    """For the voice model, and for the linker, which must learn how it does on strangers."""
    if len(clips) < _FEWEST_TO_SPLIT:
        return clips, clips
    return [clip for k, clip in enumerate(clips) if k % 6], clips[::6]


TASKS: dict[str, Any] = {
    "prior": PriorTask,
    "denoiser": DenoiserTask,
    "embedder": VoiceTask,
    "tracker": TrackerTask,
    "linker": LinkerTask,
    "fusion": FusionTask,
}
