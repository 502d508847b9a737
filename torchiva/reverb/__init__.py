"""Echo that is longer than a frame."""

from .wpe import WPE

__all__ = ["WPE"]
