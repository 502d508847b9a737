"""The most that the package takes on. Past these, a slip or a damaged header would run for hours.

The command's ``--help`` loads this, so it imports no torch.
"""

from .errors import InputError

RATES = 1000, 768_000
MOST_CHANNELS = 128
MOST_MICS = 16  # Of those, the kernel takes so many.
MOST_SPEAKERS = 64  # In the turns of one recording. Each gets a track of its full length.
MOST_FRAME = 2**19
MOST_OVERLAP = 32  # Frames that hold the same sample. Memory grows in proportion.
MOST_LAYER_OVERLAP = 256  # A layer's caller decides on the memory, by the length of the clips.
MOST_ITERATIONS = 10_000
MOST_TAPS = 256  # Frames that a regression reaches back.
MOST_UNITS = 4096  # Along any one dimension of a prior.
MOST_STREAM_SAMPLES = 768_000  # A second, in all channels. A fit on 20 s of them takes 2 GB.
MEMORY_MIB = 1024  # For what is separated at once, unless the user allows more.


def check_audio(sample_rate: float, n_channels: int) -> None:
    if not RATES[0] <= sample_rate <= RATES[1]:
        raise InputError(
            f"its rate of {sample_rate:.10g} Hz is outside the limits of {RATES[0]} to {RATES[1]} "
            "Hz; if that is its true rate in hertz, resample it"
        )
    if n_channels > MOST_CHANNELS:
        raise InputError(
            f"it has {n_channels} channels, and the limit is {MOST_CHANNELS}; export only the "
            "microphones"
        )


def check_frame(n_fft: int | None, hop_length: int | None, overlap: int = MOST_OVERLAP) -> None:
    """None is a size that has not been chosen yet."""
    for name, size in (("n_fft", n_fft), ("hop_length", hop_length)):
        if (size or 0) > MOST_FRAME:
            raise ValueError(f"`{name}={size}` is over the limit of {MOST_FRAME} samples")
    if n_fft and hop_length and n_fft > overlap * hop_length:
        raise ValueError(
            f"`hop_length={hop_length}` is too short for a frame of {n_fft} samples; the least is "
            f"{-(-n_fft // overlap)}, and a quarter of the frame separates as well"
        )
