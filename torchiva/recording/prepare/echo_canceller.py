"""Takes a line's echo out of a call, where each talker has a channel."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...base.checks import NonNegativeFields
from ...base.names import public
from ...frontend.framing import block_samples
from ...frontend.reverb.regression import Regression
from ...frontend.stft import STFT
from ...io.signal import Signal
from ..findings import Finding
from .echoes import LineEcho, find_echoes

# The weights pass over the frames in which the channel's own talker speaks.
_ECHO_PATH = Regression(most_taps=8, delay=-1, n_iter=4, loading=1e-6, floor=1e-3, one_target=True)
_MARGIN_SECONDS = 4  # Context round the span that is cleaned.


@public("torchiva.steps")
@dataclass(frozen=True)
class EchoCanceller(NonNegativeFields):
    """Finds one channel's talker late and faint in another, and subtracts that echo.

    Args:
        chunk_seconds: For how long one filter serves.
    """

    chunk_seconds: float = 24.0

    def __call__(
        self, signal: Signal, rows: list[int], names: Sequence[int]
    ) -> tuple[Signal, list[Finding]]:
        """``signal`` without the echoes among its ``rows``. ``names`` number the channels."""
        found = []
        for source, target, delay in [*find_echoes(signal.channels(rows))]:
            signal = self._without(signal, LineEcho(rows[source], rows[target], delay))
            message = (
                f"removed the echo of channel {names[rows[source]]} that came "
                f"{delay:.3f} s later in channel {names[rows[target]]}"
            )
            found.append(Finding("echo", message, channel=names[rows[target]], is_warning=False))
        return signal, found

    def _without(self, signal: Signal, echo: LineEcho) -> Signal:
        rate, channels = signal.sample_rate, signal.split()
        source, target = channels[echo.source], channels[echo.target]
        stft = STFT(rate, 2 * block_samples(rate), block_samples(rate) // 2)
        delay, margin = round(echo.delay * rate), round(_MARGIN_SECONDS * rate)

        @functools.lru_cache(maxsize=4)
        def cleaned(start: int, stop: int) -> np.ndarray:
            first, last = max(start - margin, 0), min(stop + margin, signal.n_samples)
            pair = np.vstack([source.read(first - delay, last - delay), target.read(first, last)])
            rest = _ECHO_PATH(stft(torch.from_numpy(pair)), None, None, "auto")
            return stft.inverse(rest, last - first)[:, start - first : stop - first].numpy()

        def chunk(start: int, stop: int) -> Signal:
            return replace(
                target, source=lambda a, b: cleaned(start, stop)[:, a:b], n_samples=stop - start
            )

        spans = signal.spans(max(self.chunk_seconds, 1))
        channels[echo.target] = Signal.chained([chunk(*span) for span in spans])
        return Signal.stacked(channels)
