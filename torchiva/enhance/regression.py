"""Least squares on delayed frames in each bin, which both removes echo and gives it back.

``backends/native/src/regression.h`` is its twin in the kernel.
"""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function
from torch.nn.functional import pad

from ..backends import choose_backend
from ..backends.native.batch import KernelBatch, address, strided
from ..backends.native.interface import RegressionArgs
from ..checks import length_mask
from ..linalg import identity_like, matmul, refuse_second_derivative, squared_magnitude, trace
from ..linalg.basics import TINY

# A power that counts as none, in a bin whose peak is one.
NEGLIGIBLE = 1e-12
# With fewer frames for each coefficient, a prediction fits the talkers themselves and cancels them.
FRAMES_PER_COEFFICIENT = 10
# The tensor path takes the bins in this many parts, because the delayed frames are large.
_PARTS = 8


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
    """

    most_taps: int
    delay: int
    n_iter: int
    loading: float
    floor: float = 1.0
    smoothing: float = 0.0
    one_target: bool = False
    split: bool = False

    def __call__(
        self, spectra: Tensor, frames: Tensor | None, taps: Tensor | None, backend: str
    ) -> Tensor:
        """``(..., channels, F, T)`` to ``(..., targets, F, T)``, or inputs for a split.

        ``frames`` and ``taps`` are each item's own, ``(...)``, or None for all. The CUDA kernels
        have no twin of this, so their backend takes the tensor path.
        """
        batch = spectra.reshape(-1, *spectra.shape[-3:])

        def for_each_item(counts: Tensor | None, most: int) -> Tensor:
            if counts is None:
                return torch.full(batch.shape[:1], most, device=batch.device)
            return counts.reshape(-1)

        frames, taps = for_each_item(frames, batch.shape[-1]), for_each_item(taps, self.most_taps)
        if backend != "cuda" and choose_backend(backend, batch) == "native":
            result = _OnKernel.apply(batch, frames, taps, self)
        else:
            result = self.on_tensors(batch, frames, taps)
        return result.reshape(*spectra.shape[:-3], *result.shape[1:])

    def on_tensors(self, spectra: Tensor, frames: Tensor, taps: Tensor) -> Tensor:
        """A call on a flat batch, by differentiable tensor operations."""
        parts = spectra.chunk(_PARTS, dim=2)
        return torch.cat([self._fit(part, frames, taps) for part in parts], dim=2)

    def _fit(self, spectra: Tensor, frames: Tensor, taps: Tensor) -> Tensor:
        valid = length_mask(frames, spectra.shape[-1])[:, None, None]
        x = torch.where(valid, spectra.transpose(1, 2), 0)  # (B, F, channels, T)
        parts = torch.view_as_real(x.resolve_conj())
        peak = parts.detach().abs().amax((2, 3, 4), keepdim=True).clamp_min(TINY)
        x = torch.view_as_complex((parts / peak).contiguous())
        inputs, targets = (x[:, :, :-1], x[:, :, -1:]) if self.one_target else (x, x)

        in_use = length_mask(taps, self.most_taps).flip(-1)[:, None, None, :, None]
        delayed = torch.where(in_use & valid.unsqueeze(-2), self._delayed(inputs), 0)
        stacked, residual = delayed.flatten(2, 3), targets
        n_regressors = (inputs.shape[2] * taps).clamp_min(1).view(-1, 1, 1, 1)
        for _ in range(max(self.n_iter, 1)):
            weighted = stacked * self._weights(residual, frames) if self.n_iter else stacked
            covariance = matmul(weighted, stacked.mH)
            load = self.loading * trace(covariance) / n_regressors + NEGLIGIBLE
            loaded = covariance + load * identity_like(covariance)
            filters = _HermitianSolve.apply(loaded, matmul(weighted, targets.mH)).mH
            residual = targets - matmul(filters, stacked)

        result = residual
        if self.split:
            own = filters.reshape(*delayed.shape[:3], 1, -1)
            result = inputs + matmul(own, delayed).squeeze(-2)
            power = squared_magnitude(result) + NEGLIGIBLE
            result = result + residual * (power / power.sum(2, keepdim=True))
        return (result * peak.squeeze(-1)).transpose(1, 2)

    def _delayed(self, inputs: Tensor) -> Tensor:
        """``(..., T)`` to ``(..., taps, T)``, the longest delay first."""
        n_frames, ahead = inputs.shape[-1], max(-self.delay, 0)
        padded = pad(inputs, (max(self.delay, 0) + self.most_taps - 1, ahead))
        return padded[..., ahead : ahead + n_frames + self.most_taps - 1].unfold(-1, n_frames, 1)

    def _weights(self, residual: Tensor, frames: Tensor) -> Tensor:
        power = squared_magnitude(residual).sum(2, keepdim=True)
        mean = power.sum(-1, keepdim=True) / frames.view(-1, 1, 1, 1) + NEGLIGIBLE
        padded = pad(power, (1, 1))
        power = power + self.smoothing * (padded[..., :-2] + padded[..., 2:])
        return 1 / (power / mean + self.floor)


class _HermitianSolve(Function):
    """``A⁻¹ B`` for Hermitian A. The stock backward has a product that TF32 could lower."""

    @staticmethod
    def forward(ctx: Any, hermitian: Tensor, right: Tensor) -> Tensor:
        solution = torch.linalg.solve_ex(hermitian, right).result
        ctx.save_for_backward(hermitian, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        refuse_second_derivative()
        hermitian, solution = ctx.saved_tensors
        grad_right = torch.linalg.solve_ex(hermitian, grad).result
        return -matmul(grad_right, solution.mH), grad_right


class _OnKernel(Function):
    """Saves only its input. The backward pass repeats the fit on tensors."""

    @staticmethod
    def forward(ctx: Any, spectra: Tensor, frames: Tensor, taps: Tensor, job: Regression) -> Tensor:
        ctx.save_for_backward(spectra, frames, taps)
        ctx.job = job
        batch = KernelBatch(spectra.detach(), frames, None)
        taps = batch.checked("taps", taps, torch.int64, (batch.n_items,)).contiguous()
        n_targets = 1 if job.one_target else batch.n_mics
        result = batch.new_sources(batch.n_mics - 1 if job.split else n_targets)
        batch.call("regress", RegressionArgs(address(taps), **asdict(job), result=strided(result)))
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        refuse_second_derivative()
        spectra, frames, taps = ctx.saved_tensors
        with torch.enable_grad():
            spectra = spectra.detach().requires_grad_()
            result = ctx.job.on_tensors(spectra, frames, taps)
        return torch.autograd.grad(result, spectra, grad)[0], None, None, None
