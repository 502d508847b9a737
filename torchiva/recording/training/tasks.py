"""The task of each model that has a name."""

from torch import Tensor

from ...base.tensor_files import checksum
from ...training.denoising import DenoisingTask
from ...training.prior_tasks import NeuralTask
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
        return tracks_of(scene, turns, noise="keep")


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
