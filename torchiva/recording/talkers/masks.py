"""Time-frequency masks and filters that change as the talkers move.

Each talker is a complex angular central Gaussian (Ito, Araki and Nakatani) in every bin, whose
matrix is estimated anew for each group of frames from the groups around it. Shapes: K talkers,
F bins, T frames and M microphones.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ...linalg import identity_like, matmul, squared_magnitude, trace, unit_trace
from ...linalg.basics import CPU_FLOAT
from .direct_sound import BLOCK, steering, whitened, whitening_of
from .turns import Trajectory
from .voices import RATE

_GROUP = 32  # Frames that are taken together.
# Diagonal loading keeps the spatial models and the Wiener filter's covariance invertible.
_LOADING, _FILTER_LOADING = 1.5e-3, 1e-3
_PATH_FRAMES = 9  # A path's delays are smoothed over so many frames.


def delays_along(paths: Sequence[Trajectory], seconds: Tensor) -> Tensor:
    """A talker's delays ``(T, M)`` at those times, smoothed. Between paths the nearest holds."""
    blocks = seconds.cpu() * (RATE / BLOCK) - 0.5
    first, last = blocks[[0, -1]].tolist()
    gaps = [max(path.start - last, first - path.stop, 0) for path in paths]
    least = min(gaps)
    near = [path for path, gap in zip(paths, gaps, strict=True) if gap == least]
    near.sort(key=lambda path: -len(path.directions))  # Of two at once, the longer counts.
    times = torch.cat([torch.arange(path.start, path.stop, **CPU_FLOAT) for path in near])
    delays = torch.cat([path.directions[:, 0] for path in near])
    delays = delays[(blocks.unsqueeze(1) - times).abs().argmin(1)].T
    return avg_pool1d(delays, _PATH_FRAMES, 1, _PATH_FRAMES // 2, False, False).T.to(seconds)


def direct_fits(points: Tensor, rotations: Tensor) -> Tensor:
    """The squared cosines ``(K, F, T)`` of unit ``points`` with each talker's, once whitened."""
    whitening = whitening_of(4 * points.mT @ points.conj() / points.shape[1])
    white = whitened(points, whitening).conj()
    return torch.stack(
        [squared_magnitude((white * whitened(x, whitening)).sum(-1)) for x in rotations]
    )


def rotations_for(delays: Tensor, hz: Tensor) -> Tensor:
    """The phases ``(K, F, T, M)`` of the direct sound, from ``delays`` ``(K, T, M)``."""
    directions = torch.stack([delays, torch.ones_like(delays)], -2)
    return steering(directions, hz * (BLOCK / RATE)).transpose(1, 2).contiguous()


def unit_points(spectra: Tensor) -> Tensor:
    """``(M, F, T)`` as unit vectors ``(F, T, M)``."""
    points = spectra.permute(1, 2, 0).contiguous()
    return points * (squared_magnitude(points).sum(-1, keepdim=True) + 1e-12).rsqrt()


def posteriors(
    points: Tensor,
    masks: Tensor,
    log_prior: Tensor,
    n_iter: int,
    memory: float,
    *,
    shares_bins: bool = False,
    neighbours: int = 0,
) -> Tensor:
    """Expectation-maximisation from ``masks`` ``(K, F, T)``.

    Args:
        points: Unit vectors ``(F, T, M)``, or each talker's view of them ``(K, F, T, M)``.
        log_prior: Like ``masks``, or for all bins.
        memory: The groups of 32 frames over which a point's weight in a matrix falls by e.
        shares_bins: Whether a matrix also learns from the bins on either side.
        neighbours: So many bins on either side add their mean mask to the prior.
    """
    grouped, weights = _grouped(points), masks
    views = grouped if points.ndim == 4 else [grouped] * len(masks)
    for _ in range(n_iter):
        # All talkers at once would take as many times the memory, and no less time.
        fits = [_fit(x, w, memory, shares_bins) for x, w in zip(views, weights, strict=True)]
        likelihoods, distances = (torch.stack(part) for part in zip(*fits, strict=True))
        scores = likelihoods + log_prior
        if neighbours:
            around = avg_pool1d(masks.mT, 2 * neighbours + 1, 1, neighbours, False, False).mT
            scores += (around + 1e-3).log()
        masks = scores.softmax(0)
        weights = masks / distances
    return masks


def _fit(
    grouped: Tensor, weights: Tensor, memory: float, shares_bins: bool
) -> tuple[Tensor, Tensor]:
    """The log-likelihoods ``(F, T)`` under one talker's new matrices, and the quadratic forms."""
    models = _local_scatter(grouped, weights, memory)
    n_mics, n_frames = grouped.shape[-1], weights.shape[-1]
    if shares_bins:
        beside = pad(models, (0, 0, 0, 0, 0, 0, 1, 1))
        models = 2 * models + beside[2:] + beside[:-2]
    identity = identity_like(models)
    factors = torch.linalg.cholesky(unit_trace(models) + _LOADING / n_mics * identity)
    inverses = torch.linalg.solve_triangular(factors, identity, upper=False)
    distances = squared_magnitude(grouped @ inverses.mT).sum(-1) + 1e-6
    log_volumes = 2 * factors.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)
    likelihoods = -n_mics * distances.log() - log_volumes
    return likelihoods.flatten(1)[:, :n_frames], distances.flatten(1)[:, :n_frames]


def wiener_filtered(spectra: Tensor, masks: Tensor, reference: int, memory: float) -> Tensor:
    """Each talker ``(K, F, T)`` at the ``reference`` of ``spectra`` ``(M, F, T)``.

    It is the multichannel Wiener filter ``Φₖ (Σⱼ Φⱼ)⁻¹`` of the masked points' local covariances.
    """
    points = _grouped(spectra.permute(1, 2, 0))
    weights = masks * (squared_magnitude(spectra).sum(0) + 1e-12).rsqrt()
    covariances = torch.stack([_local_scatter(points, own, memory) for own in weights])
    total = covariances.sum(0)
    loading = (_FILTER_LOADING / len(spectra) * trace(total) + 1e-9) * identity_like(total)
    wanted = (covariances + loading / len(masks))[..., reference].movedim(0, -1)
    filtered = points @ torch.linalg.solve(total + loading, wanted).conj()
    return filtered.flatten(1, 2).movedim(-1, 0)[..., : spectra.shape[-1]]


def _grouped(points: Tensor) -> Tensor:
    return pad(points, (0, 0, 0, -points.shape[-2] % _GROUP)).unflatten(-2, (-1, _GROUP))


def _local_scatter(grouped: Tensor, weights: Tensor, memory: float) -> Tensor:
    """One talker's, ``(F, groups, M, M)``."""
    scatter = (grouped * _grouped(weights.unsqueeze(-1))).mT @ grouped.conj()
    order = torch.arange(scatter.shape[1], dtype=weights.dtype, device=weights.device)
    kernel = (-(order - order.unsqueeze(1)).abs() / memory).exp()
    smooth = matmul(kernel, torch.view_as_real(scatter).flatten(2))
    return torch.view_as_complex(smooth.view(*scatter.shape, 2))
