"""The training loop.

Steps come in rounds. A round draws a few batches and takes several steps on each, so the prior
learns on the estimates that it made itself, and the rooms' cost is shared. A round's random
numbers depend only on the seed, the process and the step, so a resumed run equals an unbroken one.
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

from .. import priors
from ..priors.storage import checksum, config_of
from .batches import draw_batch
from .checkpoint import Checkpoint, find_checkpoint, locked
from .group import ProcessGroup
from .settings import TrainingSettings
from .speech import Clip, find_clips, hold_out
from .trainer import Trainer, rate_factor
from .validation import Validation

_BATCHES_PER_ROUND = 4
_STEPS_PER_BATCH = 3
_SAVE_SECONDS = 30


class TrainingListener(Protocol):
    """Receives a run's messages and progress."""

    def log(self, text: str) -> None: ...

    def advanced(self, step: int, loss: float) -> None: ...


def train(
    folder: Path,
    output: Path,
    settings: TrainingSettings,
    group: ProcessGroup,
    listener: TrainingListener,
    *,
    init: priors.Neural | None,
    validate_every: int,
    overwrite: bool,
) -> None:
    """Train a prior on the speech in ``folder``, or go on with the run that wrote ``output``."""
    # Rooms this small are quicker on one thread, and their sums then have a fixed order.
    pyroomacoustics.constants.set("num_threads", 1)
    with ExitStack() as stack:
        group.on_rank_zero(lambda: stack.enter_context(locked(output)))
        clips = find_clips(folder, listener.log)
        recipe = _recipe(settings, clips, init)
        found = None if overwrite else group.on_rank_zero(lambda: find_checkpoint(output, recipe))
        step = 0 if found is None else found.step
        if step > settings.steps:
            raise ValueError(
                f"{output} has had {step} steps, more than --steps {settings.steps}. Ask for "
                "more, or start again with --overwrite."
            )

        torch.manual_seed(settings.seed)
        prior = init or priors.Neural(**({} if found is None else found.network))
        trainer = Trainer(prior, group.device, settings.bf16)
        if found is not None:
            trainer.restore(found.tensors)
            listener.log(f"going on from step {step}")
        clips, held_out = hold_out(clips)
        listener.log(f"training on {_amount(clips)}, validating on {_amount(held_out)}")
        validation = Validation(held_out, group.device)

        def save() -> None:
            Checkpoint(trainer.state(), step, config_of(prior), recipe).write(output)
            priors.save(prior, output)

        def last_save_is_old() -> bool:
            return time.monotonic() - saved_at > _SAVE_SECONDS

        saved_at = -np.inf
        while step < settings.steps:
            losses = _round(trainer, clips, step, settings, group)
            before, step = step, step + len(losses)
            listener.advanced(step, _mean_loss(losses))
            due = step // validate_every > before // validate_every and step < settings.steps
            if group.on_rank_zero(last_save_is_old) or due:
                group.on_rank_zero(save)
                saved_at = time.monotonic()
            if due:
                listener.log(f"step {step}: {group.on_rank_zero(lambda: validation.report(prior))}")
        group.on_rank_zero(save)
        listener.log(f"step {step}: {group.on_rank_zero(lambda: validation.report(prior))}")


def _round(
    trainer: Trainer,
    clips: Sequence[Clip],
    first: int,
    settings: TrainingSettings,
    group: ProcessGroup,
) -> list[float | None]:
    """Take a round's steps, from step ``first``, and give their losses."""
    rng = np.random.default_rng([settings.seed, group.rank, first])
    steps = range(first, min(first + _BATCHES_PER_ROUND * _STEPS_PER_BATCH, settings.steps))
    batches = [
        draw_batch(clips, settings.talkers_per_step, trainer.prior.n_bands, group.device, rng)
        for _ in steps[:_BATCHES_PER_ROUND]
    ]
    return [
        trainer.step(batch, settings.learning_rate * rate_factor(step, settings.steps))
        for step, batch in zip(steps, batches * _STEPS_PER_BATCH, strict=False)
    ]


def _mean_loss(losses: Sequence[float | None]) -> float:
    finite = [loss for loss in losses if loss is not None]
    if not finite:
        raise ValueError(
            "Training diverged: no gradient of the last steps was finite. Start again with "
            "--overwrite and a lower --learning-rate."
        )
    return fmean(finite)


def _recipe(
    settings: TrainingSettings, clips: Sequence[Clip], init: priors.Neural | None
) -> dict[str, Any]:
    """What identifies a run. Its length, precision and processes may change, and its data move."""
    recipe = {f"--{name.replace('_', '-')}": value for name, value in asdict(settings).items()}
    del recipe["--steps"], recipe["--bf16"]
    listing = repr([(clip.path.name, clip.n_samples) for clip in clips]).encode()
    recipe["the speech"] = f"{len(clips)} files ({zlib.crc32(listing):08x})"
    recipe["--init"] = "none" if init is None else f"{checksum(init.state_dict(), None):08x}"
    return recipe


def _amount(clips: Sequence[Clip]) -> str:
    minutes = sum(clip.n_samples / clip.sample_rate for clip in clips) / 60
    return f"{len(clips)} files ({minutes:.1f} min)"
