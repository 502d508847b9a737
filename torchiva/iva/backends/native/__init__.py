"""The C++ kernel for complex64 on the CPU. ``docs/kernel.md`` describes how it works."""

from .engine import NativeEngine
from .library import declines, status
from .plan import runs_whole
from .whole import solve

__all__ = ["NativeEngine", "declines", "runs_whole", "solve", "status"]
