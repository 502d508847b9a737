"""``torchiva train``."""

import math
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from tqdm import tqdm

from ..base.errors import printable
from ..files.request import check_prior_name
from ..recording.training import MODELS, SHIPPED
from ..training.settings import VALIDATE_EVERY, TrainingSettings
from .common import (
    LOG_SECONDS,
    POSITIVE,
    GroupedCommand,
    one_line_errors,
    process_rank,
    usage_errors,
)

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_HEADINGS = {
    "Most used": "--output --model --steps --init --overwrite",
    "Data": "--noises --responses --seed",
    "Optimisation": "--learning-rate --talkers-per-step --validate-every",
    "Hardware": "--device --bf16",
}


@click.command(
    cls=GroupedCommand,
    headings=_HEADINGS,
    short_help="Train a prior, a denoiser or another model on clean speech.",
    context_settings={"show_default": True},
)
@click.argument("folder", type=_FOLDER)
@click.argument("more", type=_FOLDER, nargs=-1, metavar="[FOLDER]...")
@click.option(
    "--model",
    type=click.Choice(MODELS, case_sensitive=False),
    default=TrainingSettings.model,
    metavar="NAME",
    help=f"What to train: {', '.join(MODELS)}.",
)
@click.option("--noises", type=_FOLDER, metavar="FOLDER", help="Recorded noise to mix in.")
@click.option(
    "--responses",
    type=_FOLDER,
    metavar="FOLDER",
    help="Measured impulse responses of two or more channels, besides simulated rooms.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="prior.safetensors",
    show_default="MODEL.safetensors",
    metavar="FILE",
    help="Where the model goes. FILE.checkpoint goes beside it.",
)
@click.option(
    "--steps",
    type=POSITIVE,
    default=TrainingSettings.steps,
    metavar="N",
    help="Steps in the whole run.",
)
@click.option(
    "--talkers-per-step",
    type=POSITIVE,
    default=TrainingSettings.talkers_per_step,
    metavar="N",
    help="Each process's batch: 6 is three mixtures of two, or two of three.",
)
@click.option(
    "--learning-rate",
    type=click.FloatRange(min=0, min_open=True),
    default=TrainingSettings.learning_rate,
    metavar="RATE",
    help="At its highest.",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    default=TrainingSettings.seed,
    metavar="N",
    help="Decides the first weights and every mixture.",
)
@click.option(
    "--init",
    metavar=f"{SHIPPED}|FILE",
    help="Start from the shipped model or from this file, in place of an untrained one.",
)
@click.option(
    "--validate-every",
    type=POSITIVE,
    default=VALIDATE_EVERY,
    metavar="N",
    help="Steps between validations.",
)
@click.option("--device", default="cpu", metavar="NAME", help="cpu, cuda, ...")
@click.option(
    "--bf16", is_flag=True, help="Run the network in bfloat16: quicker where the hardware has it."
)
@click.option("--overwrite", is_flag=True, help="Start again, and replace what is at --output.")
def train(
    folder: Path,
    more: tuple[Path, ...],
    noises: Path | None,
    responses: Path | None,
    output: Path,
    init: str | None,
    validate_every: int,
    device: str,
    overwrite: bool,
    **choices: Any,
) -> None:
    """Train a prior, a denoiser or another of the shipped models on clean speech.

    Each FOLDER is searched recursively for audio files of one talker each, which are mixed in
    simulated rooms. Use the result with `torchiva separate --prior FILE` or `--denoiser FILE`.
    After an interruption, the same command goes on from the last checkpoint. Start it with torchrun
    to use several processes.
    """
    settings = TrainingSettings(**choices)
    if click.get_current_context().get_parameter_source("output") is ParameterSource.DEFAULT:
        output = output.with_stem(settings.model)
    if not math.isfinite(settings.learning_rate):
        raise click.UsageError(f"--learning-rate must be finite, not {settings.learning_rate}")
    with usage_errors():
        check_prior_name("--init", init)
    rank, world_size = process_rank()

    with one_line_errors(output), closing(_TrainingConsole(settings.steps, rank == 0)) as progress:
        # These import torch.
        from ..files.separators import named_device
        from ..recording.training.tasks import named_start
        from ..training.group import join
        from ..training.run import run_training
        from ..training.simulation.corpus import find_corpus
        from ..training.simulation.packages import check_packages

        try:
            check_packages()
            start = named_start(settings.model, init)
            with join(rank, world_size, named_device(device)) as group:
                run_training(
                    start,
                    find_corpus([folder, *more], noises, responses, progress.log),
                    output,
                    settings,
                    group,
                    validate_every=validate_every,
                    overwrite=overwrite,
                    log=progress.log,
                    advanced=progress.advanced,
                )
        except (ImportError, ValueError) as error:
            raise click.ClickException(str(error)) from error


class _TrainingConsole:
    """A bar on a terminal, plain lines in a log, and nothing from all but the first process."""

    def __init__(self, n_steps: int, is_rank_zero: bool) -> None:
        self._n_steps, self._is_rank_zero = n_steps, is_rank_zero
        self._bar: tqdm | None = None
        self._losses: list[float] = []
        self._last_line = -math.inf

    def log(self, text: str) -> None:
        if self._is_rank_zero:
            with tqdm.external_write_mode():
                click.echo(printable(text).encode(errors="backslashreplace").decode())

    def advanced(self, step: int, loss: float) -> None:
        self._losses = [*self._losses[-19:], loss]
        status = f"loss {sum(self._losses) / len(self._losses):.2f}"
        if self._is_rank_zero and sys.stderr.isatty():
            if self._bar is None:
                self._bar = tqdm(total=self._n_steps, initial=step, unit="step", leave=False)
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(step - self._bar.n)
        elif self._is_rank_zero and time.monotonic() - self._last_line > LOG_SECONDS:
            click.echo(f"step {step}/{self._n_steps}: {status}", err=True)
            self._last_line = time.monotonic()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
