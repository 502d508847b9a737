"""Speaker embeddings: vectors that are alike for two samples of one voice."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad, relu, rms_norm

from ...base.network_files import NetworkFile
from ...frontend.stft import STFT
from ...linalg import squared_magnitude
from ...priors.warping import band_matrices

RATE = 16000
FRAME, HOP = 640, 320  # In samples. The trained weights depend on these and on the bands.
_N_BANDS = 96
_FLOOR = 1e-4  # Of the average band's power.

Embedder = Callable[[Tensor], Any]


class VoiceNetwork(nn.Module):
    """A time-delay network with attentive statistics pooling (Snyder et al.; Okabe et al.)."""

    def __init__(self, width: int = 192, size: int = 96) -> None:
        super().__init__()
        self.config = {"width": width, "size": size}
        self.read = nn.Linear(3 * _N_BANDS, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(3))
        self.widen = nn.Linear(width, 2 * width)
        self.attention = nn.Linear(width, 8)
        self.write = nn.Linear(4 * width, size)

    def forward(self, power: Tensor) -> Tensor:
        """From a power spectrogram ``(items, frames, bins)``, unit vectors ``(items, size)``."""
        return self._vectors(_statistics(*self._frames(_levels(power), 1)))

    def each(self, powers: Sequence[Tensor]) -> Tensor:
        """The same for ``(frames, bins)`` of several lengths. End to end, they need no padding."""
        gap, device = len(self.layers), self.read.weight.device
        levels = torch.cat([pad(_levels(x), (0, 0, 0, gap)) for x in powers])
        valid = torch.cat([pad(torch.ones_like(x[:, :1]), (0, 0, 0, gap)) for x in powers])
        found = self._frames(levels.to(device), valid.to(device))
        parts = zip(*(x.split([len(power) + gap for power in powers]) for x in found), strict=True)
        return self._vectors(torch.stack([_statistics(x[:-gap], y[:-gap]) for x, y in parts]))

    def _frames(self, levels: Tensor, valid: Tensor | int) -> tuple[Tensor, Tensor]:
        """Each frame's values, and its logits for each head of attention."""
        hidden = self.read(in_context(levels, 1))
        for step, layer in enumerate(self.layers, 1):
            now = valid * relu(rms_norm(hidden, hidden.shape[-1:]))
            hidden = hidden + layer(in_context(now, step))
        hidden = rms_norm(hidden, hidden.shape[-1:])
        return relu(self.widen(hidden)), self.attention(hidden)

    def _vectors(self, statistics: Tensor) -> Tensor:
        return normalize(self.write(statistics - statistics.mean(-1, keepdim=True)).float(), dim=-1)


def _levels(power: Tensor) -> Tensor:
    with torch.autocast(power.device.type, enabled=False):
        bands = power @ _bands().to(power)
        return (bands / (bands.mean((-2, -1), keepdim=True) + 1e-30) + _FLOOR).log() / 3 + 1.5


def _statistics(values: Tensor, logits: Tensor) -> Tensor:
    """The mean and the spread over frames. Each head weighs its part of the values."""
    values = values.unflatten(-1, (logits.shape[-1], -1))
    weighted = logits.softmax(-2).unsqueeze(-1) * values
    mean, square = (x.sum(-3).flatten(-2).float() for x in (weighted, weighted * values))
    return torch.cat([mean, (square - mean.square()).clamp_min(1e-4).sqrt()], -1)


VOICE_FILE = NetworkFile(
    "voice model", VoiceNetwork, Path(__file__).with_name("voices.safetensors")
)


@contextmanager
def on_host() -> Iterator[None]:
    """Who is who is worked out in float32 on the CPU, whatever the caller has set for torch."""
    # Within a device's context, every operation takes a turn through Python.
    device = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.no_grad(), device, torch.autocast("cpu", enabled=False):
        yield


def spectra_of(waveforms: Tensor) -> Tensor:
    """``(items, samples)`` at 16 kHz to ``(items, frames, bins)``."""
    return STFT(RATE, FRAME, HOP)(waveforms).mT


def embed(waveform: Tensor) -> Tensor:
    """The shipped model's embedding of ``(samples,)`` at 16 kHz."""
    return VOICE_FILE.shared()(squared_magnitude(spectra_of(waveform[None])))[0]


def embeddings(
    others: Sequence[Embedder], waveforms: Sequence[Tensor], network: VoiceNetwork
) -> list[list[Tensor]]:
    """Each waveform's by the ``network``, which takes them all at once, and by the ``others``."""
    powers = [squared_magnitude(spectra_of(x[None]))[0] for x in waveforms]
    pairs = zip(network.each(powers).cpu() if powers else [], waveforms, strict=True)
    return [[ours, *(embedding(other, x) for other in others)] for ours, x in pairs]


def embedding(embedder: Embedder, waveform: Tensor) -> Tensor:
    """Any model's answer, as a unit vector."""
    found = embedder(waveform)
    try:
        vector = torch.as_tensor(found).detach().to(waveform).squeeze()
    except (TypeError, ValueError, RuntimeError):
        vector = waveform.new_empty(0)
    if vector.ndim != 1 or len(vector) < 2 or not vector.isfinite().all():
        raise ValueError(
            "embedder must turn a waveform (samples,) at 16 kHz into one vector of finite numbers, "
            f"but it gave {repr(found)[:80]}."
        )
    return vector / vector.norm().clamp_min(1e-20)


def cosines(samples: Sequence[Sequence[Tensor]]) -> Tensor:
    """Between all samples, each of which has the shipped model's embedding and maybe another's.

    Another model's cosines are brought to the mean and spread of the shipped one's, on the same
    samples. So any model fits what was learnt on that one.
    """
    ours, theirs = (torch.stack([vectors[k] for vectors in samples]) for k in (0, -1))
    ours, theirs = ours @ ours.T, theirs @ theirs.T
    if len(samples) < 3 or len(samples[0]) == 1:
        return ours
    (spread, mean), (their_spread, their_mean) = (
        torch.std_mean(x[torch.ones_like(x).triu(1) > 0]) for x in (ours, theirs)
    )
    scaled = mean + (theirs - their_mean) * spread / their_spread.clamp_min(1e-6)
    return scaled.clamp(-1, 1).fill_diagonal_(1)


def in_context(values: Tensor, step: int, *more: Tensor) -> Tensor:
    """Each frame of ``(..., frames, width)`` beside those ``step`` away, and ``more``."""
    padded = pad(values, (0, 0, step, step))
    return torch.cat([padded[..., : -2 * step, :], values, padded[..., 2 * step :, :], *more], -1)


@functools.cache
def _bands() -> Tensor:
    hz = torch.arange(FRAME // 2 + 1, dtype=torch.float32, device="cpu") * (RATE / FRAME)
    # Speech falls towards the treble, which one floor for all bands would hide.
    return band_matrices(hz, RATE / FRAME, _N_BANDS)[0] * (hz / 1000).unsqueeze(-1)
