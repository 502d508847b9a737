"""What decides a training run's result. Imports no torch, so that ``--help`` is quick."""

from dataclasses import dataclass

VALIDATE_EVERY = 1000


@dataclass(frozen=True)
class TrainingSettings:
    model: str = "prior"
    steps: int = 4000
    talkers_per_step: int = 6
    """In each process. Six is three mixtures of two talkers, or two of three."""
    learning_rate: float = 2e-3
    seed: int = 0
    bf16: bool = False
