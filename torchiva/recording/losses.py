"""Accounts for the sound that the microphones heard and no track holds."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from ..frontend.denoise import Denoiser
from ..io.signal import Signal
from .findings import Finding
from .preparation import Prepared
from .result import Result
from .spans import Span


def lost_sound(
    recording: Prepared,
    result: Result,
    check: Callable[..., Any],
    denoiser: Denoiser | None,
    has_rest: bool,
) -> list[Finding]:
    """What the ``check`` finds. It is only a note where the denoiser hears no speech in it."""
    spoken, found = [(turn.start, turn.end) for turn in result.turns], []
    remedy = "is in the rest" if has_rest else "`rest=True` keeps it"

    @functools.cache
    def lost_speech(denoiser: Denoiser) -> list[Span]:
        return list(check(_speech_in_rest(recording, result.tracks, denoiser), result.tracks, 0))

    for span in check(recording.whole, result.tracks, recording.ref_mic):
        is_in_turn = result.blind or _meets(span, spoken)
        if denoiser is not None and is_in_turn and not _meets(span, lost_speech(denoiser)):
            found.append(
                Finding("noise", "loud noise was removed", "", None, span[0], span[1], False)
            )
            continue
        is_inside = result.blind or any(a <= span[0] and span[1] <= b for a, b in spoken)
        where = " that" if is_inside else " in nobody's turn, which"
        message = f"there is sound{where} no track holds"
        found.append(Finding("lost", message, f"it could be speech, and {remedy}", None, *span))
    return found


def _speech_in_rest(recording: Prepared, tracks: Signal, denoiser: Denoiser) -> Signal:
    device = next(denoiser.parameters()).device

    @torch.no_grad()
    def read(start: int, stop: int) -> np.ndarray:
        heard, held = recording.heard(start, stop)[0], tracks.read(start, stop).sum(0)
        parts = torch.tensor(np.stack([heard - held, held]), device=device)
        return denoiser(parts, parts.sum(0), tracks.sample_rate)[:1].cpu().numpy()

    return Signal(read, 1, tracks.n_samples, tracks.sample_rate)


def _meets(span: Span, others: Iterable[Span]) -> bool:
    return any(start < span[1] and span[0] < end for start, end in others)
