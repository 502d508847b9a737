"""The recipes: the stages that run unless the user passes a layer.

Both run FasterIVA on a subset of the bins, and end with free iterations like the paper's Hybrid.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..priors import Banded, Gauss, Relative
from ..priors.neural import is_joint
from .core.stage import Stage
from .layers import IVA, with_fallback

_BLIND_SPACING_HZ = 16.0  # Every fourth bin of 256 ms. Every eighth costs up to 1.4 dB.
_TRAINED_SPACING_HZ = 11.0  # The network's lowest bands must each keep a bin.


def default_iva(
    *,
    n_src: int | None = None,
    prior: Callable[..., Tensor] | None = None,
    ref_mic: int | str = 0,
    backend: str = "auto",
) -> IVA:
    """The recipe behind ``separate``, ``Remix`` and the stream. It gives the loudest source first.

    A prior that sees all sources at once runs throughout. Any other refines the blind result.
    """
    options: dict[str, Any] = {"n_src": n_src, "ref_mic": ref_mic, "backend": backend}
    options |= {"start": "principal", "sort": True, "skip_pauses": True}
    if is_joint(prior):
        return with_fallback(IVA(_trained_stages(prior), **options), blind_stages(prior))
    return IVA(blind_stages(prior), **options)


def guided_iva(prior: Callable[..., Tensor] | None, **options: Any) -> IVA:
    """For a guide that has each source alone for a time. Its start does most of the work."""
    if is_joint(prior):
        return default_iva(prior=prior, **options)
    stages = [Stage("ip2", 2, Banded(), normalize=True, repair=True)]
    stages += [] if prior is None else [_refinement(prior)]
    return IVA(stages, start="principal", skip_pauses=True, **options)


def blind_stages(prior: Callable[..., Tensor] | None) -> list[Stage]:
    """A wide view of the spectrum keeps a talker's bins together; a narrow one separates best."""
    wide = Banded(width_hz=2000.0, broadband=0.3)
    coarse = [
        Stage("pairwise", 3),
        Stage("pairwise", 2, Relative(Gauss())),
        Stage("pairwise", 2, Relative(wide), repair=True),
        Stage("ip2", 7, Banded(), normalize=True, repair=True),
    ]
    return [
        *(replace(stage, spacing_hz=_BLIND_SPACING_HZ) for stage in coarse),
        Stage("ip2", 1, wide, normalize=True, repair=True),
        Stage("ip2", 2, Banded(), normalize=True, repair=True),
        *([] if prior is None else [_refinement(prior)]),
    ]


def _trained_stages(prior: Callable[..., Tensor] | None) -> list[Stage]:
    """Repair costs less than a call of the network, and gains 0.5 dB or more on three talkers."""
    beyond_two = Stage("evd", 1, prior, min_sources=3)
    coarse = [
        beyond_two,
        Stage("evd", 1, prior, repair=True),
        beyond_two,
        Stage("ip2", 1, prior, normalize=True, repair=True),
    ]
    return [
        *(replace(stage, spacing_hz=_TRAINED_SPACING_HZ) for stage in coarse),
        Stage("ip2", 2, prior, normalize=True),
    ]


def refined_iva(blind: IVA, prior: Callable[..., Tensor]) -> IVA:
    """The recipe behind ``--method`` with ``--prior``: a preset, repair, and the prior's stage."""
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
