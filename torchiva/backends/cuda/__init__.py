"""The kernel's source on NVIDIA GPUs. ``docs/cuda.md`` describes how it works."""

from .engine import CudaEngine
from .steps import declines

__all__ = ["CudaEngine", "declines"]
