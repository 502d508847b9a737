"""The kernel's C interface in ctypes. It mirrors ``src/api.h`` and ``src/kernel.cpp``."""

from ctypes import POINTER, Structure, c_double, c_int64, c_void_p
from typing import Any

VERSION = 1
MOST_MICS = 16
RULES = {None: 0, "evd": 1, "pairwise": 2, "fixed_point": 3, "ip": 4, "ip2": 5}
STARTS = {"whitened": 0, "microphones": 1, "principal": 2}
FACTORS = {"whitening": 0, "colouring": 1, "components": 2}
BANDS = {None: 0, 1: 1, 16: 16}


def _each(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Strided(Structure):
    _fields_ = (
        ("data", c_void_p),
        *_each(c_int64, "item_stride channel_stride bin_stride frame_stride"),
    )


class Batch(Structure):
    _fields_ = (
        ("mixture", Strided),
        *_each(c_int64, "n_items n_mics n_bins n_frames conjugated"),
        *_each(c_void_p, "lengths state"),
        ("n_threads", c_int64),
    )


class Update(Structure):
    _fields_ = (
        *_each(Strided, "weights slope"),
        *_each(c_int64, "band rule then"),
        ("settled", c_void_p),
        ("normalize", c_int64),
    )


class Stage(Structure):
    _fields_ = (
        *_each(c_int64, "rule n_iter"),
        *_each(c_double, "gain exponent"),
        ("normalize", c_int64),
    )


class Plan(Structure):
    _fields_ = (("stages", POINTER(Stage)), *_each(c_int64, "n_stages n_src ref_mic start"))


class Filters(Structure):
    _fields_ = tuple(_each(c_void_p, "separating mixing demixing"))


SIGNATURES: dict[str, list[Any]] = {
    "state_bytes": [],
    "prepare": [c_void_p],
    "factor": [c_int64, c_void_p],
    "power": [c_int64, c_void_p, c_int64, POINTER(Strided)],
    "update": [c_int64, c_void_p, POINTER(Update), c_void_p],
    "invert": [c_int64, c_void_p, c_int64, POINTER(Filters)],
    "filter": [c_int64, c_void_p, c_int64, POINTER(Strided)],
    "solve": [POINTER(Plan), POINTER(Strided), POINTER(Filters), c_void_p],
}
"""Each function's arguments after the first, which is a pointer to a :class:`Batch`."""
