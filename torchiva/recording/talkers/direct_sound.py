"""The direct sound in a window of a recording: where it may come from, and the evidence for it.

A *direction* is a delay and a gain for each microphone, so no geometry is needed. Shapes: F bins,
T frames of 32 ms, N blocks of 64 ms, M microphones and C candidate directions.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from ...frontend.framing import per_sample
from ...frontend.stft import STFT
from ...iva.core.pauses import noise_floor
from ...linalg import identity_like, squared_magnitude
from ...linalg.basics import CPU_FLOAT, TINY
from .speech import speech_probabilities
from .voices import RATE

BLOCK = 1024  # Samples, or 64 ms.
N_BANDS = 8  # The tracker's trained weights depend on this.
# From 125 Hz to 6.6 kHz, thinned out towards the top.
BINS = [*range(8, 136), *range(136, 328, 2), *range(328, 424, 3)]
_N_CANDIDATES = 32  # The most directions that are kept as candidates.
_GROUP = 8  # Frames that propose a direction together.
_LONGEST_DELAY, _UPSAMPLING = 200, 2  # In samples between microphones, and lags per sample.
_LOADING = 0.2  # Of the whitening, to keep a lone talker in view.
_FAVOUR = 2.0  # The first channel's weight, so that it is the one to hear unless it is faint.
_DISTINCT = 0.25  # A direction nearer than this to a chosen one is worth less.


def steering(directions: Tensor, bins: Tensor | None = None) -> Tensor:
    """Unit vectors ``(..., F, M)`` for ``(..., 2, M)``: delays in samples, and gains."""
    delays, gains = directions.unsqueeze(-3).unbind(-2)
    bins = torch.tensor(BINS, **CPU_FLOAT) if bins is None else bins
    phases = delays * (-2 * math.pi / BLOCK * bins).unsqueeze(-1)
    return torch.complex(gains * phases.cos(), gains * phases.sin())


def whitening_of(covariance: Tensor) -> Tensor:
    """Sets directions apart, however small the array. Loading keeps a lone talker in view."""
    loaded = covariance + _LOADING / covariance.shape[-1] * identity_like(covariance)
    return torch.linalg.inv(torch.linalg.cholesky(loaded))


def whitened(vectors: Tensor, whitening: Tensor) -> Tensor:
    """``(F, count, M)`` as unit vectors again."""
    white = vectors @ whitening.mT
    return scaled(white, (energies(white) + TINY).rsqrt())


def energies(vectors: Tensor) -> Tensor:
    """``|z|²`` of ``(..., M)``. A product is far quicker than a sum over so few."""
    parts = torch.view_as_real(vectors.resolve_conj()).flatten(-2)
    return parts.square() @ parts.new_ones(parts.shape[-1])


def scaled(vectors: Tensor, factors: Tensor) -> Tensor:
    """``(..., M)`` times real ``(...)``, which torch would first make complex."""
    return torch.view_as_complex(torch.view_as_real(vectors) * factors[..., None, None])


def likeness(first: Tensor, second: Tensor) -> Tensor:
    """Between unit vectors ``(F, count, M)``: one if they are equal, and zero by chance."""
    own = outer(first)
    return own @ (own if second is first else outer(second)).T / len(first)


def outer(vectors: Tensor, weights: Tensor | float = 1.0, group: int = 1) -> Tensor:
    """``z zᴴ − I/M`` of ``(F, count, M)``, real and of unit norm in each bin, ``(count, M² F)``.

    Each ``group`` of them is summed, by ``weights`` ``(F, count)``.
    """
    # Bins go innermost: torch is several times slower along so short a dimension as M.
    size, parts = vectors.shape[-1], torch.view_as_real(vectors).permute(3, 1, 2, 0).contiguous()
    real, imag = parts
    scale = weights.T.unsqueeze(1) if isinstance(weights, Tensor) else weights
    scale = scale * (1 - 1 / size) ** -0.5
    packed = real.new_zeros(len(real) // group, size, size, len(vectors))
    for left, right in ((imag + real) * scale, real), ((imag - real) * scale, imag):
        for k in range(group):
            packed.addcmul_(left[k::group, :, None], right[k::group, None])
    diagonal = packed.flatten(1, 2)[:, :: size + 1]
    diagonal -= diagonal.mean(1, keepdim=True)
    return packed.flatten(1)


@dataclass(frozen=True)
class Window:
    """Whole blocks of a recording at 16 kHz.

    Attributes:
        audio: ``(M, samples)``, with channels of about unit power.
        spectra: In all bins, ``(M, 513, T)``.
        vectors: Unit vectors ``(F, T, M)``.
        power: ``(F, T)``, and its noise ``floor`` ``(F, 1)``.
        onsets: From 0 to 1, by how far the power rises over the floor and over that just before,
            ``(F, T)``. There the direct sound of one talker dominates.
        sounds: The same over the floor alone.
    """

    audio: Tensor
    spectra: Tensor
    vectors: Tensor
    power: Tensor
    floor: Tensor
    onsets: Tensor
    sounds: Tensor

    @staticmethod
    def of(audio: Tensor) -> "Window":
        audio = _in_groups(audio)
        spectra = spectra_in_blocks(audio)
        vectors = spectra.mT[..., BINS].permute(2, 1, 0).contiguous()
        power = energies(vectors) + 1e-8
        floor = noise_floor(power) + 1e-6 * power.mean()
        before = pad(power, (3, 0))
        before = torch.maximum(before[:, 1:-2], before[:, :-3])
        before[:, :3] = power[:, :3]  # The window's own edge would pass for an onset.
        onsets = (1 - (2 * before + 4 * floor) / power).relu()
        sounds = (1 - 8 * floor / power).relu()
        vectors = scaled(vectors, power.rsqrt())
        return Window(audio, spectra, vectors, power, floor, onsets, sounds)

    @cached_property
    def speech(self) -> Tensor:
        """Its probability in each block, ``(N,)``."""
        return speech_probabilities(self.loudest).view(-1, 2).mean(1)

    @property
    def favour(self) -> Tensor:
        """Weights ``(M,)`` by which the first channel is the one to hear, unless it is faint."""
        return pad(self.audio.new_ones(len(self.audio) - 1), (1, 0), value=_FAVOUR)

    @cached_property
    def loudest(self) -> Tensor:
        """One channel ``(samples,)``, which leans to whichever is much louder than the first."""
        power = self.audio.view(len(self.audio), -1, BLOCK).square().mean(-1) + 1e-12
        power = avg_pool1d(power, 5, 1, 2) * self.favour.square().unsqueeze(1)
        return (self.audio * per_sample((4 * power.log()).softmax(0), self.audio.shape[1])).sum(0)

    @cached_property
    def covariance(self) -> Tensor:
        """Of the points above the floor, each of equal weight, ``(F, M, M)``."""
        return self.scatter(self.sounds) / (self.sounds.sum(1) + 1).view(-1, 1, 1)

    @cached_property
    def signatures(self) -> Tensor:
        """Each block's whitened onsets, summed as :func:`outer` in each bin, ``(N, M² F)``."""
        return outer(self._white, self.onsets, 2)

    @cached_property
    def directions(self) -> Tensor:
        """The candidates ``(C, 2, M)``, which between them fit every moment's onsets best."""
        scatter = _group_scatter(self.vectors, self.onsets)
        first = fit_directions(scatter)
        points = self._white.unflatten(1, (-1, _GROUP))
        explained = squared_magnitude(points @ self._steered(first).conj().unsqueeze(-1)).flatten(1)
        # Half the groups propose another, where the first leaves most unexplained.
        left = self.onsets * (1 - explained).square()
        groups = left.sum(0).view(-1, _GROUP).sum(1).topk((len(scatter) + 1) // 2).indices
        frames = (_GROUP * groups.unsqueeze(1) + torch.arange(_GROUP, device="cpu")).flatten()
        second = fit_directions(_group_scatter(self.vectors[:, frames], left[:, frames]))
        proposals, heard = torch.cat([first, second]), self.signatures[::2] + self.signatures[1::2]
        signatures = outer(self._steered(proposals))
        scores, products = (signatures @ heard.T).relu(), signatures @ signatures.T
        # Who stays put is placed better by all the moments that they lead.
        best = scores[_covering(scores, products)]
        weights = (best * (best >= 0.8 * best.amax(0))).unflatten(1, (len(scatter), -1)).sum(-1)
        parts = torch.view_as_real(scatter.movedim(1, -1))
        pooled = torch.view_as_complex(torch.tensordot(weights, parts, 1)).movedim(-1, 1)
        more = outer(self._steered(pooled := fit_directions(pooled)))
        scores, across = torch.cat([(more @ heard.T).relu(), scores]), more @ signatures.T
        rows = torch.cat([more @ more.T, across], 1), torch.cat([across.T, products], 1)
        return torch.cat([pooled, proposals])[_covering(scores, torch.cat(rows))]

    @cached_property
    def nearness(self) -> Tensor:
        """:func:`likeness` between the candidates, ``(C, C)``."""
        return likeness(self._candidates, self._candidates)

    @cached_property
    def fits(self) -> Tensor:
        """The squared cosine between each point and each candidate, ``(F, C, T)``."""
        real, imag = torch.view_as_real(self._candidates).unbind(-1)
        points = torch.view_as_real(self._white).flatten(-2).mT
        parts = (
            torch.stack(pair, -1).flatten(-2) @ points for pair in ((real, imag), (-imag, real))
        )
        return next(parts).square_().addcmul_(other := next(parts), other)

    def scatter(self, weights: Tensor, frames: slice = slice(None)) -> Tensor:
        """The sum of ``z zᴴ`` over ``frames``, by ``weights`` ``(F, frames)``."""
        vectors = self.vectors[:, frames]
        return scaled(vectors, weights).mT @ vectors.conj()

    @cached_property
    def _whitening(self) -> Tensor:
        return whitening_of(self.covariance)

    @cached_property
    def _white(self) -> Tensor:
        return whitened(self.vectors, self._whitening)

    @cached_property
    def _candidates(self) -> Tensor:
        return self._steered(self.directions)

    def _steered(self, directions: Tensor) -> Tensor:
        """Whitened unit vectors ``(F, count, M)``."""
        return whitened(steering(directions).transpose(0, 1), self._whitening)


def _group_scatter(vectors: Tensor, weights: Tensor) -> Tensor:
    """``(groups, F, M, M)``, with the bins innermost in memory."""
    rows = scaled(vectors, weights.sqrt()).unflatten(1, (-1, _GROUP))
    return (rows.mT @ rows.conj()).movedim(0, -1).contiguous().movedim(-1, 1)


def _covering(scores: Tensor, products: Tensor) -> list[int]:
    """The directions that explain most of the onsets between them.

    ``scores`` say how well each does in every two blocks, and ``products`` are their signatures'.
    They are chosen greedily, and one that is nearly an earlier one is worth little.
    """
    apart = 1 - products.numpy() / len(BINS)
    left, worth, chosen = scores.square().numpy(), np.ones(len(scores)), []
    for _ in range(min(_N_CANDIDATES, len(left))):
        chosen.append(int(((left.sum(1) + 1e-3) * worth).argmax()))
        worth = np.minimum(worth, np.square(apart[chosen[-1]] / _DISTINCT).clip(1e-9))
        left, worth[chosen] = (left - left[chosen[-1]]).clip(0), -1
    return chosen


def spectra_in_blocks(audio: Tensor) -> Tensor:
    """``(M, 513, T)`` with two frames for each block, and a multiple of four blocks."""
    return STFT(RATE, BLOCK, BLOCK // 2)(_in_groups(audio))[..., 1:]


def _in_groups(audio: Tensor) -> Tensor:
    return pad(audio, (0, -audio.shape[-1] % (_GROUP * BLOCK // 2)))


def fit_directions(scatter: Tensor) -> Tensor:
    """The direction ``(G, 2, M)`` of the greatest steered power in each ``(G, F, M, M)``.

    Each microphone in turn takes the peak of its correlation (GCC; Knapp and Carter) with the beam
    of the others, so that all of them settle on the same source.
    """
    n_groups, _, n_mics, _ = scatter.shape
    gains = scatter.diagonal(dim1=2, dim2=3).real.sum(1) + 1e-9
    gains = (gains / gains.sum(-1, keepdim=True)).sqrt()
    delays, beam = torch.zeros_like(gains), scatter.new_zeros(n_groups, n_mics, len(BINS))
    beam[:, 0], reach, bins = 1, _LONGEST_DELAY * _UPSAMPLING, torch.tensor(BINS, device="cpu")
    cross = scatter.new_zeros(n_groups, BLOCK * _UPSAMPLING // 2 + 1)
    for mic in [*range(1, n_mics), *range(n_mics * (n_mics > 2))]:
        beam[:, mic] = 0
        cross.index_copy_(1, bins, (scatter[:, :, mic].mT * beam).sum(1))
        lags = torch.fft.irfft(cross)
        lags = torch.cat([lags[:, -reach - 1 :], lags[:, : reach + 2]], 1)
        peak = lags[:, 1:-1].argmax(-1, keepdim=True)
        low, top, high = (lags.gather(1, peak + k) for k in range(3))
        vertex = ((high - low) / (4 * top - 2 * (low + high) + 1e-20)).clamp(-0.5, 0.5)
        delays[:, mic] = ((peak + vertex - reach) * (top > 0))[:, 0] / _UPSAMPLING
        alone = torch.stack([delays[:, mic], torch.ones_like(gains[:, 0])], 1).unsqueeze(-1)
        beam[:, mic] = steering(alone, bins)[..., 0]
    return torch.stack([delays - delays[:, :1], gains], 1)
