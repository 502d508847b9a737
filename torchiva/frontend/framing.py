"""The frame policy: how long a frame is, for every entry point."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from .stft import default_n_fft

WHOLE_SECONDS = 30.0  # A clip of up to this length fits the memory in one piece.
FRAME_SECONDS = 0.256  # The default length of an STFT frame.
SHORT_FRAME_SECONDS = 0.064  # For WPE, and for finding things out.
# The longest frame from so many microphones on, once WPE has shortened the reverberation. Larger
# arrays need more frames to learn from.
ARRAY_FRAME_SECONDS = {3: 0.384, 6: 0.256, 8: 0.192}
# The same for the run with a spare output. Shorter frames suit people who sway, and where they do
# not, the other run is there.
_SPARE_FRAME_SECONDS = {3: 0.192, 6: 0.128}


def frame_length(
    sample_rate: float,
    iva: nn.Module | None = None,
    *,
    seconds: float = FRAME_SECONDS,
    n_dry_mics: int = 0,
) -> int:
    """The samples in a frame for separation.

    Args:
        iva: The ``frame_seconds`` of any prior in it come before ``seconds``.
        n_dry_mics: The number of microphones, if they have been through WPE.
    """
    limits = [most for least, most in ARRAY_FRAME_SECONDS.items() if n_dry_mics >= least]
    return default_n_fft(sample_rate, min([prior_seconds(iva) or seconds, *limits]))


def spare_frame_length(sample_rate: float, n_dry_mics: int) -> int | None:
    """The frame of the run with a spare output, or None if it is that of the run without."""
    limits = [most for least, most in _SPARE_FRAME_SECONDS.items() if n_dry_mics >= least]
    return default_n_fft(sample_rate, min(limits)) if limits else None


def prior_seconds(iva: nn.Module | None) -> float | None:
    """The frame that a trained prior in ``iva`` has learnt on."""
    wishes = (getattr(module, "frame_seconds", None) for module in iva.modules()) if iva else ()
    return next(filter(None, wishes), None)


def block_samples(sample_rate: float) -> int:
    """The unit of time of turns, segments and gates."""
    return default_n_fft(sample_rate, SHORT_FRAME_SECONDS)


def in_blocks(seconds: float, sample_rate: float) -> int:
    """Infinity is longer than any recording."""
    return round(min(seconds * sample_rate / block_samples(sample_rate), 2**31))


def per_sample(values: Tensor, n_samples: int) -> Tensor:
    """``(rows, blocks)`` as ``(rows, n_samples)``, linear between the blocks' centres."""
    size, left = divmod(n_samples, values.shape[-1])
    if left or size % 2:
        return interpolate(values[None], n_samples, mode="linear")[0]
    # The same in a fifth of the time.
    padded = torch.cat([values[:, :1], values, values[:, -1:]], 1).unsqueeze(-1)
    rise = (torch.arange(size, device=values.device).to(values) + 0.5) / size
    lines = torch.addcmul(padded[:, :-1], padded.diff(dim=1), rise).flatten(1)
    return lines[:, size // 2 : size // 2 + n_samples]


def segment_frame_seconds(n_mics: int, seconds: float) -> float:
    """For a segment of a conversation. More sound, and fewer microphones, allow a longer frame."""
    return (0.384 if n_mics < 6 else 0.288) * min(max(seconds / 25, 0.4), 1) ** 0.5


def treble_hop_blocks(n_mics: int) -> int:
    """Half the frame for the band above 8 kHz. No WPE runs there, so that frame is long."""
    return 4 if n_mics == 2 else 3 if n_mics < 6 else 2
