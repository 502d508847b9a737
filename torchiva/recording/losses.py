"""Accounts for the sound that the microphones heard and no track holds.

Only levels decide: a model that has taken a sound for noise would do so again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.choices import OWN
from ..frontend.activity import decayed, least_speech, speech_bands
from ..frontend.framing import in_blocks
from ..io.signal import Signal
from .findings import Finding
from .preparation import Prepared
from .result import Result

KEPT = "the rest has it"
_NOISE = Finding("noise", "more than steady noise was removed", KEPT, is_warning=False)
_WINDOW_SECONDS = 15  # Each has a noise floor of its own.
# Steady noise hardly ever rises so far over its floor in so many bands, or for so long in all.
_OVER_FLOOR_DB, _LEAST_BANDS, _LEAST_SECONDS = 6.0, 2, 0.4
_OWN_ERROR = 0.1  # Up to this share of the tracks' power, the rest may be only their error.
_INAUDIBLE = 1e-4  # Of the mean band's power.


def with_rest(result: Result, recording: Prepared, is_wanted: bool, has_lost: bool) -> Result:
    """With the rest, if that ``is_wanted`` or holds more than steady noise, and word of it."""
    rest = recording.without(result.tracks)
    # At close microphones the rest is mostly bleed, whose talkers the tracks do hold.
    if not has_lost and recording.ref_mic != OWN and _is_unsteady(rest, recording.microphone):
        result = replace(result, rest=rest, findings=[*result.findings, _NOISE])
    elif is_wanted or has_lost:
        result = replace(result, rest=rest)
    if recording.earlier is not None:
        before = replace(recording, whole=recording.earlier).microphone
        if is_wanted or _is_unsteady(before, before):
            message = f"the {before.seconds:.1f} s before the tracks are kept as rest_before"
            note = Finding("outside", message, end=0.0, is_warning=False)
            result = replace(result, rest_before=before, findings=[*result.findings, note])
    return result


def lost_sound(result: Result, recording: Prepared, check: Callable[..., Any]) -> list[Finding]:
    found = []
    for start, end in check(recording.whole, result.tracks, recording.ref_mic):
        is_inside = result.blind or any(x.start <= start and end <= x.end for x in result.turns)
        where = " that" if is_inside else " in nobody's turn, which"
        message = f"there is sound{where} no track holds"
        found.append(Finding("lost", message, KEPT, None, start, end))
    return found


def _is_unsteady(rest: Signal, microphone: Signal) -> bool:
    """Whether the ``rest`` of a ``microphone`` stands out from its noise, even under the talk."""
    n_blocks, rate = 0, rest.sample_rate
    for span in rest.spans(_WINDOW_SECONDS):
        whole, part = microphone.read(*span), rest.read(*span)
        heard, left, held = speech_bands(np.vstack([whole, part, whole - part]), rate)
        least = least_speech(heard, _OVER_FLOOR_DB) + _INAUDIBLE * heard.mean()
        stands_out = left > least + _OWN_ERROR * decayed(held)
        n_blocks += int((stands_out.sum(0) >= _LEAST_BANDS).sum())
        if n_blocks >= in_blocks(_LEAST_SECONDS, rate):
            return True
    return False
