"""The kernel's source on NVIDIA GPUs. ``docs/cuda.md`` describes how it works."""

from .engine import CudaEngine
from .regression import RegressionBatch, declines_regression
from .steps import declines

__all__ = ["CudaEngine", "RegressionBatch", "declines", "declines_regression"]
