"""What a call may hand the loop beside the mixture."""

from typing import Any, NamedTuple

from torch import Tensor


class SideInputs(NamedTuple):
    """Each tensor has one entry for each item of the flat batch.

    Attributes:
        init: Matrices ``(B, F, K, M)`` on the raw microphones, for the first K ≤ N sources.
        rescale: ``(B, 1, 1, 1)``, true where ``init`` is not an earlier result's ``separating``,
            so that the scales of its rows mean nothing.
        steers: Whether the rows of ``init`` are steering vectors instead of filters.
        sets_order: Whether the sources must stay in the order of ``init``.
        guide: ``(B, N, bands, blocks)``. The loop takes it from ``guide.on_grid``.
        context: For the priors that ask for it.
    """

    init: Tensor | None = None
    rescale: Tensor | None = None
    steers: bool = False
    sets_order: bool = False
    guide: Tensor | None = None
    context: Any = None

    def every(self, stride: int) -> "SideInputs":
        """For the bins ``[::stride]``."""
        init = None if self.init is None else self.init[:, ::stride]
        guide = None if self.guide is None else self.guide[:, :, ::stride]
        return self._replace(init=init, guide=guide)
