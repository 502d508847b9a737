"""``torchiva train`` as a function."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import torch

from ...base.checks import check_count, check_positive
from ...base.choices import check_choice
from ...base.errors import first_line
from ...training.group import join
from ...training.run import run_training
from ...training.settings import VALIDATE_EVERY, TrainingSettings
from ...training.simulation.corpus import PathLike, find_corpus
from ...training.simulation.packages import check_packages
from . import MODELS
from .tasks import named_start, own_start


def train(
    folders: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    model: str | torch.nn.Module = TrainingSettings.model,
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
        output: The model's file, for :func:`priors.load` or :class:`Denoiser`. For a module of your
            own it is the state dict, for ``safetensors.torch.load_file``.
        model: A name, or a prior of your own, which is trained in place and left in eval mode.
            Its frozen parameters stay so, unless all are.
        log: Takes each line that the command would print, such as a validation's result.

    Raises:
        ValueError: For options or folders that cannot be used, or another run's ``output``.
    """
    check_packages()
    name = "prior" if isinstance(model, torch.nn.Module) else model
    check_choice("model", name, MODELS)
    check_count("steps", steps)
    check_count("talkers_per_step", talkers_per_step)
    check_count("validate_every", validate_every)
    check_count("seed", seed, least=0)
    check_positive("learning_rate", learning_rate)
    settings = TrainingSettings(
        name, int(steps), int(talkers_per_step), float(learning_rate), int(seed), bool(bf16)
    )
    init = None if init is None else os.fspath(init)
    try:
        start = named_start(model, init) if isinstance(model, str) else own_start(model, init)
        with torch.random.fork_rng(devices=[]), join(0, 1, _usable(device)) as group:
            run_training(
                start,
                find_corpus(folders, noises, responses, log),
                Path(output),
                settings,
                group,
                validate_every=validate_every,
                overwrite=overwrite,
                log=log,
            )
    except ValueError as error:
        # A run's messages name flags, because its checkpoint stores the settings under those.
        error.args = (re.sub(r"(?<!\S)--([a-z-]+)", _as_argument, str(error)),)
        raise


def _usable(device: torch.device | str) -> torch.device:
    """With the current index, if it has none."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:  # Torch raises all three.
        raise ValueError(f'`device="{device}"` cannot be used: {first_line(error)}') from error


def _as_argument(flag: re.Match[str]) -> str:
    return f"`{flag[1].replace('-', '_')}`"
