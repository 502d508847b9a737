"""Scores a prior as it will be used, in the default recipe, on speech kept out of training."""

from functools import cached_property
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from ..frontend.separator import Separator
from ..linalg import squared_magnitude
from ..priors import Neural
from .mixtures import draw_mixtures
from .objective import best_order
from .simulation.corpus import Corpus
from .simulation.rooms import SAMPLE_RATE

_N_MIXTURES = 24


class Validation:
    """The same mixtures at every call and in every run on the same speech."""

    def __init__(self, corpus: Corpus, device: torch.device) -> None:
        self._mixtures = draw_mixtures(corpus, _N_MIXTURES, np.random.default_rng(0))
        self._device = device

    def report(self, prior: Neural) -> str:
        return f"validation gain {self._gain(prior):.2f} dB (blind default {self._blind:.2f} dB)"

    @cached_property
    def _blind(self) -> float:
        return self._gain(None)

    @torch.no_grad()
    def _gain(self, prior: Neural | None) -> float:
        """How far the ratio of signal to error rises above the first microphone's, in dB."""
        gains = []
        for mixture in self._mixtures:
            microphones, references = (part[None].to(self._device) for part in mixture)
            separator = Separator(SAMPLE_RATE, n_src=references.shape[1], prior=prior)
            # Each signal is one long frame, in which every bin counts the same.
            microphone, sources, references = (
                torch.fft.rfft(signals).unsqueeze(-1)
                for signals in (microphones[:, :1], separator(microphones), references)
            )
            sources = sources[:, best_order(sources, references, microphones.new_ones(1))[0]]
            gains.append(_level(microphone - references) - _level(sources - references))
        return fmean(gains)


def _level(errors: Tensor) -> float:
    return float(10 * squared_magnitude(errors).mean((2, 3)).log10().mean())
