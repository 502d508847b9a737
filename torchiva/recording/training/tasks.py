"""The task of each model, and the network that its run starts from."""

import zlib

from torch import Tensor, nn

from ...base.tensor_files import checksum
from ...frontend.reverb import Postfilter
from ...priors import Neural
from ...training.denoising import DenoisingTask
from ...training.prior_tasks import NeuralTask, PriorTask
from ...training.run import Start
from ...training.simulation.scenes import Scene
from ...training.task import Task
from . import SHIPPED
from .fusing import FusionTask
from .linking import LinkerTask
from .tracking import TrackerTask
from .tracks import tracks_of
from .voices import VoiceTask


class DenoiserTask(DenoisingTask):
    """It also learns from the pipeline's tracks."""

    def in_turns(self, scene: Scene) -> Tensor:
        turns = [(str(talker), start, end) for talker, start, end in scene.script]
        # As the denoiser gets them, with little of what the filters leave.
        return tracks_of(scene, turns, noise="keep", postfilter=Postfilter())


TASKS: dict[str, type[Task]] = {
    "prior": NeuralTask,
    "denoiser": DenoiserTask,
    "embedder": VoiceTask,
    "tracker": TrackerTask,
    "linker": LinkerTask,
    "fusion": FusionTask,
}


def named_start(model: str, init: str | None) -> Start:
    task = TASKS[model]
    if init is None:
        return Start(task, None, "none")
    try:
        network = task.load(None if init == SHIPPED else init)
    except (OSError, ValueError) as error:
        raise ValueError(f"--init: {error}") from error
    return Start(task, network, f"{checksum(network.state_dict(), None):08x}")


def own_start(prior: nn.Module, init: str | None) -> Start:
    """A checkpoint knows it by its shapes, since its first weights differ from start to start."""
    if init is not None:
        raise ValueError("A module starts from its own weights. Load them, and leave out --init.")
    name = type(prior).__name__
    shapes = [(key, *weight.shape) for key, weight in prior.named_parameters()]
    if not shapes:
        raise ValueError(f"The {name} given as --model has no parameters to train.")
    task = NeuralTask if type(prior) is Neural else PriorTask
    return Start(task, prior, f"your {name} (shapes {zlib.crc32(repr(shapes).encode()):08x})")
