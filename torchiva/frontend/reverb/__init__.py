"""Echo that is longer than a frame: removing it before separation, and giving it back after."""

from .dereverberation import Dereverberation
from .postfilter import Postfilter
from .wpe import WPE, WPESolution

__all__ = ["WPE", "Dereverberation", "Postfilter", "WPESolution"]
