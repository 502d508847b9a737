"""The pipeline, the device and the prior that a run's options name."""

import os

import torch

from .. import priors
from ..base.choices import NOISE_LIMIT_DB
from ..base.errors import InputError, first_line
from ..base.limits import check_frame
from ..frontend.denoise import Denoiser
from ..frontend.framing import frame_length
from ..iva import methods
from ..recording.configuration import front_end_of, layer_of
from ..recording.pipeline import Pipeline
from ..recording.talkers.enrolment import read_samples
from .request import DEFAULT_METHOD, METHODS, SPEECH_PRIOR, Options, Settings

# Where Slurm and Open MPI state a process's rank in the job, and on its node.
_RANKS = (("SLURM_PROCID", "SLURM_LOCALID"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"))


class DeviceError(Exception):
    """The device has stopped working, so no other recording could be separated either."""


def named_pipeline(settings: Settings, options: Options, sample_rate: float) -> Pipeline:
    """Raises `InputError` at once for options that no recording could be separated with."""
    device, iva = named_device(options.device), None
    if settings.method != DEFAULT_METHOD:
        layer, arguments = METHODS[settings.method]
        n_iter = {} if settings.n_iter is None else {"n_iter": settings.n_iter}
        iva = getattr(methods, layer)(**arguments, **n_iter)
    try:
        prior = named_prior(settings.prior)
        prior = None if prior is None else prior.to(device)
        names = "n_src", "n_fft", "hop_length", "offsets", "name_tracks", "blind", "reverb", "noise"
        shared = {name: getattr(settings, name) for name in names}
        shared |= {} if settings.align else {"aligner": None}
        if settings.has_denoiser:
            limit = NOISE_LIMIT_DB if settings.noise_limit is None else settings.noise_limit
            shared["denoiser"] = Denoiser(limit, settings.denoiser).to(device)
        if settings.enroll:
            shared["enroll"] = read_samples(settings.samples, sample_rate)
        pipeline = Pipeline(iva=iva, prior=prior, backend=options.backend, device=device, **shared)
        iva = layer_of(pipeline, None, 0)
        check_frame(settings.n_fft or frame_length(sample_rate, iva), settings.hop_length)
        trial = front_end_of(pipeline, sample_rate, iva, reverb="ignore").separator
        spectra = torch.zeros(2, trial.stft.n_fft // 2 + 1, 2, dtype=torch.complex64, device=device)
        trial.iva.backend_for(spectra)
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(str(error)) from error
    return pipeline


def check_device(device: torch.device | str | None) -> None:
    """After a failure, tell a device that is dead or full from a recording at fault."""
    try:
        trial = torch.fft.rfft(torch.ones(2, 64, device=device)).real
        (trial @ trial.mT).cpu()
    except RuntimeError as error:
        raise DeviceError(
            f"`device={device}` has stopped working ({_cause(error)}); "
            "once that is mended, the same command finishes what is left"
        ) from error


def named_device(name: str) -> torch.device:
    """Among several ranks, plain ``cuda`` is the rank's own GPU, and otherwise the current one."""
    try:
        if name == "cuda" or name.isdecimal():  # A number is a GPU's, as for torch.
            name = f"cuda:{_own_gpu() if name == 'cuda' else name}"
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # Torch raises all three.
        raise InputError(
            f'`device="{name}"` cannot be used ({_cause(error)}); try `device="cpu"`'
        ) from error
    return torch.device(name)


def _own_gpu() -> str:
    if "LOCAL_RANK" in os.environ:
        return os.environ["LOCAL_RANK"]
    rank = os.environ.get("RANK", "") if "WORLD_SIZE" in os.environ else ""
    # A scheduler's numbers count only if it started this very rank, and not a script above it.
    local = (os.environ.get(name) for whole, name in _RANKS if os.environ.get(whole) == rank)
    place = next(filter(None, local), rank)
    if not place.isdecimal():
        return str(torch.cuda.current_device())
    # A launcher may show each rank only its own GPU.
    return str(int(place) % max(torch.cuda.device_count(), 1))


def _cause(error: Exception) -> str:
    return first_line(error).partition(". ")[0]


def named_prior(name: str | None) -> priors.Neural | None:
    if name is None:
        return None
    return priors.speech() if name == SPEECH_PRIOR else priors.load(name)
