"""The causal Wiener filter: the FIR filter that best maps inputs to targets."""

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from ..linalg import identity_like, matmul

# The loading's spectrum is smoothed by a lag window so wide. Its white part outweighs rounding.
_SMOOTHING_LAGS, _WHITE_LOADING = 100, 2e-5
_SPEECH_RATE = 16000  # Higher rates need more of it: in an empty band, the solver would diverge.
# Bounds on the linear predictor's order: per input, and for all inputs together.
_MOST_ORDER, _MOST_PREDICTORS = 192, 896


class WienerHopf:
    """The normal equations of ``min Σ_n |y[n] − Σ_l h[l] x[n + lead − l]|²``, for 0 ≤ l < n_taps.

    They are block Toeplitz, so the conjugate gradient method solves them with FFTs. A short linear
    predictor that whitens x is the preconditioner. The signals count as zero beyond their ends.

    Args:
        inputs: x, ``(M, samples)``, with about unit power.
        targets: y, ``(N, samples)``.
        loading: The power of an uncorrelated noise that x is taken to hold, as a share of its own.
    """

    def __init__(
        self,
        inputs: Tensor,
        targets: Tensor,
        n_taps: int,
        lead: int,
        loading: float = 1e-5,
        sample_rate: float = _SPEECH_RATE,
    ) -> None:
        signals = torch.cat([pad(inputs, (0, lead)), pad(targets, (lead, 0))])
        own, self._cross = _correlations(signals, len(inputs), n_taps).tensor_split([len(inputs)])
        lags = torch.cat([pad(own, (0, 1)), own.transpose(0, 1)[..., 1:].flip(-1)], -1)
        distance = n_taps - torch.arange(-n_taps, n_taps, device=lags.device).abs().to(lags)
        noise = loading * (-(distance / _SMOOTHING_LAGS).square()).exp()
        noise[0] += _WHITE_LOADING * max(sample_rate / _SPEECH_RATE, 1) ** 2
        lags.diagonal().add_((noise * lags.diagonal().mean(-1)).unsqueeze(-1))

        self._order = min(_MOST_ORDER, _MOST_PREDICTORS // len(inputs), n_taps // 4)
        self._covariance = rfft(lags)
        self._whitening = rfft(_whitening(lags, self._order), 2 * n_taps)
        self._adjoint = self._whitening.transpose(0, 1).conj().resolve_conj()

    def solve(self, start: Tensor, n_iter: int) -> Tensor:
        """h, from ``start``, both ``(N, M, n_taps)``."""
        size, tiny = start.shape[-1], torch.finfo(start.dtype).tiny
        taps, residual = start.clone(), self._cross - _product(start, self._covariance, size)
        direction, error = torch.zeros_like(start), start.new_ones(())
        for _ in range(n_iter):
            white = _product(residual, self._adjoint, size - self._order)
            before, error = error, white.square().sum((1, 2), True)
            step = _product(white, self._whitening, size)
            direction = step.addcmul_(direction, error / before.clamp_min(tiny))
            change = _product(direction, self._covariance, size)
            curvature = (direction * change).sum((1, 2), True)
            # The slope equals the error until rounding sets in. Then only it still descends.
            slope = (direction * residual).sum((1, 2), True)
            length = torch.where(curvature > tiny, slope / curvature, 0)
            taps.addcmul_(direction, length)
            residual.addcmul_(change, -length)
        if not taps.isfinite().all():
            raise FloatingPointError("the filters are not finite")
        return taps


def _correlations(signals: Tensor, n_inputs: int, n_lags: int) -> Tensor:
    """``Σ_n z_a[n + l] z_b[n]`` for every row a, and the first rows b, ``(a, b, n_lags)``."""
    blocks = pad(signals, (0, -signals.shape[1] % n_lags + n_lags)).unflatten(1, (-1, n_lags))
    spectra = rfft(blocks, 2 * n_lags)
    # Each block with the next: a shift by half the transform negates every other bin.
    signs = 1 - 2 * (torch.arange(n_lags + 1, device=signals.device) % 2)
    pairs = torch.addcmul(spectra[:, :-1], spectra[:, 1:], signs.to(spectra))
    products = matmul(pairs.permute(2, 0, 1), spectra[:n_inputs, :-1].permute(2, 0, 1).mH)
    return irfft(products.permute(1, 2, 0))[..., :n_lags]


def _whitening(lags: Tensor, order: int) -> Tensor:
    """The prediction error filter ``(M, M, order + 1)`` of inputs with these correlations."""
    delays = torch.arange(order, -1, -1, device=lags.device)
    covariance = lags.double()[..., delays - delays[:, None]].permute(2, 0, 3, 1)
    factor = torch.linalg.cholesky(covariance.flatten(2).flatten(0, 1))
    last = identity_like(factor)[-len(lags) :]
    rows = torch.linalg.solve_triangular(factor, last, upper=False, left=False)
    return rows.unflatten(1, (order + 1, -1)).flip(1).mT.to(lags)


def _product(taps: Tensor, matrices: Tensor, size: int) -> Tensor:
    """The first ``size`` of ``(N, M, taps)`` convolved with a spectrum ``(M, M, bins)``."""
    spectra = rfft(taps, 2 * matrices.shape[-1] - 2).unsqueeze(2)
    total = spectra[:, 0] * matrices[0]
    for k in range(1, len(matrices)):
        total.addcmul_(spectra[:, k], matrices[k])
    return irfft(total)[..., :size]
