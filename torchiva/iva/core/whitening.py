"""Whitening that copes with any level and with rank-deficient bins."""

import torch
from torch import Tensor

from ...linalg import Solvers, gram, identity_like, matmul, product, squared_magnitude, trace
from ...linalg.basics import TINY

# A direction this far below the item's mean power holds rounding noise, not sound.
_SILENCE = 1e-7


class Whitening:
    """Whitens ``mixture`` ``(B, F, M, T)``, in which ``frames`` frames are not padding.

    Dual mono, a dead microphone or an empty top band leave *dead* directions. Scaling these to
    unit power would let their rounding noise drive the frame weights, so they are zero in the
    whitened data, and Q treats them as ordinary ones to stay invertible.

    Attributes:
        matrix: Q = C^(-1/2) for the mixture at unit mean power, ``(B, F, M, M)``.
        inverse: Q⁻¹.
        dead: The projector on the dead directions, ``(B, F, M, M)``.
        whitened: ``(B, F, M, T)``.
    """

    def __init__(self, mixture: Tensor, frames: Tensor | int, solvers: Solvers) -> None:
        parts = torch.view_as_real(mixture.resolve_conj())
        flat = parts.detach().flatten(1)
        peak = torch.maximum(flat.amax(1), -flat.amin(1)).clamp_min(TINY)
        mixture = torch.view_as_complex(parts * peak.reciprocal().view(-1, 1, 1, 1, 1))

        covariance = gram(mixture) / frames
        level = trace(covariance).mean(1, keepdim=True) / mixture.shape[2]
        level = torch.where(level == 0, 1, level)
        covariance = covariance / level

        values, vectors = solvers.eigh(covariance)
        largest = values[..., -1:]
        is_dead = values <= (8 * torch.finfo(values.dtype).eps * largest).clamp_min(_SILENCE)
        filling = torch.where(largest > _SILENCE, largest, 1)
        self.dead = product(vectors * is_dead.unsqueeze(-2), vectors.mH)
        filled = covariance + self.dead * filling.unsqueeze(-1)

        self.matrix = solvers.inverse_root(filled, values + is_dead * filling, vectors)
        self.inverse = product(filled, self.matrix)
        live = self.matrix - product(self.dead, self.matrix)
        live = torch.where(largest.unsqueeze(-1) > _SILENCE, live, 0)
        self.whitened = matmul(live * level.rsqrt(), mixture)
        self._solvers, self._eigenproblem = solvers, (covariance, values, vectors)
        if mixture.dtype == torch.complex64 and mixture.shape[2] > 2:
            self._refine(frames)

    def _refine(self, frames: Tensor | int) -> None:
        """Whiten once more: for close microphones, single precision blurs C's weak directions.

        In exact arithmetic this changes nothing, so the correction carries no gradient.
        """
        whitened, eye = self.whitened.detach(), identity_like(self.dead)
        excess = gram(whitened) / frames + self.dead - eye
        # The series of (I + E)^(-1/2) to second order. It holds only while E is small.
        excess = torch.where(
            squared_magnitude(excess).sum((-2, -1), keepdim=True) < 0.25, excess, 0
        )
        correction = eye + product(excess, 0.375 * excess - 0.5 * eye)
        self.matrix = product(correction, self.matrix)
        self.inverse = product(self.inverse, self._solvers.inverse(correction / 2) / 2)
        self.whitened = matmul(correction, self.whitened)

    def components(self) -> Tensor:
        """The eigenvectors of C in columns, weakest first, ``(B, F, M, M)``."""
        return self._solvers.eigenvectors(*self._eigenproblem)
