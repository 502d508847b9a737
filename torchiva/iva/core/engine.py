"""Engines hold a batch's whitened data and do the work on it that the solver's loop asks for.

Shapes: B items, M microphones, N sources, F bins, T frames. ``demixing`` is ``(B, F, N, M)``
and acts on the whitened data, except in ``apply``.
"""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ...priors.base import State
from ...priors.grid import Grid

BAND = 16
"""Engines work on single bins, on bands of this many bins, or on all bins at once (None)."""


class Weights(NamedTuple):
    """``values`` ``(B, N, bands, T)`` at an engine's resolution ``band``.

    ``power`` is that of the same bands, if it was found on the way.
    """

    values: Tensor
    band: int | None
    slope: Tensor | None
    state: State
    power: Tensor | None = None


class Engine(Protocol):
    """What the loop needs from a backend."""

    @property
    def colouring(self) -> Tensor:
        """Q⁻¹ ``(B, F, M, M)``: from whitened channels to microphones, at unit mean power."""

    @property
    def components(self) -> Tensor:
        """The microphones' principal directions in columns, weakest first, ``(B, F, M, M)``."""

    def estimates(self, demixing: Tensor, /) -> Tensor:
        """The current sources ``(B, N, F, T)``."""

    def power(self, demixing: Tensor, band: int | None, /) -> Tensor:
        """The current sources' mean power in each band, ``(B, N, bands, T)``."""

    def weigh(self, prior: Any, demixing: Tensor, grid: Grid, state: State, /) -> Weights | None:
        """The weights of a prior that the engine has built in. For any other, None."""

    def repair_order(self, demixing: Tensor, grid: Grid, /) -> Tensor:
        """``repair.repair_order``, unless the engine has a faster way to the same order."""

    def update(
        self,
        demixing: Tensor,
        weights: Tensor,
        band: int | None,
        rule: str,
        /,
        *,
        then: str | None = None,
        settled: Tensor | None = None,
        slope: Tensor | None = None,
        normalize: bool = False,
    ) -> Tensor:
        """One update from ``weights`` ``(B, N, bands, T)``.

        Items marked in ``settled`` ``(B,)`` take the rule ``then`` instead, or stay as they are.
        ``slope`` ``(B, N, 1, T)`` is the weights' derivative by the frame's energy.
        """

    def invert(self, demixing: Tensor, ref_mic: int, /) -> tuple[Tensor, Tensor, Tensor]:
        """W Q, its inverse ``(B, F, M, N)``, and W Q back-projected on to ``ref_mic``."""

    def apply(self, demixing: Tensor, /) -> Tensor:
        """Filter the raw mixture, in its pauses too: ``(B, N, F, T)``."""
