"""The first demixing matrices ``(B, F, N, M)``, on the whitened data."""

import torch
from torch import Tensor

from ...linalg import gram_schmidt, identity_like, join_rows, product, pseudo_inverse, unit_rows
from .engine import Engine
from .side_inputs import SideInputs

# Keeps given rows independent: at 0 Hz, all directions have the same steering vector.
_NUDGE = 1e-4


def blind_start(engine: Engine, start: str, n_src: int) -> Tensor:
    if start == "principal":
        return engine.components[..., -n_src:].flip(-1).mH.resolve_conj()
    rows = engine.colouring[..., :n_src, :]
    return rows if start == "microphones" else identity_like(rows).expand_as(rows)


def given_start(engine: Engine, side: SideInputs, n_src: int) -> Tensor:
    """From ``side.init``. Sources that it leaves out start uncorrelated with the others."""
    rows: Tensor = side.init  # type: ignore[assignment]
    if side.steers:
        # The LCMV beamformer: the least power that passes one source and nulls the others.
        whitened = product(rows.conj(), pseudo_inverse(engine.colouring.mH))
        rows = unit_rows(pseudo_inverse(_nudged(whitened)).mH)
    else:
        rows = product(rows, engine.colouring)
        if side.rescale is not None:
            rows = torch.where(side.rescale, unit_rows(_nudged(rows)), rows)
    n_given = rows.shape[-2]
    if n_given == n_src:
        return rows
    others = _nudged(blind_start(engine, "principal", n_src))[..., n_given:, :]
    return join_rows([rows, gram_schmidt(join_rows([rows, others]))[..., n_given:, :]])


def _nudged(rows: Tensor) -> Tensor:
    return unit_rows(rows) + _NUDGE * identity_like(rows)
