"""A small network that learns what one source looks like."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu

from ..checks import check_count, check_positive
from ..limits import MOST_UNITS
from ..linalg import matmul
from .base import Prior, State
from .grid import Grid
from .warping import Block, band_blocks, band_matrices

_FLOOR = 1e-3  # Powers have unit mean; the network sees nothing below this.
_LOG_RANGE = 8.0
_REACHES = (2.0, 8.0, 64.0)  # How many bands each way the peers of a band lie, before training.
_N_GUESSES = 3
_N_MAPS = 2 + len(_REACHES) + _N_GUESSES


class Neural(Prior):
    """A trainable prior: a network estimates each source's variance from that source alone.

    Every bin is scaled to unit mean power and pooled into bands that are fixed in hertz, so
    neither the level, the colour, the sample rate nor the frame size changes what the network
    sees. Untrained, it acts much like ``Banded``. ``priors.speech()`` gives a trained one.

    Args:
        n_bands: The number of bands from 0 to 8 kHz. Higher bins follow the last band.
        width: Features for each frame, in the layers that see the whole spectrum.
        channels: Features for each band and frame, in the layers that all bands share.
        frame_seconds: The frame that ``Separator`` takes with this prior, unless given ``n_fft``.

    Example:
        >>> Neural()(torch.randn(2, 2049, 40, dtype=torch.complex64)).shape
        torch.Size([2, 2049, 40])
    """

    band = 1
    # The version of the state dict's layout.
    _version = 1

    def __init__(
        self,
        *,
        n_bands: int = 96,
        width: int = 160,
        channels: int = 16,
        frame_seconds: float = 0.512,
    ) -> None:
        super().__init__()
        check_count("n_bands", n_bands, least=2, most=MOST_UNITS)
        check_count("width", width, most=MOST_UNITS)
        check_count("channels", channels, most=MOST_UNITS)
        check_positive("frame_seconds", frame_seconds)
        self.n_bands, self.width, self.channels = int(n_bands), int(width), int(channels)
        self.frame_seconds = float(frame_seconds)
        self.peers = _Peers(n_bands)
        self.spectrum = _WholeSpectrum(n_bands, width)
        self.blend = _Blend(n_bands, channels)

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        if self.blend.place.device != power.device:
            raise ValueError(
                f"The prior is on {self.blend.place.device} and the input is on {power.device}. "
                "Move the layer with .to(device), or use torchiva.separate."
            )
        if not state:
            hz = torch.arange(grid.n_bins, dtype=power.dtype, device=power.device) * grid.bin_hz
            state = band_matrices(hz, grid.bin_hz, self.n_bands)
        blocks = band_blocks(grid.n_bins, grid.bin_hz, self.n_bands)
        return self._weigh_bins(power, grid, state, blocks), state

    def _weigh_bins(
        self, power: Tensor, grid: Grid, matrices: State, blocks: list[Block]
    ) -> Tensor:
        """Weights for any set of bins, given their :func:`band_matrices` and where those lie."""
        pool, spread = matrices
        batch = power.shape[:2]
        frames = _Frames(grid, batch[1])
        power = power.mT.flatten(0, 1)
        powers = power.split([bins.stop - bins.start for bins, _ in blocks], -1)
        parts = [part * (frames.mean(part) + 1e-6).reciprocal() for part in powers]
        bands = power.new_full((), _FLOOR)
        for part, (bins, near) in zip(parts, blocks, strict=True):
            pooled = matmul(part, pool[bins, near])
            bands = bands + pad(pooled, (near.start, self.n_bands - near.stop))
        outputs = self._network(bands.to(self.blend.place.dtype), frames)
        log_variance, stress = (output.to(power.dtype) for output in outputs)
        weights = torch.exp(-_LOG_RANGE * torch.tanh(log_variance / _LOG_RANGE))
        # The unitary rules compare sources, so all must be on one scale.
        weights = weights / frames.mean(weights * bands)
        # What stands above the expected variance is likely to be crosstalk, and weighs more.
        slope = 2 * torch.sigmoid(stress - 1) * weights * weights.sqrt()
        both, pieces = torch.stack([weights, slope]), []
        for part, (bins, near) in zip(parts, blocks, strict=True):
            weights, slope = matmul(both[..., near], spread[near, bins]).unbind()
            pieces.append(weights.addcmul(slope, (part + 1e-6).sqrt()))
        return torch.cat(pieces, -1).unflatten(0, batch).mT

    def _network(self, power: Tensor, frames: "_Frames") -> tuple[Tensor, Tensor]:
        """A log variance and the stress on outliers; all are ``(items, frames, bands)``."""
        level, amplitude = _compressed(power), power.sqrt() - 0.7
        peers = _compressed(self.peers(power, amplitude, frames))
        guesses = self.spectrum(level, amplitude, frames)
        maps = [level.unsqueeze(2), amplitude.unsqueeze(2), peers, guesses]
        # Under autocast the guesses are in low precision, and the rest should follow them.
        change, stress = self.blend(torch.cat([m.to(guesses.dtype) for m in maps], 2), frames)
        return 2 * peers.mean(2) + change, stress


class _Frames:
    """The valid frames of ``(items, frames, ...)``, where an item is one source of one mixture."""

    def __init__(self, grid: Grid, n_src: int) -> None:
        self._valid = None if grid.mask is None else grid.mask.expand(-1, n_src, -1, -1)

    def masked(self, values: Tensor) -> Tensor:
        if self._valid is None:
            return values
        return torch.where(self._valid.reshape(*values.shape[:2], *_ones(values, 2)), values, 0)

    def count(self, like: Tensor) -> Tensor | int:
        if self._valid is None:
            return like.shape[1]
        return self._valid.sum(-1).reshape(-1, *_ones(like, 1))

    def mean(self, values: Tensor) -> Tensor:
        wide = torch.promote_types(values.dtype, torch.float32)  # Long sums overflow float16.
        total = self.masked(values).sum(1, keepdim=True, dtype=wide)
        return (total / self.count(values)).to(values.dtype)

    def standardised(self, values: Tensor) -> Tensor:
        centred = self.masked(values - self.mean(values))
        return centred * (self.mean(centred * centred) + 1e-3).rsqrt()


class _Peers(nn.Module):
    """Averages each band with those that rise and fall with it over the whole recording."""

    def __init__(self, n_bands: int) -> None:
        super().__init__()
        index = torch.arange(n_bands)
        distance = (index - index.unsqueeze(-1)).abs()
        self.affinity = nn.Parameter(torch.stack([-distance / reach for reach in _REACHES]))
        self.sharpness = nn.Parameter(torch.full((len(_REACHES), 1, 1), 0.2))

    def forward(self, power: Tensor, amplitude: Tensor, frames: _Frames) -> Tensor:
        """``(items, frames, bands)`` to ``(items, frames, reaches, bands)``."""
        envelope = frames.standardised(amplitude)
        share = envelope / frames.count(envelope)
        correlation = (share.mT @ envelope).unsqueeze(1)
        attention = (10 * self.sharpness * correlation + self.affinity).softmax(-1)
        return (power @ attention.flatten(1, 2).mT).unflatten(-1, (len(_REACHES), -1))


class _WholeSpectrum(nn.Module):
    """Guesses every band from all bands of the frames around: pitch, formants and onsets."""

    def __init__(self, n_bands: int, width: int) -> None:
        super().__init__()
        self.read = nn.Linear(2 * n_bands, width)
        self.context = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(3))
        self.write = nn.Linear(width, n_bands * _N_GUESSES)

    def forward(self, level: Tensor, amplitude: Tensor, frames: _Frames) -> Tensor:
        """``(items, frames, bands)`` to ``(items, frames, guesses, bands)``."""
        hidden = self.read(torch.cat([level, amplitude], -1))
        for layer, step in zip(self.context, (1, 2, 1), strict=True):
            now = frames.masked(relu(hidden))
            padded = pad(now, (0, 0, step, step))
            before, after = padded[:, : -2 * step], padded[:, 2 * step :]
            hidden = hidden + layer(torch.cat([before, now, after], -1))
        return self.write(relu(hidden)).unflatten(-1, (_N_GUESSES, -1))


class _Blend(nn.Module):
    """Decides, band by band, how far to trust the band itself, its peers and the guesses."""

    def __init__(self, n_bands: int, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(_N_MAPS, channels, 3, padding=1, bias=False)
        self.place = nn.Parameter(torch.zeros(n_bands, channels))
        self.summary = nn.Linear(channels + _N_MAPS, 2 * channels)
        self.trust = nn.Conv1d(2 * channels, channels + _N_MAPS, 5, padding=2)
        self.second = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.last = nn.Conv2d(channels, 2, 1, bias=False)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.trust.weight)

    def forward(self, maps: Tensor, frames: _Frames) -> tuple[Tensor, Tensor]:
        """``(items, frames, maps, bands)`` to two of ``(items, frames, bands)``."""
        maps = frames.masked(maps)
        agreement = frames.mean(maps * frames.standardised(maps[:, :, 1:2])).mT
        hidden = _convolve(self.first, maps.mT.contiguous())
        hidden = frames.masked(relu(hidden + self.place.to(hidden.dtype)))
        summary = relu(self.summary(torch.cat([frames.mean(hidden), agreement], -1)))
        trust = self.trust(summary.squeeze(1).mT).unsqueeze(1)
        shift, shares = trust.split([hidden.shape[-1], _N_MAPS], 2)
        hidden = relu(_convolve(self.second, hidden) + shift.mT.contiguous())
        change, stress = _convolve(self.last, hidden).unbind(-1)
        return change + (maps * shares).sum(2), stress


def _convolve(layer: nn.Conv2d, values: Tensor) -> Tensor:
    """Convolve ``(items, frames, bands, channels)``."""
    return layer(values.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def _compressed(power: Tensor) -> Tensor:
    return 0.5 * power.log() + 0.75


def _ones(like: Tensor, leading: int) -> list[int]:
    return [1] * (like.ndim - leading)
