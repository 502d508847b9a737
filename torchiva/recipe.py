"""The default recipe."""

from collections.abc import Callable

from torch import Tensor

from .layers import IVA
from .priors import Banded
from .stage import Stage


def default_iva(
    *,
    n_src: int | None = None,
    prior: Callable[..., Tensor] | None = None,
    ref_mic: int = 0,
    backend: str = "auto",
) -> IVA:
    """The blind recipe behind ``separate``; ``prior`` takes over its last stage."""
    stages = [
        Stage("pairwise", 3, Banded(broadband=0.9), repair=True),
        Stage("ip2", 4, Banded(broadband=0.3), normalize=True, repair=True),
        Stage("ip2", 6, Banded() if prior is None else prior, normalize=True, repair=True),
    ]
    start = "whitened" if n_src is None else "principal"
    return IVA(stages, n_src=n_src, ref_mic=ref_mic, backend=backend, start=start, sort=True)
