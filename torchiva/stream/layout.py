"""A stream's channels, and how its latency is spent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..frontend.framing import FRAME_SECONDS
from ..frontend.stft import default_n_fft

# In seconds: bounds on the overlap of hops, and on a filter's look-ahead.
_SHORT_OVERLAP, _LONGEST_OVERLAP, _LONGEST_LEAD = 0.001, 0.008, 0.192
_HOP_SHARE, _LONGEST_HOP = 0.63, 0.024  # Bounds on a hop: of the latency, and in seconds.
LONGEST_FILTER = 0.384  # In seconds.


@dataclass(frozen=True)
class Layout:
    """Sizes in samples. The latency pays for a frame of the gains, and for the look-ahead.

    Attributes:
        mics: The channels that are microphones, the reference first.
        far_end: The channels that feed a loudspeaker.
    """

    sample_rate: float
    latency: int
    mics: tuple[int, ...]
    far_end: tuple[int, ...]
    n_outputs: int

    @cached_property
    def overlap(self) -> int:
        """Of the frames in which the gains are applied."""
        short = max(self.latency // 16, round(_SHORT_OVERLAP * self.sample_rate))
        most = min(short, self.latency // 8, round(_LONGEST_OVERLAP * self.sample_rate))
        return max(odd << (most // odd).bit_length() - 1 for odd in (1, 3, 5) if odd <= most)

    @cached_property
    def hop(self) -> int:
        """The audio is filtered so much at a time."""
        # Short hops cost time, but arrays gain from the look-ahead that they leave.
        longest = min(_HOP_SHARE * self.latency, _LONGEST_HOP * self.sample_rate)
        longer = (4, 5, 8, 10) if len(self.mics) <= 2 else ()
        return self.overlap * max((k for k in longer if k * self.overlap <= longest), default=3)

    @cached_property
    def block(self) -> int:
        """It is remembered so much at a time: whole hops, and about a quarter of a second."""
        return self.hop * default_n_fft(self.sample_rate / self.hop, FRAME_SECONDS)

    @cached_property
    def lead(self) -> int:
        """The tap of every separating filter that has no delay."""
        spare = self.latency - (self.hop + self.overlap - 1)
        return min(spare, round(_LONGEST_LEAD * self.sample_rate))

    @cached_property
    def n_taps(self) -> int:
        """The most that a separating filter has."""
        return self.lead + self.samples(LONGEST_FILTER + _LONGEST_LEAD)

    def samples(self, seconds: float) -> int:
        """A size near ``seconds`` that is quick to transform."""
        return default_n_fft(self.sample_rate, seconds)

    def blocks(self, seconds: float) -> int:
        return round(seconds * self.sample_rate / self.block)

    def passing(self, mics: Sequence[int]) -> np.ndarray:
        """The filter ``(outputs, mics, taps)`` whose first outputs share out those ``mics``."""
        taps = np.zeros((self.n_outputs, len(self.mics), self.lead + 1), np.float32)
        taps[range(len(mics)), mics, -1] = [1 / mics.count(mic) for mic in mics]
        return taps
