"""The pipeline's tracks for a simulated scene."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ...training.simulation.rooms import SAMPLE_RATE
from ...training.simulation.scenes import Scene
from ..pipeline import Pipeline


def tracks_of(
    scene: Scene, turns: Iterable[tuple[str, float, float]] | None, **options: Any
) -> Tensor:
    """At the first microphone, and with nothing corrected that the scene's images still have."""
    pipeline = Pipeline(
        ref_mic=0, aligner=None, channel_check=None, tone_finder=None, check=None, **options
    )
    # Its findings are about faults that the scene has on purpose.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return pipeline(scene.mixture, SAMPLE_RATE, turns=turns).tracks
