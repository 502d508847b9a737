"""How much memory separating a recording takes, and so how many go in a batch."""

from functools import cache

import torch

from ..base.checks import MAX_MICS
from ..frontend.framing import WHOLE_SECONDS
from ..frontend.stft import default_n_fft
from ..io.reading import AudioLayout
from ..iva.backends import choose_backend
from ..recording.segments import Segmenter, samples_held
from ..recording.threads import BYTES_PER_SAMPLE, bytes_in_turns
from .request import Options, Settings

# Peak bytes for a sample on the tensor backend, whose outer products grow with the microphones.
_TENSOR_BYTES, _TENSOR_BYTES_PER_MIC = 104, 12
_TENSOR_REVERB_BYTES = 16
_DEFAULT_OVERLAP = 4
_PRIOR_FRAME_SECONDS = 0.512
# On the CPU a batch is fastest while its spectra stay in the cache.
_CPU_BATCH_SAMPLES = 2**19
# One batch is read, one separated and one written at a time.
_IN_FLIGHT = 3
# Of a sample that a GPU separates, the host holds a few copies: read, padded, separated and so on.
_HOST_BYTES = 24
# Only one batch is on a GPU at a time. The rest is for the allocator's gaps and for cuFFT.
_DEVICE_SHARE = 0.5
_MOST_OPEN_FILES = 128  # In a batch, of which several are in flight. A process may have 1024.


def item_bytes(layout: AudioLayout, settings: Settings, options: Options) -> int:
    """The peak for one clip, or for one chunk of a long recording."""
    n_mics, n_samples = min(len(layout.channels), MAX_MICS), _samples_held(layout, settings)
    n_fft = settings.n_fft or (
        default_n_fft(layout.sample_rate, _PRIOR_FRAME_SECONDS)
        if settings.prior
        else default_n_fft(layout.sample_rate)
    )
    if settings.hop_length:
        n_samples = n_samples * n_fft // (_DEFAULT_OVERLAP * settings.hop_length)
    if on_cpu(options) and options.backend in ("auto", "native") and _kernel_serves(n_mics):
        if settings.blind:
            return n_mics * n_samples * BYTES_PER_SAMPLE
        return bytes_in_turns(n_mics, n_samples, layout.sample_rate)
    n_samples += n_mics * n_fft // 2  # Each bin's small matrices, which matter in a short clip.
    for_reverb = _TENSOR_REVERB_BYTES * (settings.reverb_in_effect != "ignore")
    return n_mics * n_samples * (_TENSOR_BYTES + _TENSOR_BYTES_PER_MIC * n_mics + for_reverb)


def host_bytes(layout: AudioLayout, settings: Settings, options: Options, free: int | None) -> int:
    """What of that counts against ``memory``: all, unless a GPU has ``free`` bytes of its own."""
    if free is None:
        return item_bytes(layout, settings, options)
    is_diarized_whole = not settings.blind and layout.seconds <= WHOLE_SECONDS
    each = BYTES_PER_SAMPLE if is_diarized_whole else _HOST_BYTES
    return len(layout.channels) * _samples_held(layout, settings) * each


def free_bytes(device: torch.device) -> int | None:
    """None for a device that has no memory of its own, or does not tell."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None


def batch_size(
    layout: AudioLayout, settings: Settings, options: Options, free: int | None = None
) -> int:
    """How many such clips or chunks to separate at once."""
    on_host = host_bytes(layout, settings, options, free)
    size = options.memory * 2**20 // (_IN_FLIGHT * max(on_host, 1))
    if free is not None:
        fitting = int(_DEVICE_SHARE * free) // max(item_bytes(layout, settings, options), 1)
        size = min(size, fitting, _MOST_OPEN_FILES // max(layout.n_files, 1))
    if on_cpu(options):
        if layout.seconds > WHOLE_SECONDS or not settings.blind:
            return 1  # Batching gains nothing here.
        size = min(size, _CPU_BATCH_SAMPLES // max(len(layout.channels) * layout.n_samples, 1))
    return max(size, 1)


def _samples_held(layout: AudioLayout, settings: Settings) -> int:
    if settings.blind and layout.seconds <= WHOLE_SECONDS:
        return layout.n_samples
    held = samples_held(Segmenter(), len(layout.channels), layout.sample_rate, settings.blind)
    return min(held, layout.n_samples)


def on_cpu(options: Options) -> bool:
    return options.device.startswith("cpu")


@cache
def _kernel_serves(n_mics: int) -> bool:
    spectra = torch.empty(1, n_mics, 1, n_mics, dtype=torch.complex64, device="cpu")
    return choose_backend("auto", spectra) == "native"
