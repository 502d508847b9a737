"""The training loop, for any model.

Steps come in rounds. Their batches depend only on the seed, the process and the step, so a resumed
run equals an unbroken one.
"""

import time
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Any, Protocol

import numpy as np
import pyroomacoustics
import torch

from ..base.tensor_files import checksum
from .checkpoint import Checkpoint, find_checkpoint, locked
from .group import ProcessGroup
from .settings import TrainingSettings
from .simulation.corpus import Clip, Corpus, hold_out
from .tasks import TASKS
from .trainer import Trainer, rate_factor

_SAVE_SECONDS = 30


class TrainingListener(Protocol):
    """Receives a run's messages and progress."""

    def log(self, text: str) -> None: ...

    def advanced(self, step: int, loss: float) -> None: ...


def train(
    corpus: Corpus,
    output: Path,
    settings: TrainingSettings,
    group: ProcessGroup,
    listener: TrainingListener,
    *,
    init: torch.nn.Module | None,
    validate_every: int,
    overwrite: bool,
) -> None:
    """Train a model on scenes made of ``corpus``, or go on with the run that wrote ``output``."""
    # Rooms this small are quicker on one thread, and their sums then have a fixed order.
    pyroomacoustics.constants.set("num_threads", 1)
    with ExitStack() as stack:
        group.on_rank_zero(lambda: stack.enter_context(locked(output)))
        recipe = _recipe(settings, corpus, init)
        found = None if overwrite else group.on_rank_zero(lambda: find_checkpoint(output, recipe))
        step = 0 if found is None else found.step
        if step > settings.steps:
            raise ValueError(
                f"{output} has had {step} steps, more than --steps {settings.steps}. Ask for "
                "more, or start again with --overwrite."
            )

        clips, held_out = hold_out(corpus.speech)
        listener.log(f"training on {_amount(clips)}, validating on {_amount(held_out)}")
        torch.manual_seed(settings.seed)
        kind, parts = TASKS[settings.model], (corpus._replace(speech=s) for s in (clips, held_out))
        model = init or kind.network(**({} if found is None else found.network))
        task = kind(model, *parts, settings, group)
        trainer = Trainer(model, task.objective, group.device, settings.bf16)
        if found is not None:
            trainer.restore(found.tensors)
            listener.log(f"going on from step {step}")

        def save() -> None:
            Checkpoint(trainer.state(), step, task.config, recipe).write(output)
            task.save(output)

        def last_save_is_old() -> bool:
            return time.monotonic() - saved_at > _SAVE_SECONDS

        saved_at = -np.inf
        while step < settings.steps:
            losses = [
                trainer.step(batch, settings.learning_rate * rate_factor(now, settings.steps))
                for now, batch in enumerate(task.round(step), step)
            ]
            before, step = step, step + len(losses)
            listener.advanced(step, _mean_loss(losses))
            due = step // validate_every > before // validate_every and step < settings.steps
            if group.on_rank_zero(last_save_is_old) or due:
                group.on_rank_zero(save)
                saved_at = time.monotonic()
            if due:
                listener.log(f"step {step}: {group.on_rank_zero(task.report)}")
        group.on_rank_zero(save)
        listener.log(f"step {step}: {group.on_rank_zero(task.report)}")


def _mean_loss(losses: Sequence[float | None]) -> float:
    finite = [loss for loss in losses if loss is not None]
    if not finite:
        raise ValueError(
            "Training diverged: no gradient of the last steps was finite. Start again with "
            "--overwrite and a lower --learning-rate."
        )
    return fmean(finite)


def _recipe(
    settings: TrainingSettings, corpus: Corpus, init: torch.nn.Module | None
) -> dict[str, Any]:
    """What identifies a run. Its length, precision and processes may change, and its data move."""
    recipe = {f"--{name.replace('_', '-')}": value for name, value in asdict(settings).items()}
    del recipe["--steps"], recipe["--bf16"]
    for name, clips in zip(corpus._fields, corpus, strict=True):
        listing = zlib.crc32(repr([(clip.path.name, clip.n_samples) for clip in clips]).encode())
        recipe[f"the {name}"] = f"{len(clips)} files ({listing:08x})" if clips else "none"
    recipe["--init"] = "none" if init is None else f"{checksum(init.state_dict(), None):08x}"
    return recipe


def _amount(clips: Sequence[Clip]) -> str:
    minutes = sum(clip.n_samples / clip.sample_rate for clip in clips) / 60
    return f"{len(clips)} files ({minutes:.1f} min)"
