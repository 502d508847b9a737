"""Blind separation as a training-time augmentation."""

from .remix import Remix, RemixDraws
from .separate import Separate, SeparateDraws

__all__ = ["Remix", "RemixDraws", "Separate", "SeparateDraws"]
