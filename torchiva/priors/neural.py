"""A small network that learns what sources look like."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base.checks import check_count, check_positive
from ..base.limits import MOST_UNITS
from ..base.names import public
from ..base.pickling import Portable
from ..migrations import former_member
from .base import Prior, State
from .grid import Grid
from .network import N_GUESSES, REACHES, Blend, Items, Peers, WholeSpectrum
from .warping import Warping

_FLOOR = 1e-3  # Powers have unit mean; the network sees nothing below this.
_LOG_RANGE = 8.0
_STEP_SECONDS = 0.1  # Frames that are closer are pooled, so short ones cost the network no more.
_N_FACTS = 6


class Rating(NamedTuple):
    """What the network makes of the estimates.

    Attributes:
        weights: ``(batch, sources, bins, frames)``.
        log_variance: Up to a constant for each band and frame, ``(batch, sources, frames, bands)``.
    """

    weights: Tensor
    log_variance: Tensor


@public("torchiva.priors")
class Neural(Portable, Prior):
    """A trainable prior: a network weighs every bin and frame of every source.

    Every bin is scaled to unit mean power and pooled into bands that are fixed in hertz, so
    neither the level, the colour, the sample rate nor the frame size changes what the network
    sees. Untrained, it acts much like ``Banded``. ``priors.speech()`` gives a trained, joint one.

    Args:
        n_bands: The number of bands from 0 to 8 kHz. Higher bins follow the last band.
        width: Features for each frame, in the layers that see the whole spectrum.
        channels: Features for each band and frame, in the layers that all bands share.
        frame_seconds: The frame that ``Separator`` takes with this prior, unless given ``n_fft``.
        joint: See all sources at once and give relative weights, which lets it separate from the
            first iteration. Otherwise it sees each source alone, and only refines a blind result.
            A state dict of the other kind changes this, and brings its sizes along.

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
        joint: bool = False,
    ) -> None:
        super().__init__()
        check_count("n_bands", n_bands, least=2, most=MOST_UNITS)
        check_count("width", width, most=MOST_UNITS)
        check_count("channels", channels, most=MOST_UNITS)
        check_positive("frame_seconds", frame_seconds)
        self.n_bands, self.width, self.channels = int(n_bands), int(width), int(channels)
        self.frame_seconds, self.joint = float(frame_seconds), bool(joint)
        self.peers = Peers(n_bands)
        self.spectrum = WholeSpectrum(n_bands, width, joint)
        n_maps = 2 + len(REACHES) + N_GUESSES
        if joint:
            self.blend = Blend(n_bands, channels, n_maps + 2 + len(REACHES), 5, _N_FACTS)
        else:
            self.blend = Blend(n_bands, channels, n_maps, 2, 0)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("n_bands", "width", "channels", "joint")}

    def weigh(self, power: Tensor, grid: Grid, state: State) -> tuple[Tensor, State]:
        if self.blend.place.device != power.device:
            raise ValueError(
                f"The prior is on {self.blend.place.device} and the input is on {power.device}. "
                "Move the layer with .to(device), or use torchiva.separate."
            )
        warping = Warping.of(grid, self.n_bands, power, state)
        return self.rate(power, grid, warping).weights, warping.matrices

    def rate(self, power: Tensor, grid: Grid, warping: Warping) -> Rating:
        """As :meth:`weigh`, for any set of bins that ``warping`` describes."""
        items = Items(grid.mask, power.shape[1])
        parts = warping.split(power.mT.flatten(0, 1))
        parts = [part * (items.mean(part) + 1e-6).reciprocal() for part in parts]
        bands = warping.pooled(parts) + _FLOOR
        if self.joint:
            log_variance, factors, weigh_bins = *self._together(bands, grid, items), _gated
        else:
            log_variance, factors, weigh_bins = *self._alone(bands, items), _stressed
        if self.joint and grid.is_draft:  # It can do without each bin's own power.
            weights = torch.cat([*warping.spread(weigh_bins(bands, factors, items))], -1)
        else:
            pieces = zip(parts, warping.spread(factors), strict=True)
            weights = torch.cat([weigh_bins(part, each, items) for part, each in pieces], -1)
        return Rating(items.by_mixture(weights).mT, items.by_mixture(log_variance))

    def _together(self, bands: Tensor, grid: Grid, items: Items) -> tuple[Tensor, Tensor]:
        """The log variance, and the four factors that :func:`_gated` takes."""
        step = max(int(_STEP_SECONDS / grid.hop_seconds), 1)
        power, steps = _pooled_frames(bands, grid, items, step)
        power = power.to(self.blend.place.dtype)
        mixture = steps.across_sources(power)
        level, lead = _compressed(power), (power / mixture - 1) * (2 / items.n_src)
        envelope = steps.standardised(lead)
        attention = self.peers(envelope, steps, joint=True)
        peers = _compressed(_averaged(power, attention))
        guesses = self.spectrum(torch.cat([level, lead], -1), steps, joint=True)
        own = torch.stack([level, lead, _compressed(mixture), power.sqrt() - 0.7], 2)
        maps = _joined([own, peers, _averaged(lead, attention), guesses])
        outputs = self.blend(maps, envelope.to(maps.dtype), steps, _facts(grid, items, bands, maps))

        change, gain, *gate = (output.to(bands.dtype) for output in outputs)
        log_variance = _bounded(2 * peers[:, :, 1] + change, _LOG_RANGE)
        weights = _relative(-log_variance, items) * _bounded(gain, _LOG_RANGE / 2).exp()
        results = torch.stack([log_variance, weights, *gate])
        if step > 1:
            results = results.repeat_interleave(step, 2)[:, :, : bands.shape[1]]
        return results[0], results[1:]

    def _alone(self, bands: Tensor, items: Items) -> tuple[Tensor, Tensor]:
        """The log variance, and the two factors that :func:`_stressed` takes."""
        power = bands.to(self.blend.place.dtype)
        level, amplitude = _compressed(power), power.sqrt() - 0.7
        envelope = items.standardised(amplitude)
        peers = _compressed(_averaged(power, self.peers(envelope, items, joint=False)))
        guesses = self.spectrum(torch.cat([level, amplitude], -1), items, joint=False)
        maps = _joined([torch.stack([level, amplitude], 2), peers, guesses])
        outputs = self.blend(maps, envelope.to(maps.dtype), items, None)

        change, stress = (output.to(bands.dtype) for output in outputs)
        log_variance = _bounded(2 * peers.mean(2) + change, _LOG_RANGE)
        weights = torch.exp(-log_variance)
        weights = weights / items.mean(weights * bands)
        slope = 2 * torch.sigmoid(stress - 1) * weights * weights.sqrt()
        return log_variance, torch.stack([weights, slope])

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        own = {k.removeprefix(prefix): x for k, x in state.items() if k.startswith(prefix)}
        if own.keys() >= self.state_dict().keys() and config_in(own)["joint"] != self.joint:
            config = config_in(own)
            with torch.device("meta"):
                other = Neural(**config)
            # The parameters stay the same objects, since an optimiser may hold them.
            for mine, theirs in zip(self.parameters(), other.parameters(), strict=True):
                mine.data, mine.grad = mine.new_zeros(theirs.shape), None
            vars(self).update(config)
        super()._load_from_state_dict(state, prefix, *rest)  # type: ignore[arg-type]


def is_joint(prior: object) -> bool:
    """Whether ``prior`` is a network that can separate from the first iteration."""
    return isinstance(prior, Neural) and prior.joint


def config_in(state: Mapping[str, Tensor]) -> dict[str, Any]:
    """The arguments of :class:`Neural` that the shapes in its state dict tell."""
    n_bands, channels = state["blend.place"].shape
    width, n_inputs = state["spectrum.context.0.weight"].shape
    return {"n_bands": n_bands, "width": width, "channels": channels, "joint": n_inputs > 3 * width}


def _relative(log_weights: Tensor, items: Items) -> Tensor:
    """Weights that add up to one over the sources. A lone source stands against a steady one."""
    if items.n_src == 1:
        return log_weights.sigmoid()
    return items.by_mixture(log_weights).softmax(1).flatten(0, 1)


def _gated(power: Tensor, factors: Tensor, items: Items) -> Tensor:
    """A band's weight, as far as each bin's own power and that of all sources bear it out."""
    weights, bias, by_own, by_all = factors.unbind()
    floored = items.by_mixture(power + 10 * _FLOOR)
    own, mixture = floored.log(), floored.mean(1, keepdim=True).log()
    gate = items.by_mixture(bias).addcmul(items.by_mixture(by_own), own)
    return weights * gate.addcmul_(items.by_mixture(by_all), mixture).sigmoid_().flatten(0, 1)


def _stressed(power: Tensor, factors: Tensor, items: Items) -> Tensor:
    """What stands above the expected variance is likely to be crosstalk, and weighs more."""
    weights, slope = factors.unbind()
    return weights.addcmul(slope, (power + 1e-6).sqrt())


def _facts(grid: Grid, items: Items, bands: Tensor, like: Tensor) -> Tensor:
    """What the best weights depend on besides the estimates, ``(items, facts)``."""
    n_spare = max(grid.n_mics - items.n_src, 0)
    known = [
        float(grid.is_unitary),
        float(n_spare > 0),
        math.log1p(min(n_spare, 6)) / 2,
        2 / min(items.n_src, 8) - 1,
        math.log(min(max(grid.hop_seconds, 0.008), 0.256) / 0.064),
    ]
    ones = bands.new_ones(bands.shape[0], 1, 1)
    scarcity = 8 * (ones * items.count(bands)).clamp(10, 400).rsqrt() - 1
    return torch.cat([*(fact * ones for fact in known), scarcity], -1)[:, 0].to(like.dtype)


def _pooled_frames(bands: Tensor, grid: Grid, items: Items, step: int) -> tuple[Tensor, Items]:
    """The means of every ``step`` valid frames."""
    if step == 1:
        return bands, items

    def sums(values: Tensor) -> Tensor:
        return pad(items.masked(values), (0, 0, 0, step - 1)).unfold(1, step, step).sum(-1)

    counts = sums(torch.ones_like(bands[..., :1])).clamp_min(1)
    mask = None if grid.mask is None else grid.mask[..., ::step]
    return (sums(bands) / counts).clamp_min(_FLOOR), Items(mask, items.n_src)


def _averaged(values: Tensor, attention: Tensor) -> Tensor:
    """Over each band's peers, ``(items, frames, reaches, bands)``."""
    return (values @ attention).unflatten(-1, (len(REACHES), -1))


def _joined(maps: list[Tensor]) -> Tensor:
    # Under autocast the last are in low precision, and the rest should follow them.
    return torch.cat([one.to(maps[-1].dtype) for one in maps], 2)


def _compressed(power: Tensor) -> Tensor:
    return 0.5 * power.log() + 0.75


def _bounded(values: Tensor, most: float) -> Tensor:
    return most * torch.tanh(values / most)


__getattr__ = former_member  # Pickles of 0.4 look for the network's layers here.
