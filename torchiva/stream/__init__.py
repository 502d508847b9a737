"""Separation of live audio, chunk by chunk."""

from .live import Stream

__all__ = ["Stream"]
