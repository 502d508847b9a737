"""Who speaks when and at which microphone, by the diariser or by the user's turns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..base.choices import OWN
from ..base.runs import bridged
from ..frontend.activity import speech_bands
from ..frontend.framing import block_samples, in_blocks
from ..io.signal import Signal
from ..iva.close_mics import own_microphones
from .diarizing import channel_sets, completed, only_in
from .findings import Finding
from .preparation import Prepared
from .segments import Excerpts
from .spans import spans_in_seconds
from .stillness import sit_still
from .talkers.diarization import GIVE_COUNT, Diarizer
from .talkers.turns import Diarization, Turn, checked_turn, from_turns, turns_in, with_paths

_CROWDED_SECONDS = 0.5  # Less is a turn's soft edge, and not worth a warning.
_AUDIBLE = 1e-3  # Of a talker's mean power in their turns.
# So much silence in a track ends a turn: at a close microphone, and in a room's reverberation.
_CLOSE_PAUSE_SECONDS, _PAUSE_SECONDS = 0.3, 1.0
_READ_BLOCKS = 256


@dataclass(frozen=True)
class Speakers:
    """Whom the tracks hold.

    Attributes:
        found: Their presence and their paths, as the channels ``diarized`` heard them.
        given: Their turns, if the user or the user's diariser has found them.
        mics: Each one's own microphone, if they have one each.
        shares: Then, each one's share of each microphone's energy.
    """

    names: list[str]
    found: Diarization
    diarized: list[int]
    given: list[Turn] | None
    mics: np.ndarray | None = None
    shares: np.ndarray | None = None

    @property
    def active(self) -> np.ndarray:
        """``(talkers, blocks)``."""
        return self.found.presence > 0


def find_speakers(
    recording: Prepared,
    diarizer: Callable[..., Any] | None,
    count: tuple[int, int] | None,
    follower: object,
) -> Speakers:
    """``count`` has the fewest and the most talkers. A ``follower`` needs their paths."""
    clean, is_own = recording.clean, recording.ref_mic == OWN
    sets = [*channel_sets(recording.alive, clean.sample_rate, is_own)]
    if not isinstance(diarizer, Diarizer) and len(sets) > 1:
        sets = [([*range(clean.n_channels)], np.ones_like(sets[0][1]))]
    diarized, usable = sets[0]
    signal, found = only_in(clean, diarized, usable), recording.turns
    if found is None and diarizer is not None:
        found = diarizer(signal, count[0] if count and count[0] == count[1] else count)

    if isinstance(found, Diarization):
        if isinstance(diarizer, Diarizer):
            found = completed(found, diarizer, clean, sets, count)
        names = [f"source_{k + 1}" for k in range(len(found.presence))]
        speakers = Speakers(names, found, diarized, None)
    elif isinstance(found, Iterable):
        turns = [*map(checked_turn, found)]
        names = sorted({turn.speaker for turn in turns})
        given = from_turns(turns, names, clean)
        may_move = follower is not None and not is_own and len(names) > 1
        if may_move and not sit_still(
            given.presence > 0, signal, getattr(follower, "steadiness", 2)
        ):
            device = diarizer.device if isinstance(diarizer, Diarizer) else None
            given = with_paths(given, Diarizer(len(names), device=device)(signal))
        speakers = Speakers(names, given, diarized, turns)
    else:
        raise TypeError(f"diarizer must give a list of (speaker, start, end), not {found!r}.")
    return _at_own_microphones(speakers, recording) if is_own and names else speakers


def _at_own_microphones(speakers: Speakers, recording: Prepared) -> Speakers:
    """Unless turns name the tracks, their order is that of the microphones."""
    shares = Excerpts(speakers.active).energy_shares(recording.clean)
    mics = own_microphones(torch.from_numpy(shares)).numpy()
    order = mics.argsort(kind="stable") if speakers.given is None else np.arange(len(mics))
    found = replace(speakers.found, presence=speakers.found.presence[order], paths=())
    return replace(speakers, found=found, mics=mics[order], shares=shares[order])


def turns_of(speakers: Speakers, tracks: Signal) -> list[Turn]:
    """The diariser's reach over pauses, which suits the filters. The tracks show those pauses."""
    if speakers.given is not None or not speakers.names:
        return speakers.given or []
    active, rate = speakers.active, tracks.sample_rate
    parts = tracks.blocks(_READ_BLOCKS * block_samples(rate))
    power = np.hstack([speech_bands(part, rate).sum(1).numpy() for part in parts])
    power = np.pad(power, ((0, 0), (0, active.shape[1] - power.shape[1])), "edge")
    usual = (power * active).sum(1, keepdims=True) / active.sum(1, keepdims=True).clip(1)
    heard = active & (power >= _AUDIBLE * usual)
    pause = _PAUSE_SECONDS if speakers.mics is None else _CLOSE_PAUSE_SECONDS
    heard = np.array([bridged(row, in_blocks(pause, rate)) for row in heard])
    return turns_in(heard & active, speakers.names, tracks)


def count_findings(
    speakers: Speakers, recording: Prepared, count: tuple[int, int] | None
) -> list[Finding]:
    """What is amiss with the number of talkers, in all or at once."""
    found, n_talkers = [*speakers.found.findings], len(speakers.names)
    if not n_talkers:
        message = "no talker was found: the recording holds silence, noise or too little speech"
        return [*found, Finding("count", message, "`blind=True` separates any sound")]
    talking, working = speakers.active.sum(0, dtype=np.uint16), recording.alive.sum(0)
    for n_mics in np.unique(working[working > 1]).tolist():
        spans = spans_in_seconds((talking > n_mics) & (working == n_mics), recording.clean)
        if sum(end - start for start, end in spans) >= _CROWDED_SECONDS:
            message = f"more than {n_mics} talk at once, and some stay mixed with others"
            found += [Finding("crowded", message, "", None, *span) for span in spans]
    is_open = not count or count[0] < count[1]
    is_shared = speakers.mics is not None and len(set(speakers.mics)) < n_talkers
    if is_shared and is_open and speakers.given is None:
        message = "some talkers share a microphone, where a count by voice is uncertain"
        found.append(Finding("count", message, GIVE_COUNT))
    if count and n_talkers < count[0]:
        message = f"only {n_talkers} of the {count[0]} talkers could be told apart"
        found.append(Finding("count", message))
    return found
