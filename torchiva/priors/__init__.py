"""Source models. A prior maps the current estimates to weights, their inverse variances."""

from .banded import Banded
from .base import Prior
from .classical import Gauss, GeneralizedGauss, Laplace
from .nmf import NMF

__all__ = ["NMF", "Banded", "Gauss", "GeneralizedGauss", "Laplace", "Prior"]
