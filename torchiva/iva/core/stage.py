"""A stage: an update rule, a prior and a rule for stopping."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

from torch import Tensor

from ...base.checks import check_count, check_positive, check_prior
from ...base.choices import check_choice
from ...base.limits import MOST_ITERATIONS
from ...base.names import public
from ...priors import Laplace
from .updates import RULES


@public("torchiva")
@dataclass(frozen=True)
class Stage:
    """One run of iterations in an :class:`IVA`.

    Args:
        update: The rule. ``"evd"``, ``"pairwise"`` and ``"fixed_point"`` keep the demixing
            matrices unitary; ``"ip"`` and ``"ip2"`` do not.
        n_iter: The number of iterations, or the most when ``tol`` is set.
        prior: The source model: a callable from the estimates ``(batch, sources, freq, frames)``
            to non-negative weights that broadcast to that shape. None is ``priors.Laplace()``.
        tol: Each batch item stops once the mean squared change of its matrices' entries is
            below this, phases and scales of rows aside. To leave the loop early, the solver
            reads that on the host.
        then: ``"ip"`` or ``"ip2"``: an item that meets ``tol`` goes on with this rule for the
            rest of the stage. Nothing is read on the host.
        normalize: Scale every bin of every source to unit power after each update, so that
            all bins weigh the same in the prior.
        repair: After the stage, give bins that went to the wrong source back to the right one.
        spacing_hz: Run on every second, fourth, eighth or sixteenth bin, as far as they then lie
            at most so far apart. Such *coarse* stages come first and share one spacing. The last
            hands its weights on, to one more update on all bins.
        min_sources: With fewer sources than this, the stage is skipped.

    Example:
        >>> Stage("ip2", 20, tol=1e-4).prior
        Laplace()
    """

    update: str = "evd"
    n_iter: int = 10
    prior: Callable[..., Tensor] | None = None
    _: KW_ONLY
    tol: float | None = None
    then: str | None = None
    normalize: bool = False
    repair: bool = False
    spacing_hz: float | None = None
    min_sources: int = 1

    def __post_init__(self) -> None:
        check_choice("update", self.update, tuple(RULES))
        check_count("n_iter", self.n_iter, least=0, most=MOST_ITERATIONS)
        check_count("min_sources", self.min_sources)
        if self.tol is not None:
            check_positive("tol", self.tol)
        if self.spacing_hz is not None:
            check_positive("spacing_hz", self.spacing_hz)
        if self.then is not None:
            check_choice("then", self.then, ("ip", "ip2"))
            if self.tol is None:
                raise ValueError("`then` takes over when `tol` is met: give `tol` too.")
        if self.prior is None:
            object.__setattr__(self, "prior", Laplace())
        check_prior(self.prior)


def for_sources(stage: Stage, n_src: int) -> Stage:
    """``stage``, or one that does nothing if it is for more sources."""
    return stage if n_src >= stage.min_sources else replace(stage, n_iter=0, repair=False)
