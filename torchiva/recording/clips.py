"""Separates a batch of short recordings whole, and keeps their steady tones out of the filters."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..base.choices import OWN, talker_range
from ..base.runs import runs
from ..frontend.framing import block_samples, in_blocks
from ..frontend.separator import Separator, _gives_own
from ..frontend.treble import Treble
from ..iva.close_mics import nearest_microphones
from .liveness import all_alive
from .preparation import Prepared
from .prepare.tones import ToneFinder
from .segments import UNCUT

if TYPE_CHECKING:
    from .pipeline import Pipeline

SECONDS_TO_MENTION = 0.5


def is_clip(pipeline: "Pipeline", recording: Prepared) -> bool:
    """Whether it is separated whole and blindly, and so can share a batch with others."""
    signal, counts = recording.signal, recording.alive.sum(0)
    if signal.seconds > (pipeline.segmenter or UNCUT).whole_seconds:
        return False
    # Where several channels are alive but not all, it takes segments to separate them.
    partly = ((counts > 1) & (counts < signal.n_channels)).sum()
    is_even = partly <= in_blocks(SECONDS_TO_MENTION, signal.sample_rate) < (counts > 1).sum()
    is_even |= bool(recording.alive.all())
    return is_even and not recording.follows_turns and recording.turns is None


def _whole_spans(clip: Prepared) -> list[list[int]]:
    """The samples in which all channels are alive. Where a recorder starts or stops is exact."""
    block = block_samples(clip.whole.sample_rate)
    edges = (runs(all_alive(clip.alive)) * block).clip(max=clip.whole.n_samples)
    for exact in () if clip.alive.all() else clip.together:
        edges[np.abs(edges - exact) < block] = exact
    return edges.tolist()


@torch.no_grad()
def separate_clips(pipeline: "Pipeline", clips: Sequence[Prepared]) -> list[np.ndarray]:
    """The sources of recordings that share a rate, a number of channels and a reference."""
    first, count = clips[0].signal, talker_range(pipeline.n_src)
    iva = pipeline._layer(count[0] if count else None, clips[0].reference)
    parts = [np.hstack([clip.signal.read(*span) for span in _whole_spans(clip)]) for clip in clips]
    sizes, rate = [part.shape[1] for part in parts], first.sample_rate
    denoiser = pipeline._denoiser(False)
    treble = pipeline._treble(rate, min(sizes) / rate, clips[0].reference, denoiser)
    low_rate = treble._rate_below(rate) if treble else rate
    separator = pipeline._separator(low_rate, first.n_channels, iva, pipeline._reverb, denoiser)
    if min(sizes) < (fewest := separator.stft.fewest_samples(first.n_channels)):
        raise ValueError(
            f"too short: {min(sizes)} samples, and {first.n_channels} channels need {fewest}; "
            "separation works well from a few seconds on"
        )
    batch, lengths = padded(parts, pipeline.device)
    found = separate_around_tones(separator, batch, lengths, rate, pipeline.tone_finder, treble)
    sources = found.cpu().numpy()
    return [_in_place(x[:, :n], clip) for x, n, clip in zip(sources, sizes, clips, strict=True)]


def _in_place(sources: np.ndarray, clip: Prepared) -> np.ndarray:
    """With the sound of the blocks that were not separated shared out between them."""
    if sources.shape[1] == clip.whole.n_samples:
        return sources
    audio, block = clip.signal.read(), block_samples(clip.whole.sample_rate)
    separated = np.concatenate([np.arange(*span) for span in _whole_spans(clip)])
    if clip.ref_mic == OWN:
        tracks = audio[nearest_microphones(sources, audio[:, separated])]
    else:
        rows = np.where(clip.alive[int(clip.reference)], clip.reference, clip.alive.argmax(0))
        heard = np.take_along_axis(audio, rows.repeat(block)[None, : audio.shape[1]], 0)
        tracks = heard.repeat(len(sources), 0) / len(sources)
    tracks[:, separated] = sources
    return tracks


def padded(
    arrays: Sequence[np.ndarray], device: torch.device | str | None
) -> tuple[Tensor, Tensor | None]:
    """A float32 batch of ``(rows, length)`` arrays, and their lengths if those differ."""
    sizes, device = [array.shape[1] for array in arrays], device or "cpu"
    batch = np.zeros((len(arrays), len(arrays[0]), max(sizes)), np.float32)
    for row, array in zip(batch, arrays, strict=True):
        row[:, : array.shape[1]] = array
    lengths = torch.tensor(sizes, device=device) if len(set(sizes)) > 1 else None
    return torch.from_numpy(batch).to(device), lengths


def items_of(
    waveform: Tensor, samples: Tensor | None, screen: Callable[[Tensor, Tensor], Tensor] | None
) -> dict[int, Tensor]:
    """Those items of a batch, without their padding, that one ``screen`` of them all picks."""
    items = waveform.detach().reshape(-1, *waveform.shape[-2:])
    if samples is None:
        samples = torch.full(items.shape[:1], items.shape[-1], device=items.device)
    picked = samples.flatten()
    if screen is not None and len(items) > 1:
        picked = picked * screen(items, picked).to(picked)
    return {k: items[k, :, :size] for k, size in enumerate(picked.tolist()) if size}


def separate_around_tones(
    separator: Separator,
    waveform: Tensor,
    samples: Tensor | None,
    sample_rate: float,
    find: Callable[..., Tensor | None] | None,
    treble: Treble | None,
) -> Tensor:
    """``separator`` on all but the steady part of ``(..., mics, samples)``. It reads values.

    With ``treble``, the separator is for the band below.
    """

    def separate(x: Tensor) -> Tensor:
        if treble is None:
            return separator(x, samples)
        return treble(separator, x, samples, sample_rate, separator.iva)

    screen = partial(find._suspects, sample_rate=sample_rate) if type(find) is ToneFinder else None
    found = (
        {k: find(x, sample_rate) for k, x in items_of(waveform, samples, screen).items()}
        if find
        else {}
    )
    if not (parts := {k: part for k, part in found.items() if part is not None}):
        return separate(waveform)
    steady = waveform.new_zeros(waveform.shape[:-2].numel(), *waveform.shape[-2:])
    for k, part in parts.items():
        steady[k, :, : part.shape[-1]] = part
    steady = steady.view(waveform.shape)
    return with_tones(separator, separate(waveform - steady), steady)


def with_tones(separator: Separator, sources: Tensor, steady: Tensor) -> Tensor:
    """Give the steady part back where the sources must hold all of their microphones' sound."""
    n_src = sources.shape[-2]
    if n_src < steady.shape[-2] or "remove" in (separator.reverb, separator.noise):
        return sources
    if _gives_own(separator):
        return sources + steady
    return sources + steady.narrow(-2, getattr(separator.iva, "ref_mic", 0), 1) / n_src
