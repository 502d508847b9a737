"""All that touches the live audio. It fits nothing, so every hop takes the same short time."""

from typing import NamedTuple

import numpy as np

from .convolution import Convolver, FadingFilter
from .doubt import Doubt
from .far_end import ECHO_SECONDS
from .gains import Gains
from .layout import Layout

_FADE_SECONDS = 0.032  # New filters are faded in over this time.
_LEAN_RATE, _LEAST_LEAN = 0.04, 1e-3  # How far a lean goes towards a new one in a hop.


class FilterSet(NamedTuple):
    """What has been learnt, as :func:`partitions` of one hop.

    Attributes:
        separating: From the microphones to the outputs.
        echo: From the far end to the microphones, if there is one.
        keeps_rest: With ``has_own``, as for :class:`Gains`.
        n_talkers: How many outputs are known to hold a talker.
    """

    separating: np.ndarray
    echo: np.ndarray | None
    keeps_rest: bool
    n_talkers: int
    doubt: Doubt = Doubt()
    has_own: bool = False


class AudioPath:
    """Cancels the far end, separates, and applies the gains, a hop at a time."""

    _doubt, _lean, _side = Doubt(), np.zeros(3), np.zeros(0)

    def __init__(self, layout: Layout, filters: FilterSet, denoises: bool) -> None:
        self._n_mics, hop = len(layout.mics), layout.hop
        n_fade = max(round(_FADE_SECONDS * layout.sample_rate / hop), 1)
        convolver = Convolver(self._n_mics, hop, layout.n_taps)
        self._separate, self._echo = FadingFilter(convolver, filters.separating, n_fade), None
        if filters.echo is not None:
            convolver = Convolver(len(layout.far_end), hop, layout.samples(ECHO_SECONDS))
            self._echo = FadingFilter(convolver, filters.echo, n_fade)
        self._microphone = np.zeros(layout.lead + hop, np.float32)
        self._side = np.zeros(layout.lead + layout.overlap)
        self.gains = Gains(layout, denoises)
        self.use(filters)

    def use(self, filters: FilterSet) -> None:
        self._separate.wanted, self.gains.keeps_rest = filters.separating, filters.keeps_rest
        self.gains.doubt, self.gains.has_own = filters.doubt.share, filters.has_own
        self._doubt = filters.doubt
        if self._echo is not None and filters.echo is not None:
            self._echo.wanted = filters.echo

    def __call__(self, channels: np.ndarray) -> np.ndarray:
        """From a hop of the microphones and then the far end, outputs ``lead + overlap`` older."""
        mics, hop = channels[: self._n_mics], channels.shape[1]
        if self._echo is not None:
            mics = mics - self._echo(channels[self._n_mics :])
        self._microphone = np.concatenate([self._microphone[hop:], mics[0]])
        outputs = self.gains(self._separate(mics), self._microphone[:hop])
        lean = max(abs(self._doubt.share * self._doubt.lean[0]), abs(self._lean[0]))
        if lean > _LEAST_LEAN and len(self._side):  # A pickle of 0.4 has no room for one.
            outputs += self._leaning(mics)
        return outputs

    def _leaning(self, pair: np.ndarray) -> np.ndarray:
        """What the first output gains and the second loses, as late as they are."""
        self._lean = self._lean + _LEAN_RATE * (self._doubt.share * self._doubt.lean - self._lean)
        side = np.concatenate([self._side, self._lean[:2] @ pair + self._lean[2]])
        now, self._side = side[: pair.shape[1]], side[pair.shape[1] :]
        return np.array([now, -now])
