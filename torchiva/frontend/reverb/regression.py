"""Least squares on delayed frames in each bin, which removes reverberation or gives it back.

``backends/native/src/regression.h`` is its twin in the kernel.
"""

from dataclasses import asdict, dataclass, fields
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function
from torch.nn.functional import pad

from ...base.checks import length_mask, without_padding
from ...base.opaque import Opaque, is_compiled, literals
from ...iva.backends import choose_regression_backend
from ...iva.backends.compiled import choose_backend
from ...iva.backends.cuda import RegressionBatch
from ...iva.backends.native.batch import KernelBatch, address, strided
from ...iva.backends.native.interface import FitArgs, RegressionArgs
from ...linalg import identity_like, matmul, refuse_second_derivative, squared_magnitude, trace
from ...linalg.basics import TINY

# A power that counts as none, in a bin whose peak is one.
NEGLIGIBLE = 1e-12
# With fewer frames for each coefficient, a prediction fits the talkers themselves and cancels them.
FRAMES_PER_COEFFICIENT = 10
# The delayed frames are large, so the tensor path takes the bins in parts of about so many values.
_PART_SIZE, _MOST_PARTS = 2**22, 8


class Regressed(NamedTuple):
    """What a regression gives.

    Attributes:
        result: ``(..., targets, F, T)``, or inputs for a split.
        filters: Each G_k, ``(..., F, taps, targets, inputs)``. Those past an item's taps are zero.
    """

    result: Tensor
    filters: Tensor


@dataclass(frozen=True)
class Regression:
    """Fits targets y to inputs x: ``min Σ_t w_t |y_t − Σ_k G_k x_(t − delay − k)|²``.

    Attributes:
        most_taps: A bound on every item's number of taps k.
        delay: Negative to look ahead.
        n_iter: How often to fit with w_t as one over the last residual's power, which starts as
            the targets' own. 0 is one fit without weights.
        loading: Added to the diagonal of the normal equations, as a fraction of its mean.
        floor: Added to the power in w_t, as a fraction of its mean.
        smoothing: How much the frames on either side count in that power.
        one_target: The last channel is the target and the others are the inputs. Otherwise every
            channel is both.
        split: With one target, give each input plus its own terms of the fit and a share of the
            residual by power. Otherwise the result is the residual.
        residual_gain: How much of the residual a split shares out.
        side_is_power: The side input is the whole power in w_t, and not a factor of it.
        few_taps: Unless 0, every fit but the last has at most so many taps.
        low_bins: Then the bins from this multiple of 16 on get only such a fit, and only one.
    """

    most_taps: int
    delay: int
    n_iter: int
    loading: float
    floor: float = 1.0
    smoothing: float = 0.0
    one_target: bool = False
    split: bool = False
    side_is_power: bool = False
    residual_gain: float = 1.0
    few_taps: int = 0
    low_bins: int = 0

    def __call__(
        self, spectra: Tensor, frames: Tensor | None, taps: Tensor | None, backend: str
    ) -> Tensor:
        """The result of :meth:`fit` alone."""
        return self.fit(spectra, frames, taps, backend).result

    def fit(
        self,
        spectra: Tensor,
        frames: Tensor | None,
        taps: Tensor | None,
        backend: str,
        side: Tensor | None = None,
    ) -> Regressed:
        """Fit ``(..., channels, F, T)``.

        Args:
            frames: Each item's own, ``(...)``, or None for all. So are ``taps``.
            backend: What the CUDA kernels cannot take runs on tensors.
            side: A factor of the power in w_t, ``(..., F, T)``, from 0 to about 1.
        """
        batch = spectra.reshape(-1, *spectra.shape[-3:])

        def for_each_item(counts: Tensor | None, most: int) -> Tensor:
            if counts is None:
                return torch.full(batch.shape[:1], most, device=batch.device)
            return counts.expand(spectra.shape[:-3]).reshape(-1)

        if side is not None:
            side = side.reshape(-1, 1, *side.shape[-2:]).expand(-1, 1, *batch.shape[2:])
        frames, taps = for_each_item(frames, batch.shape[-1]), for_each_item(taps, self.most_taps)
        tensors: dict[str, Any] = {"spectra": batch, "side": side, "frames": frames, "taps": taps}
        is_hidden = is_compiled() and (
            backend == "cuda" or choose_backend(backend, batch) == "native"
        )
        found = (_FIT if is_hidden else _fit)(**tensors, backend=backend, **literals(self))
        return Regressed(*(x.reshape(*spectra.shape[:-3], *x.shape[1:]) for x in found))

    def apply(
        self, filters: Tensor, spectra: Tensor, frames: Tensor | None, fitted: Tensor | None = None
    ) -> Tensor:
        """The result of a fit's ``filters`` on other ``spectra``, which is linear in them.

        A split shares out the residual as it did for the spectra that were ``fitted``: frame by
        frame if they are as long, and otherwise by each bin's mean power.
        """
        x = without_padding(spectra, frames)
        if self.split and fitted is not None:
            shares = squared_magnitude(self.parts(filters, _with_unit_peak(fitted)[0])[0])
            shares = shares if shares.shape[-1] == x.shape[-1] else shares.mean(-1, keepdim=True)
            parts, residual = self.parts(filters, x)
            return without_padding(parts + residual * self._shares(shares), frames)
        inputs, targets = (x[..., :-1, :, :], x[..., -1:, :, :]) if self.one_target else (x, x)
        delayed = self._delayed(inputs.transpose(-2, -3)).unbind(-2)[::-1]
        terms = reduce(torch.add, map(matmul, filters.unbind(-3), delayed))
        return without_padding(targets - terms.transpose(-2, -3), frames)

    def parts(self, filters: Tensor, spectra: Tensor) -> tuple[Tensor, Tensor]:
        """For a split, each input plus its own terms of the fit, and the residual."""
        inputs, target = spectra[..., :-1, :, :], spectra[..., -1:, :, :]
        taps = filters.transpose(-1, -3).movedim(-3, -4).unbind(-1)
        terms = reduce(torch.add, map(torch.mul, taps, self._delayed(inputs).unbind(-2)[::-1]))
        return inputs + terms, target - terms.sum(-3, keepdim=True)

    def sizes(self, n_channels: int) -> tuple[int, int, int]:
        """The numbers of inputs, of targets and of the result's channels."""
        n_inputs, n_targets = (n_channels - 1, 1) if self.one_target else (n_channels, n_channels)
        return n_inputs, n_targets, n_inputs if self.split else n_targets

    def _on_tensors(
        self, spectra: Tensor, side: Tensor | None, frames: Tensor, taps: Tensor
    ) -> Regressed:
        n_parts = 1  # An exported graph would hold every part.
        if not torch.compiler.is_exporting():
            n_parts = min(spectra.numel() * self.most_taps // _PART_SIZE + 1, _MOST_PARTS)
        n_bins, fits = spectra.shape[2], []
        n_low = min(self.low_bins, n_bins) if self.few_taps else n_bins
        size = -(-n_bins // n_parts)
        for start, stop in pairwise([*range(0, n_low, size), *range(n_low, n_bins, size), n_bins]):
            its = None if side is None else side[:, :, start:stop]
            counts = self._taps_of_fits(taps, is_high=start >= n_low)
            fits.append(self._fit_part(spectra[:, :, start:stop], its, frames, counts))
        return Regressed(
            torch.cat([f.result for f in fits], 2), torch.cat([f.filters for f in fits], 1)
        )

    def _taps_of_fits(self, taps: Tensor, is_high: bool) -> list[Tensor]:
        few = taps.clamp_max(self.few_taps) if self.few_taps else taps
        return [few] if is_high else [*[few] * (self.n_iter - 1), taps]

    def _fit_part(
        self, spectra: Tensor, side: Tensor | None, frames: Tensor, taps_of_fits: list[Tensor]
    ) -> Regressed:
        valid = length_mask(frames, spectra.shape[-1])[:, None, None]
        x, peak = _with_unit_peak(torch.where(valid, spectra, 0))
        x = x.transpose(1, 2).contiguous()  # (B, F, channels, T)
        inputs, targets = (x[:, :, :-1], x[:, :, -1:]) if self.one_target else (x, x)
        side = None if side is None else torch.where(valid, side.transpose(1, 2), 0)

        residual, taps = targets, None
        for wanted in taps_of_fits:
            if wanted is not taps:
                taps = wanted
                in_use = length_mask(taps, self.most_taps).flip(-1)[:, None, None, :, None]
                delayed = torch.where(in_use & valid.unsqueeze(-2), self._delayed(inputs), 0)
                stacked = delayed.flatten(2, 3)
                n_regressors = (inputs.shape[2] * taps).clamp_min(1).view(-1, 1, 1, 1)
            weighted = stacked * self._weights(residual, side, frames) if self.n_iter else stacked
            covariance = matmul(weighted, stacked.mH)
            load = self.loading * trace(covariance) / n_regressors + NEGLIGIBLE
            loaded = covariance + load * identity_like(covariance)
            filters = _HermitianSolve.apply(loaded, matmul(weighted, targets.mH)).mH
            residual = targets - matmul(filters, stacked)

        result = residual.transpose(1, 2)
        filters = filters.unflatten(-1, (-1, self.most_taps)).flip(-1).movedim(-1, 2)
        if self.split:
            parts = torch.where(valid, self.parts(filters, x.transpose(1, 2))[0], 0)
            result = parts + result * self._shares(squared_magnitude(parts))
        return Regressed(result * peak, filters)

    def _shares(self, power: Tensor) -> Tensor:
        power = power + NEGLIGIBLE
        return power * (self.residual_gain / power.sum(-3, keepdim=True))

    def _delayed(self, inputs: Tensor) -> Tensor:
        """``(..., T)`` to ``(..., taps, T)``, the longest delay first."""
        n_frames, ahead = inputs.shape[-1], max(-self.delay, 0)
        padded = pad(inputs, (max(self.delay, 0) + self.most_taps - 1, ahead))
        return padded[..., ahead : ahead + n_frames + self.most_taps - 1].unfold(-1, n_frames, 1)

    def _weights(self, residual: Tensor, side: Tensor | None, frames: Tensor) -> Tensor:
        power = squared_magnitude(residual).sum(2, keepdim=True)
        if side is not None:
            power = side if self.side_is_power else side * power
        mean = power.sum(-1, keepdim=True) / frames.view(-1, 1, 1, 1) + NEGLIGIBLE
        padded = pad(power, (1, 1))
        power = power + self.smoothing * (padded[..., :-2] + padded[..., 2:])
        return 1 / (power / mean + self.floor)


def _fit(
    spectra: Tensor,
    side: Tensor | None,
    frames: Tensor,
    taps: Tensor,
    backend: str,
    **settings: Any,
) -> Regressed:
    """For a batch with one leading dimension, and the ``settings`` of a :class:`Regression`."""
    job = Regression(**settings)
    call_type = _CALLS.get(choose_regression_backend(backend, Regression, spectra, side))
    if call_type is None:
        return job._on_tensors(spectra, side, frames, taps)
    result, negated = _OnKernel.apply(spectra, side, frames, taps, partial(call_type, job))
    return Regressed(result, -negated.unflatten(-1, (job.most_taps, -1)).movedim(1, 3))


def _empty_fit(spectra: Tensor, **arguments: Any) -> Regressed:
    job = Regression(**{field.name: arguments[field.name] for field in fields(Regression)})
    n_items, n_channels, n_bins, n_frames = spectra.shape
    n_inputs, n_targets, n_results = job.sizes(n_channels)
    return Regressed(
        spectra.new_empty(n_items, n_results, n_frames, n_bins).mT,
        spectra.new_empty(n_items, n_bins, job.most_taps, n_targets, n_inputs),
    )


_FIT = Opaque("regression", _fit, _empty_fit)


def _with_unit_peak(spectra: Tensor) -> tuple[Tensor, Tensor]:
    """``(..., channels, F, T)`` with a peak of one in each bin, and the peaks."""
    parts = torch.view_as_real(spectra.resolve_conj())
    peak = parts.detach().abs().amax((-4, -2, -1), keepdim=True).clamp_min(TINY)
    return torch.view_as_complex((parts / peak).contiguous()), peak.squeeze(-1)


def _solve(hermitian: Tensor, right: Tensor) -> Tensor:
    if hermitian.is_cpu or torch.compiler.is_exporting():
        return torch.linalg.solve_ex(hermitian, right).result
    # On CUDA that goes to MAGMA, which waits for the device and cannot be captured in a graph.
    factor, failure = torch.linalg.cholesky_ex(hermitian)
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    solution = torch.linalg.solve_triangular(factor.mH, half, upper=True)
    # Where rounding has swallowed the loading, nothing is predicted.
    return torch.where(failure[..., None, None] == 0, solution, 0)


class _HermitianSolve(Function):
    """``A⁻¹ B`` for positive definite A. The stock backward has a product that TF32 could lower."""

    @staticmethod
    def forward(ctx: Any, hermitian: Tensor, right: Tensor) -> Tensor:
        solution = _solve(hermitian, right)
        ctx.save_for_backward(hermitian, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        refuse_second_derivative()
        hermitian, solution = ctx.saved_tensors
        grad_right = _solve(hermitian, grad)
        return -matmul(grad_right, solution.mH), grad_right


class _OnKernel(Function):
    """Saves only its input. The backward pass repeats the fit, a few bins at a time."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        *tensors, ctx.make_call = arguments
        ctx.save_for_backward(*tensors)
        call = ctx.make_call(*tensors)
        result, filters = call.new_sources(call.n_results), tensors[0].new_zeros(call.filter_shape)
        call.call("regress", call.job, FitArgs(strided(result), strided(filters)))
        return result, filters

    @staticmethod
    def backward(ctx: Any, of_result: Tensor, of_filters: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        call = ctx.make_call(*ctx.saved_tensors)
        shape = (call.n_items, call.n_results, call.n_bins, call.n_frames)
        of_result = call.checked("the gradient", of_result, torch.complex64, shape)
        of_filters = call.checked("the gradient", of_filters, torch.complex64, call.filter_shape)
        of_spectra, of_side = call.new_sources(call.n_mics), None
        if ctx.needs_input_grad[1]:
            of_side = of_result.real.new_empty(call.n_items, 1, call.n_frames, call.n_bins).mT
        grads = FitArgs(strided(of_result), strided(of_filters))
        call.call("regress_backward", call.job, grads, strided(of_spectra), strided(of_side))
        return of_spectra, of_side, None, None, None


class _KernelCall(KernelBatch):
    """A regression's arguments as the kernel takes them. It keeps their memory alive."""

    def __init__(
        self, job: Regression, spectra: Tensor, side: Tensor | None, frames: Tensor, taps: Tensor
    ) -> None:
        super().__init__(spectra.detach(), frames, None)
        self._taps = self.checked("taps", taps, torch.int64, (self.n_items,)).contiguous()
        shape = (self.n_items, 1, self.n_bins, self.n_frames)
        self._side = None if side is None else self.checked("side", side, torch.float32, shape)
        self.job = RegressionArgs(address(self._taps), strided(self._side), **asdict(job))
        n_inputs, n_targets, self.n_results = job.sizes(self.n_mics)
        self.filter_shape = (self.n_items, n_targets, self.n_bins, job.most_taps * n_inputs)


class _DeviceCall(_KernelCall, RegressionBatch):
    """The same for the CUDA kernels."""


_CALLS = {"native": _KernelCall, "cuda": _DeviceCall}
