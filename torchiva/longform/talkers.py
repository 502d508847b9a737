"""Track who is on which output, by an excerpt of each talker and their steering vectors."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..analysis.activity import noise_floor
from ..linalg import best_match

EXCERPT_SECONDS = 2
_BLOCK_SECONDS = 0.125
# Talkers are told apart below the upper edge. Below the lower, frequencies count less and less.
_SPEECH_BAND_HZ = (1000, 4000)
# A block counts as speech at this many times the energy of its output's quietest blocks.
_ABOVE_FLOOR = 4.0
# An excerpt is replaced once its output has been heard with this share of its energy. The hiss and
# rustle of a pause take very long to add up to that; a talker who has moved needs one chunk.
_REPLACE_AT = 0.1
# On the scale of `_similarity`: the score of an unused output, and the most that a source gains
# by continuing an output across the overlap.
_UNUSED_OUTPUT = 0.45
_CONTINUITY = 0.25
# This far below the strongest output, a talker may be no more than that one's reverberation.
_FAINT = 0.03


@dataclass
class _Talker:
    excerpt: np.ndarray  # (mics, samples)
    covariance: Tensor  # (freq, mics, mics)
    steering: Tensor  # (freq, mics, 1)
    is_faint: bool
    energy_to_replace: float


class TalkerTracker:
    """Nothing but waveforms is involved, so this serves any method and any prior."""

    def __init__(self, sample_rate: int) -> None:
        self._block = max(4, round(_BLOCK_SECONDS * sample_rate))
        self._known: dict[int, _Talker] = {}

    @property
    def excerpts(self) -> list[np.ndarray]:
        """For each talker, the mixture where they were last heard clearly."""
        return [talker.excerpt for talker in self._known.values()]

    def follow(
        self, mixture: np.ndarray, sources: np.ndarray, overlap: np.ndarray | None
    ) -> list[int]:
        """The order of ``sources`` that keeps the talkers on their outputs; remembers them anew.

        ``mixture`` is ``(mics, samples)`` and ``sources`` ``(sources, samples)``. ``overlap`` is
        the start of the sources as the last chunk had them, if there was one.
        """
        X, Y = self._spectra(mixture), self._spectra(sources)
        energy = torch.view_as_real(Y).square().sum((1, 3))
        order = list(range(len(sources)))
        if overlap is not None:
            loudness = energy.sum(-1).sqrt()
            scores = self._similarity(X, Y) * loudness / loudness.max()
            before = self._spectra(overlap)
            shared = (before.flatten(1) @ Y[..., : before.shape[-1]].flatten(1).mH).real
            usual = energy.sum(0).mean() * before.shape[-1]
            continuity = _CONTINUITY * shared / shared.max().clamp(min=usual)
            order = best_match(scores.nan_to_num() + continuity.nan_to_num()).argmax(-1).tolist()
        self._remember(mixture, X, Y[order], energy[order].numpy())
        return order

    def _spectra(self, audio: np.ndarray) -> Tensor:
        """(rows, freq, blocks), without the rumble and hiss on either side of speech."""
        low, high = _SPEECH_BAND_HZ
        blocks = torch.from_numpy(audio).unfold(-1, self._block, self._block)
        spectra = torch.fft.rfft(blocks * torch.hamming_window(self._block))
        spectra = spectra[..., 1 : round(high * _BLOCK_SECONDS)].to(torch.complex128)
        hertz = torch.arange(1, spectra.shape[-1] + 1) / _BLOCK_SECONDS
        return (spectra * (hertz / low).clamp(max=1)).mT

    def _similarity(self, X: Tensor, Y: Tensor) -> Tensor:
        """(outputs, sources): 1 where a source comes from an output's place, and 0 from another.

        It is the squared cosine of their steering vectors, after a whitening that sets all the
        places heard, now or earlier, at right angles, however small the array.
        """
        similarity = torch.full((len(Y), len(Y)), _UNUSED_OUTPUT, dtype=torch.float64)
        covariance = _covariance(X) + sum(talker.covariance for talker in self._known.values())
        root = torch.linalg.cholesky(covariance + 1e-6 * torch.eye(len(X)))

        def direction(steering: Tensor) -> Tensor:
            white = torch.linalg.solve_triangular(root, steering, upper=False)
            return torch.nn.functional.normalize(white, dim=-2, eps=1e-300)

        now = direction(_steering(X, Y))
        for output, talker in self._known.items():
            similarity[output] = (direction(talker.steering).mH @ now).abs().square().mean((0, 1))
            if talker.is_faint:
                similarity[output].clamp_(min=_UNUSED_OUTPUT)
        return similarity

    def _remember(self, mixture: np.ndarray, X: Tensor, Y: Tensor, energy: np.ndarray) -> None:
        floor = noise_floor(torch.from_numpy(energy)).numpy()
        # What an output holds beyond all the others together cannot be their leakage.
        own = np.maximum(2 * energy - energy.sum(axis=0) - _ABOVE_FLOOR * floor, 0)
        n_blocks = round(EXCERPT_SECONDS / _BLOCK_SECONDS)
        # Summing roots favours a stretch of steady speech over one bang.
        heard = sliding_window_view(np.sqrt(own), n_blocks, axis=-1).sum(-1) ** 2
        for output, first in enumerate(heard.argmax(-1).tolist()):
            strength = float(heard[output, first])
            if output in self._known:
                self._known[output].energy_to_replace -= strength
                if self._known[output].energy_to_replace > 0:
                    continue
            if strength > 0:
                span = slice(first, first + n_blocks)
                self._known[output] = _Talker(
                    self._faded(mixture[:, span.start * self._block : span.stop * self._block]),
                    _covariance(X[..., span]),
                    _steering(X[..., span], Y[[output], :, span]),
                    is_faint=strength < _FAINT * heard.max(),
                    energy_to_replace=_REPLACE_AT * strength,
                )

    def _faded(self, audio: np.ndarray) -> np.ndarray:
        steps = np.arange(audio.shape[1], dtype=np.float32) / (self._block // 4)
        return audio * np.minimum(np.minimum(steps, steps[::-1]), 1)


def _steering(X: Tensor, Y: Tensor) -> Tensor:
    """How each of Y shows at each microphone, (freq, mics, sources), at any scale."""
    return X.transpose(0, 1).contiguous() @ Y.permute(1, 2, 0).conj().contiguous().resolve_conj()


def _covariance(X: Tensor) -> Tensor:
    """(freq, mics, mics) with unit trace, so that loud and quiet talkers count alike."""
    covariance = _steering(X, X)
    trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return covariance / trace.clamp(min=1e-300)[:, None, None]
