"""The published methods, as presets of :class:`IVA`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..base.checks import check_positive
from ..base.choices import check_choice
from ..base.names import public
from ..priors.neural import is_joint
from .core.stage import Stage
from .layers import IVA


class _Preset(IVA):
    """One stage, whose ``prior`` and ``n_iter`` are the layer's own attributes."""

    def _register_priors(self) -> None:
        self.prior, self.n_iter = self._stages[0].prior, self._stages[0].n_iter

    def _arguments(self) -> dict[str, Any]:
        return {"stages": [replace(self._stages[0], prior=self.prior)]}

    @property
    def stages(self) -> Sequence[Stage]:
        stage = self._stages[0]
        if stage.prior is self.prior and stage.n_iter == self.n_iter:
            return self._stages
        return (replace(stage, prior=self.prior, n_iter=self.n_iter),)


@public("torchiva")
class FasterIVA(_Preset):
    """FasterIVA (Brendel and Kellermann), on unitary demixing matrices.

    Each filter is the eigenvector of its source's weighted covariance with the smallest
    eigenvalue, and then ``W ← (W Wᴴ)^(-1/2) W``.

    Args:
        n_iter: The number of iterations.
        update: ``"evd"`` is the paper's Algorithm 1. ``"pairwise"`` minimises the same bound
            exactly over pairs of rows: it never raises the cost, and converges sooner.
        prior: The source model, as in :class:`Stage`. None is Laplace, as in the paper.
            ``priors.speech()`` separates speech far better, and starts from the principal
            components. For other sound, try ``priors.Relative``.
        repair: Give bins that went to the wrong source back to the right one.
        **options: ``n_src``, ``ref_mic``, ``backend`` and the other options of :class:`IVA`.

    Example:
        >>> import torch
        >>> spectra = torch.randn(8, 2, 257, 50, dtype=torch.complex64)
        >>> sources = FasterIVA(n_iter=10)(spectra)
        >>> torch.allclose(sources.sum(1), spectra[:, 0], atol=1e-4)
        True
    """

    def __init__(
        self,
        n_iter: int = 10,
        *,
        update: str = "evd",
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        **options: Any,
    ) -> None:
        check_choice("update", update, ("evd", "pairwise"))
        if is_joint(prior):  # With spare microphones, it then needs half the iterations.
            options.setdefault("start", "principal")
        super().__init__([Stage(update, n_iter, prior, repair=repair)], **options)


@public("torchiva")
class FastIVA(_Preset):
    """FastIVA (Lee, Kim and Lee): fixed-point iterations on unitary demixing matrices.

    The arguments are those of :class:`FasterIVA`. The rule needs the prior's second
    derivative, which is taken as zero for priors other than the three classical ones.
    """

    def __init__(
        self,
        n_iter: int = 10,
        *,
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        **options: Any,
    ) -> None:
        super().__init__([Stage("fixed_point", n_iter, prior, repair=repair)], **options)


@public("torchiva")
class AuxIVA(_Preset):
    """AuxIVA (Ono): iterative projection, starting from the raw microphones.

    Args:
        update: ``"ip"`` updates one source at a time, ``"ip2"`` two. The other arguments are
            those of :class:`FasterIVA`.
    """

    def __init__(
        self,
        n_iter: int = 10,
        update: str = "ip",
        *,
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        start: str = "microphones",
        **options: Any,
    ) -> None:
        check_choice("update", update, ("ip", "ip2"))
        super().__init__([Stage(update, n_iter, prior, repair=repair)], start=start, **options)


@public("torchiva")
class HybridIVA(_Preset):
    """FasterIVA until it settles, then AuxIVA, decided for each batch item alone.

    ``solve(...).switched_at`` tells how many iterations of FasterIVA each item ran.

    Args:
        gamma: The mean squared change of W's entries below which an item switches. The other
            arguments are those of :class:`FasterIVA`.
    """

    def __init__(
        self,
        n_iter: int = 10,
        gamma: float = 0.05,
        *,
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        **options: Any,
    ) -> None:
        check_positive("gamma", gamma)
        stage = Stage("evd", n_iter, prior, tol=gamma, then="ip", repair=repair)
        super().__init__([stage], **options)
