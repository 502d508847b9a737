"""The two networks: one gives the gains for a talker, and the other rates a separator's outputs.

Tensors are ``(items, frames, ...)``. ``valid`` is ``(items, frames)``, or None for all frames.
It is a mask, or the weight of each frame in the means over time.
"""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, relu, rms_norm

from ...base.network_files import NetworkFile
from .bands import N_BANDS

_N_MAPS = 12  # Input features. The trained weights depend on this.
_STRIDE = 4  # Bands that each coarser level joins.
_N_COARSE = N_BANDS // _STRIDE
# What the networks see of a power: down to this share of its bin's, and of the average bin's.
_BIN_FLOOR, _FLOOR = 1e-4, 1e-7


class Networks(nn.Module):
    """Both, as one file holds them and as they are trained."""

    def __init__(self, channels: int = 16, width: int = 192) -> None:
        super().__init__()
        self.config = {"channels": channels, "width": width}
        self.gains, self.quality = (
            GainNetwork(channels, width),
            QualityNetwork(channels, width // 3),
        )


DENOISER_FILE = NetworkFile("denoiser", Networks, Path(__file__).with_name("denoiser.safetensors"))


class BandNetwork(nn.Module):
    """A U-Net over bands, whose narrowest level sees the whole spectrum and about a second.

    Before training, its logits lie near ``start``.
    """

    def __init__(self, channels: int, width: int, n_maps: int, start: tuple[float, ...]) -> None:
        super().__init__()
        fine, middle, coarse = channels, 2 * channels, 4 * channels
        self.stem = _Stem(n_maps, N_BANDS, fine, 2)
        self.down = nn.ModuleList(
            [nn.Linear(_STRIDE * fine, middle), nn.Linear(_STRIDE * middle, coarse)]
        )
        self.encode, self.decode = _Conv(middle, middle), _Conv(middle, middle, 2)
        self.read = nn.Linear(_N_COARSE // _STRIDE * coarse, width)
        self.context = _Context(width, (1, 2, 4, 8))
        self.write = nn.Linear(width, self.read.in_features)
        self.up = nn.ModuleList(
            [nn.Linear(coarse, _STRIDE * middle), nn.Linear(middle, _STRIDE * fine)]
        )
        self.refine = _Conv(fine, fine)
        self.overall = nn.Linear(width, len(start) * N_BANDS)
        self.head = _Head(fine, start)
        nn.init.zeros_(self.overall.weight)

    def forward(self, maps: Tensor, valid: Tensor | None = None) -> Tensor:
        """From ``(items, frames, bands, maps)``, logits ``(outputs, items, frames, bands)``."""
        fine, (early, late) = self.stem(maps, valid)
        fine = fine + early
        middle = self.down[0](_joined(fine)).relu_()
        middle = middle + self.encode(middle, valid).relu_()
        coarse = self.down[1](_joined(middle)).relu_()
        hidden = self.context(self.read(coarse.flatten(2)), valid)
        coarse = self.write(hidden).view_as(coarse).add_(coarse).relu_()
        middle = self.up[0](coarse).view_as(middle).add_(middle)
        middle = middle + self.decode(middle, valid).relu_()
        fine = self.up[1](middle).view_as(fine).add_(fine).relu_()
        fine = fine + self.refine(fine, valid).add_(late).relu_()
        overall = self.overall(_mean(hidden, valid)).unflatten(-1, (-1, N_BANDS)).movedim(2, 0)
        return (self.head(fine) + overall).to(maps.dtype)


class GainNetwork(BandNetwork):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__(channels, width, _N_MAPS, (2.0, -3.0, -1.0))

    def forward(self, gram: Tensor, valid: Tensor | None = None) -> Tensor:
        """From ``bands.gram``, logits of y's, o's and r's gains ``(3, items, frames, bands)``."""
        return super().forward(_maps(gram, valid), valid)


class QualityNetwork(nn.Module):
    """Estimates an output's ratio of signal to error. Noise and reverberation rate lowest.

    In each band and frame it says how much of y, o and r is error, and how much of y is the talker.
    """

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.stem = _Stem(_N_MAPS, _N_COARSE, channels, 1)
        self.read = nn.Linear(_N_COARSE * channels, width)
        self.context = _Context(width, (1, 2, 4))
        self.write = nn.Linear(width, channels)
        self.refine = _Conv(channels, channels, 2)
        self.head = _Head(channels, (-1.0, -4.0, -2.0, 1.0))

    def forward(self, gram: Tensor, valid: Tensor | None = None) -> Tensor:
        """From ``bands.coarse_gram``, decibels ``(items,)``."""
        return self.ratings(gram, self.logits(gram, valid), valid)

    def logits(self, gram: Tensor, valid: Tensor | None = None) -> Tensor:
        """Of the four shares, ``(4, items, frames, bands)``."""
        hidden, (shift,) = self.stem(_maps(gram, valid), valid)
        whole = self.write(self.context(self.read(hidden.flatten(2)), valid))
        hidden = relu(hidden + shift + whole.unsqueeze(2))
        return self.head(hidden + relu(self.refine(hidden, valid))).to(gram.dtype)

    @staticmethod
    def ratings(gram: Tensor, logits: Tensor, valid: Tensor | None = None) -> Tensor:
        powers = torch.stack([_masked(power, valid) for power in (*gram[:3], gram[0])])
        parts, least = (
            (logits.sigmoid() * powers).sum((2, 3)),
            1e-5 * powers[:3].sum((0, 2, 3)) + 1e-12,
        )
        return 10 * ((parts[3] + least) / (parts[:3].sum(0) + least)).log10()


class _Stem(nn.Module):
    """Features ``(items, frames, bands, channels)``, and summaries of each band over all frames."""

    def __init__(self, n_maps: int, n_bands: int, channels: int, n_summaries: int) -> None:
        super().__init__()
        self.conv = _Conv(n_maps, channels)
        self.place = nn.Parameter(torch.zeros(n_bands, channels))
        self.summary = nn.Sequential(
            nn.Linear(channels + 2 * n_maps, 4 * channels),
            nn.ReLU(),
            nn.Linear(4 * channels, n_summaries * channels),
        )

    def forward(self, maps: Tensor, valid: Tensor | None) -> tuple[Tensor, tuple[Tensor, ...]]:
        maps = maps.to(self.place.dtype)
        hidden = self.conv(maps, valid).add_(self.place).relu_()
        # How each map goes with the talker's level shows what leaks where.
        level = _centred(maps[..., :1], valid).mean(2, keepdim=True)
        means = [_mean(values, valid) for values in (hidden, maps, maps * level)]
        return hidden, self.summary(torch.cat(means, -1)).split(hidden.shape[-1], -1)


class _Head(nn.Module):
    """``(items, frames, bands, channels)`` to logits ``(outputs, items, frames, bands)``."""

    def __init__(self, channels: int, start: tuple[float, ...]) -> None:
        super().__init__()
        # Arithmetic on the meta device, where files are loaded, would import torch's compiler.
        self.weight = nn.Parameter(torch.empty(len(start), channels).uniform_(-0.17, 0.17))
        self.bias = nn.Parameter(torch.tensor(start))

    def forward(self, hidden: Tensor) -> Tensor:
        logits = self.weight @ hidden.flatten(0, 2).mT + self.bias.unsqueeze(-1)
        return logits.view(-1, *hidden.shape[:3])


class _Conv(nn.Linear):
    """A 3 by 3 convolution of ``(items, frames, bands, channels)``. Muon trains only matrices."""

    def __init__(self, n_in: int, n_out: int, dilation: int = 1) -> None:
        super().__init__(9 * n_in, n_out)
        self.dilation = dilation, 1

    def forward(self, values: Tensor, valid: Tensor | None = None) -> Tensor:
        kernel = self.weight.view(self.out_features, 3, 3, -1).permute(0, 3, 1, 2)
        image = _masked(values, valid).permute(0, 3, 1, 2)
        return conv2d(image, kernel, self.bias, 1, self.dilation, self.dilation).permute(0, 2, 3, 1)


class _Context(nn.Module):
    """Residual dilated convolutions over the frames of ``(items, frames, width)``."""

    def __init__(self, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.dilations = dilations
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in dilations)
        self.overall = nn.Linear(width, width)

    def forward(self, hidden: Tensor, valid: Tensor | None) -> Tensor:
        for k, (layer, step) in enumerate(zip(self.layers, self.dilations, strict=True)):
            now = _masked(relu(_normalised(hidden)), valid)
            if k == len(self.layers) // 2:
                hidden = hidden + self.overall(_mean(now, valid))
            padded = pad(now, (0, 0, step, step))
            before, after = padded[:, : -2 * step], padded[:, 2 * step :]
            hidden = hidden + layer(torch.cat([before, now, after], -1))
        return _normalised(hidden)


def _maps(gram: Tensor, valid: Tensor | None) -> Tensor:
    """``(items, frames, bands, maps)``: levels, shares and coherences, which no gain changes."""
    heard = (gram[:3].sum(0) + 2 * gram[3:].sum(0)).clamp_min(0)
    total = gram[:3].sum(0)
    floor = _floor(total, valid)
    powers = torch.stack([*gram[:3], heard]) + floor
    yy, oo, rr, _ = powers.rsqrt()
    coherences = gram[3] * yy * oo, gram[4] * yy * rr, gram[5] * oo * rr
    levels = (powers / _mean(total + floor, valid).mean(-1, True)).log() / 4
    shares = 2 * (levels[:3] - levels[3]) + 1
    changes = [_centred(level, valid) for level in levels]
    maps = [levels[0] + 1, levels[3] + 1, *changes, *shares, *coherences]
    return torch.stack(maps).permute(1, 2, 3, 0).contiguous()


def _floor(power: Tensor, valid: Tensor | None) -> Tensor:
    return _BIN_FLOOR * power + _FLOOR * _mean(power, valid).mean(-1, True) + 1e-12


def _joined(values: Tensor) -> Tensor:
    return values.reshape(*values.shape[:2], -1, _STRIDE * values.shape[-1])


def _normalised(hidden: Tensor) -> Tensor:
    return rms_norm(hidden, hidden.shape[-1:], eps=1e-5)


def _masked(values: Tensor, valid: Tensor | None) -> Tensor:
    if valid is None or valid.is_floating_point():
        return values
    return torch.where(valid.view(*valid.shape, *[1] * (values.ndim - 2)), values, 0)


def _mean(values: Tensor, valid: Tensor | None) -> Tensor:
    """Over the valid frames."""
    if valid is not None and valid.is_floating_point():
        shares = (valid / valid.sum(1, keepdim=True)).to(values.dtype).unsqueeze(1)
        return (shares @ values.flatten(2)).unflatten(2, values.shape[2:])
    mean = _masked(values, valid).mean(1, keepdim=True)
    return (
        mean
        if valid is None
        else mean / valid.to(mean.dtype).mean(1).view(-1, *[1] * (mean.ndim - 1))
    )


def _centred(values: Tensor, valid: Tensor | None) -> Tensor:
    return values - _mean(values, valid)
