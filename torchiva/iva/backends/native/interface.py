"""The kernel's C interface in ctypes. It mirrors ``src/api.h`` and ``src/kernel.cpp``."""

from ctypes import POINTER, Structure, c_double, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor

VERSION = 8
RULES = {None: 0, "evd": 1, "pairwise": 2, "fixed_point": 3, "ip": 4, "ip2": 5}
STARTS = {"whitened": 0, "microphones": 1, "principal": 2}
FACTORS = {"whitening": 0, "colouring": 1, "components": 2, "live": 3}
BANDS = {None: 0, 1: 1, 16: 16}


def misfit(mixture: Tensor, most_mics: int) -> str | None:
    """Why a kernel cannot take a ``mixture`` ``(..., M, F, T)`` of this dtype and size, or None."""
    if mixture.dtype != torch.complex64:
        return f"it computes in complex64, and the input is {mixture.dtype}"
    if not 2 <= mixture.shape[-3] <= most_mics:
        return f"it takes 2 to {most_mics} microphones, not {mixture.shape[-3]}"
    return None


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    """Fields of one type for a structure."""
    return [(name, kind) for name in names.split()]


class Strided(Structure):
    _fields_ = (
        ("data", c_void_p),
        *fields(c_int64, "item_stride channel_stride bin_stride frame_stride"),
    )


class BatchArgs(Structure):
    _fields_ = (
        ("mixture", Strided),
        *fields(c_int64, "n_items n_mics n_bins n_frames conjugated"),
        *fields(c_void_p, "lengths mask state"),
        ("n_threads", c_int64),
    )


class UpdateArgs(Structure):
    _fields_ = (
        *fields(Strided, "weights slope"),
        *fields(c_int64, "band rule then"),
        ("settled", c_void_p),
        ("normalize", c_int64),
    )


class BandedArgs(Structure):
    _fields_ = (
        *fields(c_void_p, "nearness overall"),
        ("n_heard", c_int64),
        *fields(c_double, "broadband likeness steady floor softening"),
    )


class RepairArgs(Structure):
    _fields_ = (
        *fields(c_void_p, "region pooling nearness"),
        *fields(c_int64, "band n_regions"),
        ("margin", c_double),
    )


class StageArgs(Structure):
    _fields_ = (
        *fields(c_int64, "rule n_iter"),
        *fields(c_double, "gain exponent"),
        *fields(c_int64, "normalize relative"),
        ("banded", POINTER(BandedArgs)),
        ("repair", POINTER(RepairArgs)),
    )


class PlanArgs(Structure):
    _fields_ = (
        ("stages", POINTER(StageArgs)),
        *fields(c_int64, "n_stages n_src ref_mic start sort"),
        ("handed_rows", c_void_p),
        ("handed", POINTER(UpdateArgs)),
    )


class Filters(Structure):
    _fields_ = tuple(fields(c_void_p, "separating mixing demixing"))


class Factors(Structure):
    _fields_ = tuple(fields(c_void_p, " ".join(FACTORS)))


class Forms(Structure):
    _fields_ = (("data", c_void_p), ("item_stride", c_int64))


class History(Structure):
    _fields_ = tuple(fields(c_void_p, "demixing powers orders weights"))


class UpdateGradients(Structure):
    _fields_ = (
        ("demixing", c_void_p),
        *fields(Strided, "weights slope"),
        *fields(Forms, "forms slope_forms"),
    )


class TermArgs(Structure):
    _fields_ = (("weights", Strided), *fields(c_int64, "band n_src"), ("forms", Forms))


class MixtureGradient(Structure):
    _fields_ = (
        ("terms", POINTER(TermArgs)),
        ("n_terms", c_int64),
        ("factors", Factors),
        ("radial", c_void_p),
        ("result", Strided),
        ("accumulate", c_int64),
    )


class RegressionArgs(Structure):
    _fields_ = (
        ("taps", c_void_p),
        ("side", Strided),
        *fields(c_int64, "most_taps delay n_iter one_target split side_is_power"),
        *fields(c_int64, "few_taps low_bins"),
        *fields(c_double, "loading floor smoothing residual_gain"),
    )


class FitArgs(Structure):
    _fields_ = tuple(fields(Strided, "result filters"))


_STRIDED, _UPDATE, _FILTERS = POINTER(Strided), POINTER(UpdateArgs), POINTER(Filters)
_W = [c_int64, c_void_p]  # The number of rows, and the matrices.
SIGNATURES: dict[str, list[Any]] = {
    "state_bytes": [],
    "prepare": [c_void_p],
    "factor": [c_int64, c_void_p],
    "power": [*_W, c_int64, _STRIDED],
    "banded": [c_int64, POINTER(BandedArgs), c_void_p, c_void_p, c_void_p],
    "repair": [*_W, POINTER(RepairArgs), c_void_p],
    "update": [*_W, _UPDATE, c_void_p],
    "invert": [*_W, c_int64, _FILTERS],
    "filter": [*_W, c_int64, _STRIDED],
    "solve": [POINTER(PlanArgs), _STRIDED, _FILTERS, POINTER(History)],
    "solve_backward": [POINTER(PlanArgs), POINTER(History), c_int64, _STRIDED, _STRIDED],
    "power_backward": [*_W, c_int64, _STRIDED, c_void_p, POINTER(Forms)],
    "update_backward": [*_W, _UPDATE, c_void_p, POINTER(UpdateGradients)],
    "invert_backward": [*_W, c_int64, _FILTERS, c_void_p, POINTER(Factors)],
    "filter_backward": [*_W, c_int64, _STRIDED, c_void_p, c_void_p, _STRIDED, c_int64],
    "mixture_backward": [POINTER(MixtureGradient)],
    "regress": [POINTER(RegressionArgs), POINTER(FitArgs)],
    "regress_backward": [POINTER(RegressionArgs), POINTER(FitArgs), _STRIDED, _STRIDED],
}
"""Each function's arguments after the first, which is a pointer to a :class:`BatchArgs`."""
