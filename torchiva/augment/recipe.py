"""The recipe that :class:`Remix` uses unless it is given another."""

from collections.abc import Callable

from torch import Tensor

from ..layers import IVA
from ..priors import Banded, Gauss
from ..stage import Stage


def light_iva(
    *,
    n_src: int | None = None,
    prior: Callable[..., Tensor] | None = None,
    ref_mic: int = 0,
    backend: str = "auto",
) -> IVA:
    """Few enough iterations for a data loader; ``prior`` takes over the last stage."""
    stages = [
        Stage("pairwise", 3, Gauss()),
        Stage("ip2", 3, Banded() if prior is None else prior, normalize=True),
    ]
    start = "whitened" if n_src is None else "principal"
    return IVA(stages, n_src=n_src, ref_mic=ref_mic, backend=backend, start=start, sort=True)
