"""Reverberation that outlasts a frame: removed before separation, and given back after."""

from .dereverberation import Dereverberation
from .postfilter import Postfilter
from .wpe import WPE, WPESolution

__all__ = ["WPE", "Dereverberation", "Postfilter", "WPESolution"]
