"""From folders and names to a training run, for Python and for the command."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from ..base.checks import check_count, check_positive
from ..base.choices import check_choice
from ..base.errors import as_value_error
from ..files.request import check_prior_name
from ..files.run import PathLike
from ..files.separators import named_device
from .group import join
from .settings import MODELS, NEEDS_SIMULATOR, VALIDATE_EVERY, TrainingSettings

if TYPE_CHECKING:
    from .run import TrainingListener


def train(
    folders: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    model: str = TrainingSettings.model,
    noises: PathLike | None = None,
    responses: PathLike | None = None,
    steps: int = TrainingSettings.steps,
    talkers_per_step: int = TrainingSettings.talkers_per_step,
    learning_rate: float = TrainingSettings.learning_rate,
    seed: int = TrainingSettings.seed,
    init: PathLike | None = None,
    validate_every: int = VALIDATE_EVERY,
    device: torch.device | str = "cpu",
    bf16: bool = False,
    overwrite: bool = False,
    log: Callable[[str], object] = print,
) -> None:
    """``torchiva train`` as a function, in one process. The same call resumes a run.

    Each option is the command's flag of that name. It needs pyroomacoustics.

    Args:
        folders: One folder of clean speech, or several, with one talker in each file.
        output: The model's file, for :func:`priors.load` or :class:`Denoiser`.
        log: Takes each line that the command would print, such as a validation's result.

    Raises:
        ValueError: For options or folders that cannot be used, or another run's ``output``.
    """
    if find_spec("pyroomacoustics") is None:
        raise ImportError(NEEDS_SIMULATOR)
    check_choice("model", model, MODELS)
    check_count("steps", steps)
    check_count("talkers_per_step", talkers_per_step)
    check_count("validate_every", validate_every)
    check_count("seed", seed, least=0)
    check_positive("learning_rate", learning_rate)
    start = None if init is None else os.fspath(init)
    check_prior_name("init", start)
    speech = [*map(Path, [folders] if isinstance(folders, str | os.PathLike) else folders)]
    others = [None if folder is None else Path(folder) for folder in (noises, responses)]
    for folder in filter(None, [*speech, *others]):
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder. Name one that holds audio files.")
    settings = TrainingSettings(
        model, int(steps), int(talkers_per_step), float(learning_rate), int(seed), bool(bf16)
    )
    order = TrainingOrder(
        speech, others[0], others[1], Path(output), start, validate_every, str(device), overwrite
    )
    try:
        with as_value_error(), torch.random.fork_rng(devices=[]):
            order.run(settings, _Log(log))
    except ValueError as error:
        # A run's messages name flags, because its checkpoint stores the settings under those.
        text = re.sub(r"(?<!\S)--([a-z-]+)", lambda m: f"`{m[1].replace('-', '_')}`", str(error))
        raise ValueError(text) from None


@dataclass(frozen=True)
class TrainingOrder:
    """What a run needs besides its settings."""

    speech: Sequence[Path]
    noises: Path | None
    responses: Path | None
    output: Path
    init: str | None
    validate_every: int
    device: str
    overwrite: bool

    def run(
        self,
        settings: TrainingSettings,
        listener: "TrainingListener",
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        # These import pyroomacoustics, which is optional.
        from . import run, tasks
        from .simulation.corpus import find_corpus

        try:
            first = None if self.init is None else tasks.TASKS[settings.model].load(self.init)
        except (OSError, ValueError) as error:
            raise ValueError(f"--init: {error}") from error
        with join(rank, world_size, named_device(self.device)) as processes:
            run.train(
                find_corpus(self.speech, self.noises, self.responses, listener.log),
                self.output,
                settings,
                processes,
                listener,
                init=first,
                validate_every=self.validate_every,
                overwrite=self.overwrite,
            )
        listener.log(f"the {settings.model} is in {self.output}")


@dataclass(frozen=True)
class _Log:
    write: Callable[[str], object]

    def log(self, text: str) -> None:
        self.write(text)

    def advanced(self, step: int, loss: float) -> None: ...
