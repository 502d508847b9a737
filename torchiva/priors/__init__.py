"""Source models. A prior maps the current estimates to weights, their inverse variances."""

from .banded import Banded
from .base import Prior
from .classical import Gauss, GeneralizedGauss, Laplace
from .grid import Grid
from .neural import Neural
from .nmf import NMF
from .relative import Relative
from .storage import load, save, speech

__all__ = [
    "NMF",
    "Banded",
    "Gauss",
    "GeneralizedGauss",
    "Grid",
    "Laplace",
    "Neural",
    "Prior",
    "Relative",
    "load",
    "save",
    "speech",
]
