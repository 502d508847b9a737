"""lhotse's cuts in and out of an augmentation. It goes by their methods, and imports no lhotse."""

import struct
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np


def is_cut_set(value: object) -> bool:
    return hasattr(value, "from_cuts")


def augmented_cuts(augment: Callable[..., Any], cut_set: Any, sample_rate: float) -> Any:
    """Cuts with as many channels form one batch. Those that it changes hold their audio."""
    cuts = list(cut_set)
    for n_mics in sorted({cut.num_channels for cut in cuts} - {1}):
        places = [place for place, cut in enumerate(cuts) if cut.num_channels == n_mics]
        clips = [_audio_of(cuts[place], sample_rate) for place in places]
        lengths = [clip.shape[-1] for clip in clips]
        padded = [np.pad(clip, ((0, 0), (0, max(lengths) - clip.shape[-1]))) for clip in clips]
        output, draws = augment(np.stack(padded), lengths, return_draws=True)
        for place, clip, length, applied in zip(
            places, output, lengths, draws.applied, strict=True
        ):
            if applied:
                cuts[place] = _with_audio(cuts[place], clip[:, :length])
    return cut_set.from_cuts(cuts)


def _audio_of(cut: Any, sample_rate: float) -> np.ndarray:
    if hasattr(cut, "tracks"):
        raise ValueError(f"Cut {cut.id} is padded or mixed. Put Remix before such transforms.")
    if not cut.has_recording or cut.sampling_rate != sample_rate:
        raise ValueError(f"Cut {cut.id} needs a recording at this module's {sample_rate} Hz.")
    if any(isinstance(value, type(cut.recording)) for value in (cut.custom or {}).values()):
        raise ValueError(
            f"Cut {cut.id} has a custom recording, which would not follow the remix. "
            "Load both, and call Remix with targets=."
        )
    return cut.load_audio()


def _with_audio(cut: Any, audio: np.ndarray) -> Any:
    recording = cut.recording.from_bytes(_float_wav(audio, cut.sampling_rate), cut.recording_id)
    channels = sorted(cut.channel)  # The supervisions name them, and lhotse loads them in order.
    sources = [replace(recording.sources[0], channels=channels)]
    # The features are stale. Moving the rest makes the cut and its custom arrays start at zero.
    moved = cut.drop_features().move_to_memory(load_audio=False)
    return replace(moved, recording=replace(recording, sources=sources, channel_ids=channels))


def _float_wav(audio: np.ndarray, sample_rate: int) -> bytes:
    """In floats, because a remix may exceed full scale."""
    samples, stride = audio.T.astype("<f4").tobytes(), 4 * len(audio)
    layout = struct.pack("<HHIIHH", 3, len(audio), sample_rate, sample_rate * stride, stride, 32)
    return _chunk(b"RIFF", b"WAVE" + _chunk(b"fmt ", layout) + _chunk(b"data", samples))


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content
