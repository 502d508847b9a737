"""The training loop, for any model."""

import math
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch

from .checkpoint import Checkpoint, find_checkpoint, locked
from .group import ProcessGroup
from .settings import TrainingSettings
from .simulation.corpus import Clip, Corpus, hold_out
from .task import Task
from .trainer import Trainer, rate_factor

_SAVE_SECONDS = 30


class Start(NamedTuple):
    """A ``network`` of None is an untrained one. A checkpoint knows its start by ``name``."""

    task: type[Task]
    network: torch.nn.Module | None
    name: str


def run_training(
    start: Start,
    corpus: Corpus,
    output: Path,
    settings: TrainingSettings,
    group: ProcessGroup,
    *,
    validate_every: int,
    overwrite: bool,
    log: Callable[[str], object],
    advanced: Callable[[int, float], None] = lambda step, loss: None,
) -> None:
    """Train a model on scenes made of ``corpus``, or go on with the run that wrote ``output``."""
    with ExitStack() as stack:
        group.on_rank_zero(lambda: stack.enter_context(locked(output)))
        recipe = _recipe(settings, corpus) | {"--init": start.name}
        found = None if overwrite else group.on_rank_zero(lambda: find_checkpoint(output, recipe))
        step = 0 if found is None else found.step
        if step > settings.steps:
            raise ValueError(
                f"{output} has had {step} steps, more than --steps {settings.steps}. Ask for "
                "more, or start again with --overwrite."
            )

        training, held_out = (corpus._replace(speech=clips) for clips in hold_out(corpus.speech))
        log(f"training on {_amount(training.speech)}, validating on {_amount(held_out.speech)}")
        torch.manual_seed(settings.seed)
        model = start.network
        if model is None:
            model = start.task.network(**({} if found is None else found.network))
        task = start.task(model, training, held_out, settings, group)
        trainer = Trainer(model, task.loss, group.device, settings.bf16)
        if found is not None:
            trainer.restore(found.tensors)
            log(f"going on from step {step}")

        def save() -> None:
            Checkpoint(trainer.state(), step, task.config(), recipe).write(output)
            task.save(output)

        def last_save_is_old() -> bool:
            return time.monotonic() - saved_at > _SAVE_SECONDS

        @torch.no_grad()
        def validate() -> None:
            model.eval()
            log(f"step {step}: {group.on_rank_zero(task.report)}")

        saved_at = -math.inf
        while step < settings.steps:
            losses = []
            for now, batch in enumerate(task.round(step), step):
                torch.manual_seed(settings.seed + now)  # For dropout in a user's network.
                rate = settings.learning_rate * rate_factor(now, settings.steps)
                losses.append(trainer.step(batch, rate))
            before, step = step, step + len(losses)
            advanced(step, _mean_loss(losses))
            due = step // validate_every > before // validate_every and step < settings.steps
            if group.on_rank_zero(last_save_is_old) or due:
                group.on_rank_zero(save)
                saved_at = time.monotonic()
            if due:
                validate()
        group.on_rank_zero(save)
        validate()
    log(f"the {settings.model} is in {output}")


def _mean_loss(losses: Sequence[float | None]) -> float:
    finite = [loss for loss in losses if loss is not None]
    if not finite:
        raise ValueError(
            "Training diverged: no gradient of the last steps was finite. Start again with "
            "--overwrite and a lower --learning-rate."
        )
    return fmean(finite)


def _recipe(settings: TrainingSettings, corpus: Corpus) -> dict[str, Any]:
    """What identifies a run. Its length, precision and processes may change, and its data move."""
    recipe = {f"--{name.replace('_', '-')}": value for name, value in asdict(settings).items()}
    del recipe["--steps"], recipe["--bf16"]
    for name, clips in zip(corpus._fields, corpus, strict=True):
        listing = zlib.crc32(repr([(clip.path.name, clip.n_samples) for clip in clips]).encode())
        recipe[f"the {name}"] = f"{len(clips)} files ({listing:08x})" if clips else "none"
    return recipe


def _amount(clips: Sequence[Clip]) -> str:
    minutes = sum(clip.n_samples / clip.sample_rate for clip in clips) / 60
    return f"{len(clips)} files ({minutes:.1f} min)"
