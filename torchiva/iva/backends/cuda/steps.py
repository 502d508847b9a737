"""The steps of :class:`WhitenedBatch` as launches. Torch allocates all, and nothing is read back.

The structures mirror those of ``src/views.h``, ``src/frames.h`` and ``src/updates.h``.
"""

from collections.abc import Sequence
from ctypes import Structure, c_int64, c_void_p
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ...core.engine import BAND
from ..native import interface
from ..native.batch import address, strided
from ..native.interface import Strided, fields
from ..native.steps import Term, UpdateRule, WhitenedBatch
from . import driver

MOST_MICS = 8
WARP = 32
# Threads in a block, for the loops over frames and for the sums of sums.h.
_FRAME_THREADS, _SUM_THREADS = 64, 256
# Frames are cut into chunks until there are this many warps, several for each multiprocessor of a
# large GPU. Shorter chunks would write more sums than they read frames; longer ones lose digits.
_ENOUGH_WARPS = 2048
_CHUNK_FRAMES = (8, 256)
_MOST_TERMS = 24
# The most matrices that a kernel holds at once for a bin: so many, and so many for each microphone.
# Two are spare, as compilers need not elide the same copies. A kernel that takes more aborts.
_POOL_SLOTS = {
    "find_factors": (10, 0),
    "refine_factors": (11, 0),
    "update": (6, 5),
    "update_backward": (19, 2),
    "powers_backward": (3, 0),
    "invert": (14, 0),
    "invert_backward": (22, 0),
    "filter_backward": (12, 0),
    "whitening_backward": (17, 0),
}


class Extent(Structure):
    _fields_ = (
        *fields(c_int64, "n_items n_bins n_frames n_src n_chunks chunk_frames"),
        *fields(c_void_p, "lengths mask pool"),
        ("n_slots", c_int64),
    )


class WhiteningViews(Structure):
    _fields_ = (
        *fields(Strided, "matrix inverse components live dead spectrum"),
        ("scale", c_void_p),
    )


class UpdateViews(Structure):
    _fields_ = (
        *fields(Strided, "weighted sloped"),
        *fields(c_int64, "rule then"),
        ("settled", c_void_p),
        ("normalize", c_int64),
    )


class TermViews(Structure):
    _fields_ = (*fields(Strided, "weights forms"), ("band", c_int64))


class Terms(Structure):
    _fields_ = (("each", TermViews * _MOST_TERMS), ("count", c_int64))


def declines(mixture: Tensor) -> str | None:
    """Why the device's kernels cannot separate ``mixture`` ``(..., M, F, T)``, or None."""
    return driver.why_not(mixture.device) or interface.misfit(mixture, MOST_MICS)


class CudaBatch(WhitenedBatch):
    """All that it allocates has the bins innermost in memory, but for sums over bins."""

    _declines = staticmethod(declines)

    def _whiten(self) -> None:
        self._module = driver.module(self.device, self.n_mics)
        self._mixture = _bins_innermost(self.mixture)
        self._tiles = -(-self.n_bins // WARP)
        wanted = -(-_ENOUGH_WARPS // max(self.n_items * self._tiles, 1))
        shortest, longest = _CHUNK_FRAMES
        self._chunk_frames = min(max(-(-self.n_frames // wanted), shortest), longest)
        self._n_chunks = -(-self.n_frames // self._chunk_frames)

        size = self.n_mics
        self._factors = {
            name: self.new_matrices(size, size) for name in (*interface.FACTORS, "dead")
        }
        self._spectrum = self._new(1, 2 * size + 1)
        views = (strided(rows_first(factor)) for factor in self._factors.values())
        self._views = WhiteningViews(*views, strided(self._spectrum), self.scale.data_ptr())
        self._whitened = self._new(size, self.n_frames, torch.complex64)

        plain = self._new(self._n_chunks, size * size, torch.float64)
        self._over_frames("plain_covariance", 1, self._mixture, plain)
        self._over_sources("measure_level", 1, plain, self._views)
        self._over_bins("find_factors", 1, plain, self._views)
        partial = self._new(self._n_chunks, size * size)
        self._over_frames("whiten", 1, self._mixture, self._views, self._whitened, partial)
        if size > 2:
            correction = self._new(size, size, torch.complex64)
            self._over_bins("refine_factors", 1, partial, self._views, correction)
            self._over_frames("whiten_again", 1, correction, self._whitened)

    def factor(self, name: str) -> Tensor:
        return self._factors[name].detach()

    def new_matrices(self, rows: int, columns: int) -> Tensor:
        return self._new(rows, columns, torch.complex64).transpose(1, 2)

    def new_sources(self, n_src: int) -> Tensor:
        return self.mixture.new_empty((self.n_items, n_src, self.n_frames, self.n_bins)).mT

    def dense(self, matrices: Tensor) -> Tensor:
        return matrices.resolve_conj().resolve_neg()  # The kernels take any strides.

    def power(self, rows: Tensor, band: int | None) -> Tensor:
        return self._values("powers", rows_first(rows), band)

    def classical(self, rows: Tensor, stage: interface.StageArgs) -> tuple[Tensor, Tensor, Tensor]:
        """The frames' powers, and a classical prior's weights and slope, each ``(B, N, 1, T)``."""
        bands = self._values("powers", rows_first(rows), None, finish=False)
        power, weights, slope = (self._new_reals(*self._banded(rows, None)) for _ in range(3))
        self._over_sources("weigh", rows.shape[-2], bands, power, stage, weights, slope)
        return power, weights, slope

    def classical_backward(
        self, power: Tensor, stage: interface.StageArgs, grads: Sequence[Tensor | None]
    ) -> Tensor:
        """The powers' gradient, from those of the weights and the slope."""
        result, given = (
            torch.empty_like(power),
            [None if g is None else g.resolve_neg() for g in grads],
        )
        self._over_sources("weigh_backward", power.shape[1], power, stage, *given, result)
        return result

    def power_backward(
        self, rows: Tensor, band: int | None, grad: Tensor, wanted: Sequence[bool]
    ) -> tuple[list[Term], Tensor | None]:
        grad = self._banded_input("the gradient", grad, torch.float32, rows, band)
        forms = self._new_forms(rows) if wanted[0] else None
        grad_rows = self._like(rows) if wanted[1] else None
        partial = self._covariances(grad, band) if wanted[1] else None
        n_src, outputs = rows.shape[-2], (rows_first(grad_rows), forms)
        self._over_bins(
            "powers_backward",
            n_src,
            rows_first(rows),
            interface.BANDS[band],
            partial,
            *outputs,
            each=n_src,
        )
        return [] if forms is None else [Term(grad, band, forms)], grad_rows

    def update(
        self, rows: Tensor, weights: Tensor, slope: Tensor | None, how: UpdateRule
    ) -> Tensor:
        job, _alive = self._update_views(rows, weights, slope, how)
        result = self._like(rows)
        n_src, views = rows.shape[-2], (self._views, rows_first(rows), job, rows_first(result))
        self._over_bins("update", n_src, *views, n_warps=n_src)
        return result

    def update_backward(
        self,
        rows: Tensor,
        weights: Tensor,
        slope: Tensor | None,
        how: UpdateRule,
        grad: Tensor,
        wanted: Sequence[bool],
    ) -> tuple[list[Term], Tensor, Tensor | None, Tensor | None]:
        job, (weights, slope, *_alive) = self._update_views(rows, weights, slope, how)
        terms, grad_rows = self._update_terms(rows, weights, slope, how), self._like(rows)
        forms = [*(term.forms for term in terms), None][:2]
        grads = rows_first(self.rows(grad)), rows_first(grad_rows)
        self._over_bins(
            "update_backward", rows.shape[-2], self._views, rows_first(rows), job, *grads, *forms
        )
        grad_weights = self._values("form_values", terms[0].forms, how.band) if wanted[0] else None
        grad_slope = self._values("form_values", terms[1].forms, None) if wanted[1] else None
        return terms, grad_rows, grad_weights, grad_slope

    def invert(self, rows: Tensor, ref_mic: int) -> tuple[Tensor, Tensor, Tensor]:
        n_src = rows.shape[-2]
        self.check_selection(n_src, ref_mic)
        results = self.new_filters(n_src)
        self._over_bins(
            "invert", n_src, self._views, rows_first(rows), ref_mic, *map(rows_first, results)
        )
        return results

    def invert_backward(
        self, rows: Tensor, ref_mic: int, grads: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor, Tensor]:
        square = self.n_mics, self.n_mics
        results = self.new_matrices(*square), self.new_matrices(*square), self._like(rows)
        views = map(rows_first, (*self._all_dense(grads), *results))
        self._over_bins(
            "invert_backward", rows.shape[-2], self._views, rows_first(rows), ref_mic, *views
        )
        return results

    def filter(self, rows: Tensor, whitened: bool) -> Tensor:
        sources = self.new_sources(rows.shape[-2])
        self._filter(rows, self._whitened if whitened else self._mixture, sources, False, whitened)
        return sources

    def filter_backward(
        self, rows: Tensor, whitened: bool, grad: Tensor, total: Tensor | None, accumulate: bool
    ) -> tuple[Tensor | None, Tensor]:
        grad = self._banded_input("the gradient", grad, torch.complex64, rows, 1)
        partial, grad_rows = self._moments(grad, self._mixture, whitened), self._like(rows)
        grad_live = self.new_matrices(self.n_mics, self.n_mics) if whitened else None
        filters = self._like(rows) if whitened else rows
        outputs = map(rows_first, (grad_rows, grad_live, filters))
        self._over_bins(
            "filter_backward", rows.shape[-2], self._views, rows_first(rows), partial, *outputs
        )
        if total is not None:
            self._filter(filters.mH, grad, total, accumulate, whitened)
        return grad_live, grad_rows

    def mixture_backward(
        self,
        terms: Sequence[Term],
        grad_factors: Sequence[Tensor | None],
        total: Tensor,
        accumulate: bool,
    ) -> None:
        grad_whitened = self._term_gradients(terms) if terms else None
        partial = (
            None if grad_whitened is None else self._moments(grad_whitened, self._whitened, True)
        )
        grads = self._all_dense(grad_factors) or [None] * len(interface.FACTORS)
        radial = self._radial_slope(*grads[:2]).view(-1, 1, 1, 1) if grad_factors else None
        filters = [self.new_matrices(self.n_mics, self.n_mics) for _ in range(2)]
        views = *map(rows_first, grads), radial, *map(rows_first, filters)
        self._over_bins("whitening_backward", 1, self._views, partial, *views)
        self._filter(filters[1], self._whitened, total, accumulate, True)
        if grad_whitened is not None:
            self._filter(filters[0], grad_whitened, total, True, True)

    def _term_gradients(self, terms: Sequence[Term]) -> Tensor:
        result = self._new(self.n_mics, self.n_frames, torch.complex64)
        for first in range(0, len(terms), _MOST_TERMS):
            some = terms[first : first + _MOST_TERMS]
            each = (
                TermViews(strided(w), strided(forms), interface.BANDS[band])
                for w, band, forms in some
            )
            packed = Terms((TermViews * _MOST_TERMS)(*each), len(some))
            self._over_frames(
                "term_gradients",
                terms[0].weights.shape[1],
                self._whitened,
                packed,
                result,
                first > 0,
                each=1,
            )
        return result

    def _update_views(
        self, rows: Tensor, weights: Tensor, slope: Tensor | None, how: UpdateRule
    ) -> tuple[UpdateViews, tuple[Any, ...]]:
        """The kernel's arguments, and the tensors behind them: the weights and slope first."""
        update, (weights, slope, settled) = self._update_args(rows, weights, slope, how)
        sums = (
            self._covariances(weights, how.band),
            None if slope is None else self._covariances(slope, None),
        )
        job = UpdateViews(
            *map(strided, sums), update.rule, update.then, update.settled, update.normalize
        )
        return job, (weights, slope, settled, sums)

    def _covariances(self, weights: Tensor, band: int | None) -> Tensor:
        n_src = weights.shape[1]
        partial = self._new(n_src * self._n_chunks, self.n_mics**2 + 1)
        self._over_frames(
            "covariances", n_src, self._whitened, weights, interface.BANDS[band], partial
        )
        return partial

    def _moments(self, left: Tensor, right: Tensor, masked: bool) -> Tensor:
        partial = self._new(left.shape[1] * self._n_chunks, 2 * self.n_mics)
        self._over_frames("moments", left.shape[1], left, right, partial, masked=masked)
        return partial

    def _values(self, kernel: str, factors: Any, band: int | None, finish: bool = True) -> Tensor:
        """Powers or forms, ``(B, N, bands, T)``. All bins are summed in bands first."""
        n_src = factors.shape[1]
        if band == 1:
            values = self._new(n_src, self.n_frames)
        else:
            values = self._new_reals(self.n_items, n_src, -(-self.n_bins // BAND), self.n_frames)
        self._over_frames(kernel, n_src, self._whitened, factors, interface.BANDS[band], values)
        if band is not None or not finish:
            return values
        sums = self._new_reals(self.n_items, n_src, 1, self.n_frames)
        self._over_sources("weigh", n_src, values, sums, interface.StageArgs(), None, None)
        return sums

    def _filter(
        self, matrices: Tensor, signal: Tensor, result: Tensor, accumulate: bool, masked: bool
    ) -> None:
        arguments = (
            rows_first(matrices),
            matrices.is_conj(),
            signal,
            signal.shape[1],
            result,
            accumulate,
        )
        self._over_frames("filter", result.shape[1], *arguments, masked=masked)

    def _over_frames(
        self, name: str, n_src: int, *arguments: Any, each: int = 0, masked: bool = True
    ) -> None:
        """A thread for each bin, chunk and source, unless there are to be ``each`` for a chunk."""
        n_threads = self.n_items * self._tiles * WARP * self._n_chunks * (each or n_src)
        self._launch(
            name, -(-n_threads // _FRAME_THREADS), _FRAME_THREADS, n_src, arguments, masked
        )

    def _over_bins(
        self, name: str, n_src: int, *arguments: Any, each: int = 1, n_warps: int = 1
    ) -> None:
        """``each`` blocks of ``n_warps`` for a warp's worth of bins, with a pool of matrices."""
        fixed, for_each_mic = _POOL_SLOTS[name]
        n_blocks, n_slots = self.n_items * self._tiles * each, fixed + for_each_mic * self.n_mics
        pool = self.mixture.new_empty((n_blocks, n_slots, self.n_mics, WARP, self.n_mics))
        self._launch(name, n_blocks, n_warps * WARP, n_src, arguments, pool=pool)

    def _over_sources(self, name: str, n_src: int, *arguments: Any) -> None:
        self._launch(name, self.n_items * n_src, _SUM_THREADS, n_src, arguments)

    def _over_items(self, name: str, n_src: int, *arguments: Any) -> None:
        self._launch(name, self.n_items, _SUM_THREADS, n_src, arguments)

    def _over_cells(self, name: str, cells: Tensor, *arguments: Any) -> None:
        """A thread for each entry of ``cells`` ``(B, N, ·, ·)``."""
        n_blocks = -(-cells.numel() // _FRAME_THREADS)
        self._launch(name, n_blocks, _FRAME_THREADS, cells.shape[1], arguments)

    def _launch(
        self,
        name: str,
        n_blocks: int,
        n_threads: int,
        n_src: int,
        arguments: Sequence[Any],
        masked: bool = True,
        pool: Tensor | None = None,
    ) -> None:
        sizes = self.n_items, self.n_bins, self.n_frames, n_src, self._n_chunks, self._chunk_frames
        pointers = map(address, (self.lengths, self.mask if masked else None, pool))
        extent = Extent(*sizes, *pointers, 0 if pool is None else pool.shape[1])
        if n_blocks:
            self._module.launch(name, n_blocks, n_threads, [extent, *map(_argument, arguments)])

    def _new(self, n_channels: int, n_frames: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Room for ``(B, n_channels, F, n_frames)``. Every row of bins starts a whole warp."""
        shape, width = (self.n_items, n_channels, self.n_bins, n_frames), self._tiles * WARP
        strides = n_channels * n_frames * width, n_frames * width, 1, width
        return torch.empty_strided(shape, strides, dtype=dtype, device=self.device)

    def _banded_input(
        self, name: str, tensor: Tensor, dtype: torch.dtype, rows: Tensor, band: int | None
    ) -> Tensor:
        tensor = super()._banded_input(name, tensor, dtype, rows, band)
        return _bins_innermost(tensor) if band == 1 else tensor

    def _new_forms(self, rows: Tensor) -> Tensor:
        return self._new(rows.shape[-2], self.n_mics**2 + 1)

    def _like(self, rows: Tensor) -> Tensor:
        return self.new_matrices(*rows.shape[-2:])


def _bins_innermost(values: Tensor) -> Tensor:
    """``(..., F, T)`` in the layout of ``torch.stft``, in which a warp's reads are coalesced."""
    return (values if values.stride(-2) <= 1 else values.mT.contiguous().mT).resolve_conj()


def rows_first(matrices: Tensor | None) -> Tensor | None:
    """``(B, F, rows, columns)`` as the kernels take it."""
    return None if matrices is None else matrices.transpose(1, 2)


def _argument(value: Any) -> Any:
    if value is None or isinstance(value, Tensor):
        return strided(value)
    return c_int64(int(value)) if isinstance(value, Integral) else value
