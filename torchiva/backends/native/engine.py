"""The kernel one step at a time, so that any prior can supply the weights in between."""

from functools import cached_property

import torch
from torch import Tensor

from . import interface
from .batch import Batch, checked, strided

_CACHE_LINE = 64
_NO_TENSOR = interface.Strided()


class NativeDeclined(RuntimeError):
    """The native backend cannot serve this call."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"backend='native' cannot run: {reason}. Use backend='auto'.")


NEEDS_GRADIENT = "it has no gradients, and this call needs them unless under torch.no_grad()"


class NativeEngine:
    """Whitens ``mixture`` ``(B, M, F, T)`` and implements :class:`Engine` on it.

    Frames at or past ``lengths`` ``(B,)`` are never read, and are zero in every result.

    Attributes:
        scale: Each item's root mean square, ``(B,)``. Whitening acts on the mixture over this.
    """

    def __init__(self, mixture: Tensor, lengths: Tensor | None = None) -> None:
        self._batch = batch = Batch(mixture, lengths)
        n_bytes = batch.functions["state_bytes"](batch.description)
        self._state = torch.empty(n_bytes + _CACHE_LINE, dtype=torch.uint8, device="cpu")
        address = self._state.data_ptr()
        batch.description.state = address + -address % _CACHE_LINE
        self.scale = torch.empty(batch.n_items, dtype=torch.float32, device="cpu")
        batch.call("prepare", self.scale.data_ptr())

    @cached_property
    def whitening(self) -> Tensor:
        """Q ``(B, F, M, M)``."""
        return self._factor("whitening")

    @cached_property
    def colouring(self) -> Tensor:
        """Q⁻¹ ``(B, F, M, M)``."""
        return self._factor("colouring")

    @cached_property
    def components(self) -> Tensor:
        """The microphones' principal directions in columns, weakest first, ``(B, F, M, M)``."""
        return self._factor("components")

    def estimates(self, demixing: Tensor) -> Tensor:
        """W Z ``(B, N, F, T)``."""
        return self._filter(demixing, self._batch, whitened=True)

    def apply(self, demixing: Tensor, other: Tensor | None = None) -> Tensor:
        """Filter the raw mixture, or an ``other`` of its shape and lengths: ``(B, N, F, T)``."""
        batch = self._batch
        if other is not None:
            shape = tuple(batch.mixture.shape)
            batch = Batch(
                checked("the other mixture", other, torch.complex64, shape), batch.lengths
            )
            batch.description.state = self._batch.description.state
        return self._filter(demixing, batch, whitened=False)

    def power(self, demixing: Tensor, band: int | None) -> Tensor:
        """The mean of ``|W Z|²`` over bands of 1, 16 or all bins, ``(B, N, bands, T)``."""
        demixing, n_src = self._rows(demixing)
        shape = *_, n_bands, n_frames = self._banded(n_src, band)
        size = n_bands * n_frames
        inner = (1, n_bands) if band == 1 else (n_frames, 1)
        power = self.scale.new_empty_strided(shape, (n_src * size, size, *inner))
        if self._batch.lengths is not None:
            power.zero_()
        self._batch.call("power", n_src, demixing.data_ptr(), interface.BANDS[band], strided(power))
        return power

    def update(
        self,
        demixing: Tensor,
        weights: Tensor,
        band: int | None,
        rule: str,
        *,
        then: str | None = None,
        settled: Tensor | None = None,
        slope: Tensor | None = None,
        normalize: bool = False,
    ) -> Tensor:
        """The next W from ``weights`` ``(B, N, bands, T)``, which may have any strides."""
        if weights.requires_grad and torch.is_grad_enabled():
            raise NativeDeclined(NEEDS_GRADIENT)
        demixing, n_src = self._rows(demixing)
        weights = checked("the weights", weights, torch.float32, self._banded(n_src, band))
        if slope is not None:
            slope = checked("the slope", slope, torch.float32, self._banded(n_src, None))
        if settled is not None:
            settled = checked("settled", settled, torch.bool, (self._batch.n_items,)).contiguous()
        update = interface.Update(
            strided(weights),
            _NO_TENSOR if slope is None else strided(slope),
            interface.BANDS[band],
            interface.RULES[rule],
            interface.RULES[then],
            None if settled is None else settled.data_ptr(),
            normalize,
        )
        result = torch.empty_like(demixing)
        self._batch.call("update", n_src, demixing.data_ptr(), update, result.data_ptr())
        return result

    def invert(self, demixing: Tensor, ref_mic: int) -> tuple[Tensor, Tensor, Tensor]:
        """W Q, its inverse ``(B, F, M, N)``, and W Q back-projected on to ``ref_mic``."""
        demixing, n_src = self._rows(demixing)
        self._batch.check_selection(n_src, ref_mic)
        results = self._batch.new_filters(n_src)
        filters = interface.Filters(*(result.data_ptr() for result in results))
        self._batch.call("invert", n_src, demixing.data_ptr(), ref_mic, filters)
        return results

    def _factor(self, name: str) -> Tensor:
        result = self._batch.new_matrices(self._batch.n_mics, self._batch.n_mics)
        self._batch.call("factor", interface.FACTORS[name], result.data_ptr())
        return result

    def _filter(self, demixing: Tensor, batch: Batch, whitened: bool) -> Tensor:
        demixing, n_src = self._rows(demixing)
        sources = batch.new_sources(n_src)
        batch.call("filter", n_src, demixing.data_ptr(), whitened, strided(sources))
        return sources

    def _rows(self, demixing: Tensor) -> tuple[Tensor, int]:
        """W as the kernel reads it, and its number of rows."""
        batch, n_src = self._batch, demixing.shape[-2]
        batch.check_selection(n_src)
        shape = (batch.n_items, batch.n_bins, n_src, batch.n_mics)
        return checked("W", demixing, torch.complex64, shape).contiguous(), n_src

    def _banded(self, n_src: int, band: int | None) -> tuple[int, int, int, int]:
        batch = self._batch
        return batch.n_items, n_src, -(-batch.n_bins // (band or batch.n_bins)), batch.n_frames
