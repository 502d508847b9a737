"""The recipes: the stages that run unless the user passes a layer."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from .layers import IVA
from .priors import Banded, Gauss
from .stage import Stage


def default_iva(
    *,
    n_src: int | None = None,
    prior: Callable[..., Tensor] | None = None,
    ref_mic: int | str = 0,
    backend: str = "auto",
) -> IVA:
    """The blind recipe behind ``separate``. The sources come out loudest first.

    It goes from coarse to fine: a wide view of the spectrum keeps each talker's bins together,
    and a narrow one separates them best. A ``prior`` adds a last stage that refines the result.
    """
    stages = [
        Stage("pairwise", 3),
        Stage("ip2", 5, Gauss(), normalize=True),
        Stage("ip2", 4, Banded(width_hz=2000.0, broadband=0.3), normalize=True, repair=True),
        Stage("ip2", 5, Banded(), normalize=True, repair=True),
    ]
    if prior is not None:
        stages.append(_refinement(prior))
    return IVA(
        stages,
        n_src=n_src,
        ref_mic=ref_mic,
        backend=backend,
        start="principal",
        sort=True,
        skip_pauses=True,
    )


def refined_iva(blind: IVA, prior: Callable[..., Tensor]) -> IVA:
    """The recipe behind ``--method`` with ``--prior``: a preset, repair, and the prior's stage.

    A trained prior has learnt only to refine talkers that are already apart, and only by IP2.
    """
    *first, last = blind.stages
    stages = [*first, replace(last, repair=True), _refinement(prior)]
    return IVA(
        stages, n_src=blind.n_src, ref_mic=blind.ref_mic, backend=blind.backend, start=blind.start
    )


def with_repair(iva: IVA) -> IVA:
    """Ending in permutation repair: bins that drift to another source blur whose output it is."""
    if any(stage.repair for stage in iva.stages):
        return iva
    stages = [*iva.stages[:-1], replace(iva.stages[-1], repair=True)]
    names = "n_src", "ref_mic", "backend", "start", "skip_pauses"
    return IVA(stages, **{name: getattr(iva, name) for name in names})


def _refinement(prior: Callable[..., Tensor]) -> Stage:
    return Stage("ip2", 3, prior, normalize=True)


def light_iva(*, n_src: int | None = None, ref_mic: int = 0, backend: str = "auto") -> IVA:
    """The recipe behind ``augment.Remix``, which is cheap enough for a data loader.

    It has no banded prior, repair or sorting, which take most of the default's time.
    """
    stages = [Stage("pairwise", 4, Gauss()), Stage("ip2", 5, Gauss(), normalize=True)]
    return IVA(stages, n_src=n_src, ref_mic=ref_mic, backend=backend, start="principal")
