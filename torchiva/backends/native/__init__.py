"""The C++ kernel for complex64 on the CPU. ``docs/kernel.md`` describes how it works."""

from .engine import NativeEngine
from .library import declines, status
from .whole import solve

__all__ = ["NativeEngine", "declines", "solve", "status"]
