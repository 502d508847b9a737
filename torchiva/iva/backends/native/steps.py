"""The kernel's stepwise calls and their backward passes, on tensors and without autograd.

Shapes are those of :mod:`torchiva.iva.core.engine`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.engine import BAND
from . import interface
from .batch import KernelBatch, address, strided

_WIDEST_VECTOR = 16


class UpdateRule(NamedTuple):
    """The arguments of ``Engine.update`` that have no gradient."""

    band: int | None
    rule: str
    then: str | None
    settled: Tensor | None
    normalize: bool


class Term(NamedTuple):
    """``Σ weights · zᴴ H z``, a part of the loss's linearisation in the whitened data z.

    ``weights`` are ``(B, N, bands, T)``. ``forms`` holds each H in the kernel's own layout.
    """

    weights: Tensor
    band: int | None
    forms: Tensor


class WhitenedBatch(KernelBatch):
    """Whitens ``mixture`` ``(B, M, F, T)``.

    Frames at or past ``lengths`` ``(B,)`` are never read, and are zero in every result. Frames
    that are false in ``mask`` ``(B, 1, 1, T)`` are silent in the whitened data.

    Attributes:
        scale: Each item's root mean square, ``(B,)``. Whitening acts on the mixture over this.
    """

    def __init__(self, mixture: Tensor, lengths: Tensor | None, mask: Tensor | None) -> None:
        super().__init__(mixture, lengths, mask)
        self.scale = self._new_reals(self.n_items)
        self._whiten()

    def _whiten(self) -> None:
        self._state = self._new_aligned(self.functions["state_bytes"](self.description) // 4)
        self.description.state = self._state.data_ptr()
        self.call("prepare", self.scale.data_ptr())

    def factor(self, name: str) -> Tensor:
        """One of ``interface.FACTORS``, ``(B, F, M, M)``."""
        result = self.new_matrices(self.n_mics, self.n_mics)
        self.call("factor", interface.FACTORS[name], result.data_ptr())
        return result

    def rows(self, demixing: Tensor) -> Tensor:
        """W as the kernel reads it. The methods below take it in this form."""
        self.check_selection(demixing.shape[-2])
        shape = (self.n_items, self.n_bins, demixing.shape[-2], self.n_mics)
        return self.dense(self.checked("W", demixing, torch.complex64, shape))

    def dense(self, matrices: Tensor) -> Tensor:
        """``(B, F, rows, columns)`` in a layout that the kernel can read."""
        return matrices.resolve_conj().resolve_neg().contiguous()

    def power(self, rows: Tensor, band: int | None) -> Tensor:
        power = self._new_banded(rows, band)
        self.call("power", *_w(rows), interface.BANDS[band], strided(power))
        return power

    def power_backward(
        self, rows: Tensor, band: int | None, grad: Tensor, wanted: Sequence[bool]
    ) -> tuple[list[Term], Tensor | None]:
        """The terms and W's gradient, as far as they are ``wanted``."""
        grad = self._banded_input("the gradient", grad, torch.float32, rows, band)
        forms = self._new_forms(rows) if wanted[0] else None
        grad_rows = torch.empty_like(rows) if wanted[1] else None
        outputs = address(grad_rows), _forms(forms)
        self.call("power_backward", *_w(rows), interface.BANDS[band], strided(grad), *outputs)
        return [] if forms is None else [Term(grad, band, forms)], grad_rows

    def banded(self, prior: interface.BandedArgs, power: Tensor) -> Tensor:
        """The weights for ``power`` ``(B, N, bands, T)``."""
        shape = self.n_items, power.shape[1], -(-self.n_bins // BAND), self.n_frames
        power = self.checked("the power", power, torch.float32, shape).contiguous()
        weights = torch.empty_like(power) if self.lengths is None else torch.zeros_like(power)
        self.call("banded", power.shape[1], prior, power.data_ptr(), weights.data_ptr(), None)
        return weights

    def banded_backward(self, prior: interface.BandedArgs, power: Tensor, grad: Tensor) -> Tensor:
        """The gradient of the ``power`` that :meth:`banded` took, but for its padded frames."""
        grad = self.checked("the gradient", grad, torch.float32, power.shape)
        buffers = power.contiguous(), power.new_empty(power.shape), power.new_empty(power.shape)
        buffers[-1].copy_(grad)
        self.call("banded", power.shape[1], prior, *map(address, buffers))
        return buffers[-1]

    def repair_order(self, rows: Tensor, layout: interface.RepairArgs) -> Tensor:
        order = rows.new_empty(rows.shape[:-1], dtype=torch.int64)
        self.call("repair", *_w(rows), layout, order.data_ptr())
        return order

    def update(
        self, rows: Tensor, weights: Tensor, slope: Tensor | None, how: UpdateRule
    ) -> Tensor:
        update, _alive = self._update_args(rows, weights, slope, how)
        result = torch.empty_like(rows)
        self.call("update", *_w(rows), update, result.data_ptr())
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
        """The terms, W's gradient, and those of the weights and the slope if ``wanted``."""
        update, (weights, slope, _alive) = self._update_args(rows, weights, slope, how)
        grad, grad_rows = self.rows(grad), torch.empty_like(rows)
        grad_weights = self._new_banded(rows, how.band) if wanted[0] else None
        grad_slope = self._new_banded(rows, None) if wanted[1] else None
        terms = self._update_terms(rows, weights, slope, how)
        outputs = interface.UpdateGradients(
            grad_rows.data_ptr(),
            strided(grad_weights),
            strided(grad_slope),
            *(_forms(term.forms) for term in terms),
        )
        self.call("update_backward", *_w(rows), update, grad.data_ptr(), outputs)
        return terms, grad_rows, grad_weights, grad_slope

    def invert(self, rows: Tensor, ref_mic: int) -> tuple[Tensor, Tensor, Tensor]:
        self.check_selection(rows.shape[-2], ref_mic)
        results = self.new_filters(rows.shape[-2])
        self.call("invert", *_w(rows), ref_mic, interface.Filters(*map(address, results)))
        return results

    def invert_backward(
        self, rows: Tensor, ref_mic: int, grads: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients of Q, Q⁻¹ and W."""
        grads = self._all_dense(grads)
        factors = [self.new_matrices(self.n_mics, self.n_mics) for _ in range(2)]
        grad_rows, given = torch.empty_like(rows), interface.Filters(*map(address, grads))
        outputs = grad_rows.data_ptr(), interface.Factors(*map(address, factors))
        self.call("invert_backward", *_w(rows), ref_mic, given, *outputs)
        return factors[0], factors[1], grad_rows

    def filter(self, rows: Tensor, whitened: bool) -> Tensor:
        """W z, or W x for the raw mixture, whose masked frames count too."""
        sources = self.new_sources(rows.shape[-2])
        self.call("filter", *_w(rows), whitened, strided(sources), masked=whitened)
        return sources

    def filter_backward(
        self, rows: Tensor, whitened: bool, grad: Tensor, total: Tensor | None, accumulate: bool
    ) -> tuple[Tensor | None, Tensor]:
        """The gradients of the live factor and of W. The mixture's goes to ``total``, if given."""
        grad = self._banded_input("the gradient", grad, torch.complex64, rows, 1)
        grad_rows = torch.empty_like(rows)
        grad_live = self.new_matrices(self.n_mics, self.n_mics) if whitened else None
        outputs = grad_rows.data_ptr(), address(grad_live), strided(total), accumulate
        self.call("filter_backward", *_w(rows), whitened, strided(grad), *outputs, masked=whitened)
        return grad_live, grad_rows

    def mixture_backward(
        self,
        terms: Sequence[Term],
        grad_factors: Sequence[Tensor | None],
        total: Tensor,
        accumulate: bool,
    ) -> None:
        """Write or add to ``total`` the mixture's gradient through ``terms`` and the factors."""
        grads = self._all_dense(grad_factors)
        radial = self._radial_slope(*grads[:2]) if grads else None
        each = [
            interface.TermArgs(
                strided(weights), interface.BANDS[band], weights.shape[1], _forms(forms)
            )
            for weights, band, forms in terms
        ]
        job = interface.MixtureGradient(
            (interface.TermArgs * len(each))(*each),
            len(each),
            interface.Factors(*map(address, grads)),
            address(radial),
            strided(total),
            accumulate,
        )
        self.call("mixture_backward", job)

    def _radial_slope(self, grad_whitening: Tensor | None, grad_colouring: Tensor | None) -> Tensor:
        """The loss's slope along the mixture if it were not scaled to unit power, ``(B,)``.

        Q falls with the level and Q⁻¹ rises with it. This is a mean over bins and microphones.
        """
        slope = self._new_reals(self.n_items, self.n_bins).zero_()
        for name, grad, sign in (
            ("whitening", grad_whitening, -1),
            ("colouring", grad_colouring, 1),
        ):
            if grad is not None:
                products = torch.view_as_real(grad) * torch.view_as_real(self.factor(name))
                slope.add_(products.flatten(2).sum(-1), alpha=sign / self.n_mics)
        return slope.mean(-1)

    def _update_args(
        self, rows: Tensor, weights: Tensor, slope: Tensor | None, how: UpdateRule
    ) -> tuple[interface.UpdateArgs, tuple[Tensor, Tensor | None, Tensor | None]]:
        """The kernel's arguments, and the tensors that they point to."""
        weights = self._banded_input("the weights", weights, torch.float32, rows, how.band)
        if slope is not None:
            slope = self._banded_input("the slope", slope, torch.float32, rows, None)
        settled = how.settled
        if settled is not None:
            settled = self.checked("settled", settled, torch.bool, (self.n_items,)).contiguous()
        rules = interface.RULES[how.rule], interface.RULES[how.then]
        update = interface.UpdateArgs(
            strided(weights),
            strided(slope),
            interface.BANDS[how.band],
            *rules,
            address(settled),
            how.normalize,
        )
        return update, (weights, slope, settled)

    def _update_terms(
        self, rows: Tensor, weights: Tensor, slope: Tensor | None, how: UpdateRule
    ) -> list[Term]:
        """The terms of an update's backward pass, whose forms are yet to be written."""
        terms = [Term(weights, how.band, self._new_forms(rows))]
        if slope is not None:
            terms.append(Term(slope, None, self._new_forms(rows)))
        return terms

    def _all_dense(self, grads: Sequence[Tensor | None]) -> list[Tensor | None]:
        return [None if grad is None else self.dense(grad) for grad in grads]

    def _banded(self, rows: Tensor, band: int | None) -> tuple[int, int, int, int]:
        n_bands = -(-self.n_bins // (band or self.n_bins))
        return self.n_items, rows.shape[-2], n_bands, self.n_frames

    def _banded_input(
        self, name: str, tensor: Tensor, dtype: torch.dtype, rows: Tensor, band: int | None
    ) -> Tensor:
        """A ``(B, N, bands, T)`` tensor as the kernel reads it."""
        return self.checked(name, tensor, dtype, self._banded(rows, band))

    def _new_reals(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float32, device=self.device)

    def _new_banded(self, rows: Tensor, band: int | None) -> Tensor:
        """Room for ``(B, N, bands, T)``, with zeros in the padding."""
        n_items, n_src, n_bands, n_frames = self._banded(rows, band)
        if band == 1:
            result = self._new_reals(n_items, n_src, n_frames, n_bands).mT
        else:
            result = self._new_reals(n_items, n_src, n_bands, n_frames)
        return result if self.lengths is None else result.zero_()

    def _new_forms(self, rows: Tensor) -> Tensor:
        n_bins = self.n_bins + -self.n_bins % _WIDEST_VECTOR
        size = n_bins * rows.shape[-2] * (self.n_mics**2 + 1)
        return self._new_aligned(self.n_items * size).view(self.n_items, size)

    def _new_aligned(self, size: int) -> Tensor:
        """Room for ``size`` floats that starts at a whole vector."""
        room = self._new_reals(size + _WIDEST_VECTOR)
        return room[-room.data_ptr() // 4 % _WIDEST_VECTOR :][:size]


def _w(rows: Tensor) -> tuple[int, int]:
    return rows.shape[-2], rows.data_ptr()


def _forms(forms: Tensor | None) -> interface.Forms:
    return interface.Forms(address(forms), 0 if forms is None else forms.shape[1])
