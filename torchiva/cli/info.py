"""``torchiva info``."""

import platform
from importlib.util import find_spec

import click

from .. import __version__


@click.command()
def info() -> None:
    """Show the versions, kernel and devices in use."""
    import soundfile
    import torch

    from ..frontend.separator import Separator
    from ..iva.backends import native

    separator = Separator(16000)
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    devices = ["cpu", *(f"cuda:{index} ({name})" for index, name in enumerate(gpus))]
    facts = {
        "torchiva": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "torch": torch.__version__,
        "libsndfile": soundfile.__libsndfile_version__,
        "kernel": native.status(),
        "CPU backend": separator.iva.backend_for(separator.stft(torch.zeros(2, 16000))),
        "threads": torch.get_num_threads(),
        "devices": ", ".join(devices),
        "--plot": "available" if find_spec("matplotlib") else "needs matplotlib",
    }
    for name, value in facts.items():
        click.echo(f"{name:<12} {value}")
