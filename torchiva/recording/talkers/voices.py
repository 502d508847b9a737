"""Speaker embeddings: vectors that are alike for two samples of one voice."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad, relu, rms_norm
from torch.nn.utils.rnn import pad_sequence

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

    def forward(self, power: Tensor, valid: Tensor | None = None) -> Tensor:
        """From a power spectrogram ``(items, frames, bins)``, unit vectors ``(items, size)``.

        Frames that are not ``valid`` ``(items, frames, 1)`` are padding, and must be zero.
        """

        def masked(values: Tensor, fill: float = 0) -> Tensor:
            return values if valid is None else values.where(valid, fill)

        with torch.autocast(power.device.type, enabled=False):
            bands = power @ _bands().to(power)
            share = 1 if valid is None else valid.float().mean(1, keepdim=True)
            usual = bands.mean((1, 2), keepdim=True) / share
            levels = (bands / (usual + 1e-30) + _FLOOR).log() / 3 + 1.5
        hidden = self.read(in_context(masked(levels), 1))
        for step, layer in enumerate(self.layers, 1):
            now = masked(relu(rms_norm(hidden, hidden.shape[-1:])))
            hidden = hidden + layer(in_context(now, step))
        hidden = rms_norm(hidden, hidden.shape[-1:])
        weights = masked(self.attention(hidden), -torch.inf).softmax(1).unsqueeze(-1)
        values = relu(self.widen(hidden)).unflatten(-1, (weights.shape[2], -1))
        mean, square = ((weights * x).sum(1).flatten(1).float() for x in (values, values * values))
        spread = (square - mean.square()).clamp_min(1e-4).sqrt()
        statistics = torch.cat([mean, spread], -1)
        return normalize(self.write(statistics - statistics.mean(-1, keepdim=True)).float(), dim=-1)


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
    embedders: Sequence[Embedder], waveforms: Sequence[Tensor], network: VoiceNetwork | None = None
) -> list[list[Tensor]]:
    """Each waveform's by each embedder. A ``network`` stands in for the first, in one batch."""
    if network is None or not waveforms:
        return [[embedding(embedder, x) for embedder in embedders] for x in waveforms]
    powers = [squared_magnitude(spectra_of(x[None]))[0] for x in waveforms]
    valid = [torch.ones_like(power[:, :1], dtype=torch.bool) for power in powers]
    batch = (
        pad_sequence(x, batch_first=True).to(network.read.weight.device) for x in (powers, valid)
    )
    others = embeddings(embedders[1:], waveforms)
    return [[ours, *theirs] for ours, theirs in zip(network(*batch).cpu(), others, strict=True)]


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


def in_context(values: Tensor, step: int) -> Tensor:
    """Each frame of ``(..., frames, width)`` beside those ``step`` before and after it."""
    padded = pad(values, (0, 0, step, step))
    return torch.cat([padded[..., : -2 * step, :], values, padded[..., 2 * step :, :]], -1)


@functools.cache
def _bands() -> Tensor:
    hz = torch.arange(FRAME // 2 + 1, dtype=torch.float32, device="cpu") * (RATE / FRAME)
    # Speech falls towards the treble, which one floor for all bands would hide.
    return band_matrices(hz, RATE / FRAME, _N_BANDS)[0] * (hz / 1000).unsqueeze(-1)
