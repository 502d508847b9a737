"""The layers of the neural prior. Tensors are ``(items, frames, ...)``; an item is one source."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu

REACHES = (2.0, 8.0, 64.0)  # How many bands each way the peers of a band lie, before training.
N_GUESSES = 3


class Items:
    """Means over an item's valid frames, and over the sources of its mixture."""

    def __init__(self, mask: Tensor | None, n_src: int) -> None:
        self.n_src = n_src
        self._valid = None if mask is None else mask.expand(-1, n_src, -1, -1)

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

    def by_mixture(self, values: Tensor) -> Tensor:
        """As ``(mixtures, sources, ...)``."""
        return values.unflatten(0, (-1, self.n_src))

    def across_sources(self, values: Tensor) -> Tensor:
        """For each item, the mean over the sources of its mixture."""
        sources = self.by_mixture(values)
        return sources.mean(1, keepdim=True).expand_as(sources).flatten(0, 1)


class Peers(nn.Module):
    """Finds the bands that rise and fall with each band, which is what mends permutations."""

    def __init__(self, n_bands: int) -> None:
        super().__init__()
        index = torch.arange(n_bands)
        distance = (index - index.unsqueeze(-1)).abs()
        self.affinity = nn.Parameter(torch.stack([-distance / reach for reach in REACHES]))
        self.sharpness = nn.Parameter(torch.full((len(REACHES), 1, 1), 0.2))

    def forward(self, envelope: Tensor, items: Items, joint: bool) -> Tensor:
        """From standardised ``(items, frames, bands)``, ``(items, bands, reaches × bands)``."""
        correlation = (envelope / items.count(envelope)).mT @ envelope
        if joint:
            correlation = items.across_sources(correlation)
        attention = (10 * self.sharpness * correlation.unsqueeze(1) + self.affinity).softmax(-1)
        return attention.flatten(1, 2).mT


class WholeSpectrum(nn.Module):
    """Guesses every band from all bands of the frames around: pitch, formants and onsets."""

    def __init__(self, n_bands: int, width: int, joint: bool) -> None:
        super().__init__()
        n_views = 4 if joint else 3
        self.read = nn.Linear(2 * n_bands, width)
        self.context = nn.ModuleList(nn.Linear(n_views * width, width) for _ in range(3))
        self.write = nn.Linear(width, n_bands * N_GUESSES)

    def forward(self, features: Tensor, items: Items, joint: bool) -> Tensor:
        """``(items, frames, 2 × bands)`` to ``(items, frames, guesses, bands)``."""
        hidden = self.read(features)
        for layer, step in zip(self.context, (1, 2, 1), strict=True):
            now = items.masked(relu(hidden))
            padded = pad(now, (0, 0, step, step))
            views = [padded[:, : -2 * step], now, padded[:, 2 * step :]]
            if joint:
                views.append(items.across_sources(now))
            hidden = hidden + layer(torch.cat(views, -1))
        return self.write(relu(hidden)).unflatten(-1, (N_GUESSES, -1))


class Blend(nn.Module):
    """Decides, band by band, how far to trust the band itself, its peers and the guesses."""

    def __init__(
        self, n_bands: int, channels: int, n_maps: int, n_outputs: int, n_facts: int
    ) -> None:
        super().__init__()
        n_summaries = channels + n_maps + (channels + n_facts if n_facts else 0)
        self.first = nn.Conv2d(n_maps, channels, 3, padding=1, bias=False)
        self.place = nn.Parameter(torch.zeros(n_bands, channels))
        self.summary = nn.Linear(n_summaries, 2 * channels)
        self.trust = nn.Conv1d(2 * channels, channels + n_maps, 5, padding=2)
        self.second = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.last = nn.Conv2d(channels, n_outputs, 1, bias=False)
        for parameter in (self.last.weight, self.trust.weight, self.trust.bias):
            nn.init.zeros_(parameter)  # type: ignore[arg-type]

    def forward(
        self, maps: Tensor, envelope: Tensor, items: Items, facts: Tensor | None
    ) -> list[Tensor]:
        """``(items, frames, maps, bands)`` to outputs that are ``(items, frames, bands)``.

        With ``facts`` ``(items, facts)`` about the problem, it also looks at the other sources.
        """
        maps = items.masked(maps)
        agreement = items.mean(maps * envelope.unsqueeze(2)).mT
        hidden = _convolve(self.first, maps.mT.contiguous())
        hidden = items.masked(hidden.add_(self.place.to(hidden.dtype)).relu_())
        summaries = [items.mean(hidden), agreement]
        if facts is not None:
            each_band = facts[:, None, None].expand(*agreement.shape[:-1], -1)
            summaries += [items.across_sources(summaries[0]), each_band]
        summary = relu(self.summary(torch.cat(summaries, -1)))
        trust = self.trust(summary.squeeze(1).mT).unsqueeze(1)
        shift, shares = trust.split([hidden.shape[-1], maps.shape[2]], 2)
        hidden = _convolve(self.second, hidden).add_(shift.mT.contiguous()).relu_()
        change, *others = _convolve(self.last, hidden).unbind(-1)
        return [change + (maps * shares).sum(2), *others]


def _convolve(layer: nn.Conv2d, values: Tensor) -> Tensor:
    """Convolve ``(items, frames, bands, channels)``."""
    return layer(values.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def _ones(like: Tensor, leading: int) -> list[int]:
    return [1] * (like.ndim - leading)
