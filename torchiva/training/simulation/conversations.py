"""Conversations of people who lean, walk and change seats, through equipment that is disturbed."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.runs import widened
from .corpus import SPEEDS, Corpus, draw_excerpts
from .faults import with_fault
from .motion import KNOT_SAMPLES, heard_moving, sway, walk
from .noises import noise_mix, self_noise
from .rooms import SAMPLE_RATE, Room, colour, draw_room, log_uniform
from .scenes import Conditions, Scene, Script, acoustics, choose, draw_conditions
from .vocal import vocalised

_TALKERS = {0: 0.07, 1: 0.15, 2: 0.38, 3: 0.22, 4: 0.12, 5: 0.04, 8: 0.02}
_MICS = {2: 0.48, 3: 0.08, 4: 0.26, 6: 0.04, 8: 0.14}
_SNR_DB = {(0, 8): 0.28, (8, 20): 0.37, (20, 45): 0.35}
_LEANS = {0.0: 0.45, 0.05: 0.2, 0.15: 0.2, 0.45: 0.15}
_TAPS, _LEAD, _NOISE_SAMPLES = 12288, 512, 98304
_FADE, _PAUSE_FRAME, _LONGEST_PAUSE = 320, 320, 14
_LONG_SECONDS = 20  # In a longer scene, there is time for more to happen.
_LIKE_VOICES = 24  # Neighbouring files, which tend to share a corpus.


@dataclass(frozen=True)
class Meeting:
    """What a conversation is like, besides its ``conditions``. All else is drawn at random.

    Attributes:
        conditions: Their layout may also be ``"bleed"``, a mix without delay or room,
            ``"call"``, which has no bleed, or ``"mono"``. The first ``n_walkers`` walk.
        lean: How many metres from their seat a talker begins each turn, in each direction.
        change: What happens once: ``"moved"`` to a free seat, ``"traded"`` seats, a ``"bump"`` of
            the array, a step in a channel's ``"gain"``, or a jump in its ``"delay"``.
        guests: The close microphones or channels of the last talkers, who have none of their own.
        intrusion: A loud kind of noise. Music and applause also hold up the talk for a while.
        manner: In which the first talker takes some turns, as in ``"song"``.
    """

    conditions: Conditions
    n_walkers: int = 0
    lean: float = 0.0
    change: str | None = None
    guests: tuple[int, ...] = ()
    intrusion: str | None = None
    manner: str | None = None

    @property
    def mics(self) -> list[int]:
        """Each talker's reference."""
        if self.guests or self.conditions.layout == "call":
            return [*range(self.conditions.n_mics), *self.guests]
        return self.conditions.reference_mics


def draw_meeting(corpus: Corpus, n_samples: int, rng: np.random.Generator) -> Meeting:
    """The everyday mix of arrays, clip-on microphones, people and mishaps."""
    n_talkers = min(choose(_TALKERS, rng), 1 + n_samples // (2 * SAMPLE_RATE))
    n_talkers, n_mics = min(n_talkers, len(corpus.speech) // 2), choose(_MICS, rng)
    drawn = draw_conditions(corpus, n_talkers, n_mics, n_samples, rng)
    layout = choose({drawn.layout: 0.8, "close": 0.14, "bleed": 0.03, "mono": 0.03}, rng)
    if layout == "measured" and n_talkers >= min(7, len(corpus.responses) - 1):
        layout = "array"
    if layout in ("close", "bleed", "mono"):
        n_mics = 2 if layout == "mono" else max(n_talkers - (rng.random() < 0.1), 2)
    is_long = n_samples > _LONG_SECONDS * SAMPLE_RATE
    is_together = 0 < n_talkers <= min(n_mics, 4) and layout != "mono"
    is_together = is_together and rng.random() < (0.06 if is_long else 0.3)
    conditions = replace(
        drawn,
        n_mics=n_mics,
        layout=layout,
        snr_db=rng.uniform(*choose(_SNR_DB, rng)),
        motion="fixed" if layout in ("bleed", "mono") else choose({"fixed": 2, "sway": 3}, rng),
        takes_turns=not is_together,
    )
    if layout in ("bleed", "mono"):
        return Meeting(conditions)
    n_walkers = choose({0: 0.72, 1: 0.19, 2: 0.09}, rng) * (layout in ("array", "dry"))
    changes = {None: 0.68, "gain": 0.05, "delay": 0.05, "bump": 0.05, "moved": 0.08, "traded": 0.09}
    change = choose(changes | ({None: 0.3, "traded": 0.2} if is_long else {}), rng)
    if change in ("moved", "traded", "bump") and (layout == "close" or is_together):
        change = None
    return Meeting(conditions, n_walkers, choose(_LEANS, rng) * (not is_together), change)


def converse(meeting: Meeting, corpus: Corpus, rng: np.random.Generator) -> Scene:
    """A scene at 16 kHz. Its images leave out the changes of a channel's gain and delay."""
    conditions = meeting.conditions
    n_talkers, n_mics, size = conditions.n_talkers, conditions.n_mics, conditions.n_samples
    room, responses = _seats(meeting, corpus, rng)
    script, changed_at = _turns(conditions, rng), rng.uniform(0.3, 0.7) * size
    later = _reseated(meeting.change, n_talkers)
    mics, interlude = meeting.mics, (0.0, 0.0)
    if meeting.intrusion in ("music", "applause"):
        script, interlude = _with_interlude(script, size / SAMPLE_RATE, rng)

    mixture, images = torch.zeros(n_mics, size), torch.zeros(n_talkers, size)
    for talker, voice in enumerate(_voices(corpus, script, conditions, rng)):
        stroll = _stroll(room, talker, size, rng) if talker < meeting.n_walkers else None
        heard, said = torch.zeros(n_mics, size), 0
        for start, stop in _samples_of(talker, script):
            seat = later[talker] if start > changed_at and stroll is None else talker
            dry = voice[said : said + stop - start]
            if meeting.manner and talker == 0 and said and rng.random() < 0.7:
                dry = vocalised(meeting.manner, dry, rng)
            said += stop - start
            place = None if stroll is None else stroll[start // KNOT_SAMPLES :]
            turn = _heard(_faded(dry), meeting, room, seat, responses[seat], place, rng)
            turn = turn[:, _LEAD : _LEAD + size - start]
            heard[:, start : start + turn.shape[1]] += turn
        level = 10 ** (rng.uniform(-1, 1) * conditions.spread_db / 20) * said**0.5
        heard *= level / heard[mics[talker]].norm().clamp_min(1e-9)
        mixture += heard
        images[talker] = heard[mics[talker]]

    level = float(mixture[0].std()) or 1.0
    noise = _noise(conditions, corpus, room, responses[-1], rng)
    mixture += noise * (level * 10 ** (-conditions.snr_db / 20))
    if meeting.intrusion:
        sound = noise_mix([meeting.intrusion], corpus, room, responses[-2], size, rng)
        mixture += sound * (level / sound.std(1).max()) * _swell(interlude, size, rng)
    scale = 0.05 / mixture[0].std()
    mixture, images = _disturbed(mixture * scale, meeting, int(changed_at), rng), images * scale
    if conditions.fault is not None and n_talkers:
        mixture, images = with_fault(conditions.fault, mixture, images, mics, rng)
    return Scene(mixture, images, script)


def _seats(meeting: Meeting, corpus: Corpus, rng: np.random.Generator) -> tuple[Room, Tensor]:
    """The room, and the responses from the talkers' seats, from those after a change, and noise."""
    conditions = meeting.conditions
    count = max(conditions.n_talkers, 1) + 1
    room = draw_room(count + 1, rng, conditions.n_mics, nearest=0.45)
    for guest, host in enumerate(meeting.guests, conditions.n_mics):
        beside = room.talkers[host] + rng.normal(0, log_uniform(rng, 0.03, 0.3), 3) * (1, 1, 0.3)
        room.talkers[guest] = beside.clip(0.05, room.size - 0.05)
    room, responses = acoustics(replace(conditions, n_talkers=count), corpus, room, rng)
    responses = responses[..., :_TAPS]
    if conditions.layout in ("bleed", "call", "mono"):
        places = torch.arange(count + 1)
        places[conditions.n_mics :][: len(meeting.guests)] = torch.tensor(meeting.guests)
        own = places.unsqueeze(1) == torch.arange(conditions.n_mics)
        bleed = 10 ** (torch.tensor(rng.uniform(-3, 3, own.shape) - rng.uniform(6, 28)) / 20)
        if conditions.layout == "call":  # What is nobody's voice comes down the first line.
            own[conditions.n_talkers :, 0], bleed = True, 0 * bleed
        gains = torch.where(own | (conditions.layout == "mono"), 1, bleed.float())
        return room, pad(gains.unsqueeze(-1), (0, _TAPS - 1))
    if meeting.change == "bump":  # The array is pushed and turned, so each seat is heard anew.
        centre, angle = room.mics.mean(0), rng.uniform(-0.5, 0.5)
        turning = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0]])
        mics = np.column_stack([(room.mics - centre) @ turning.T + centre[:2], room.mics[:, 2]])
        bumped = replace(room, mics=(mics + rng.normal(0, 0.03, 3)).clip(0.05, room.size - 0.05))
        after = acoustics(replace(conditions, n_talkers=count), corpus, bumped, rng)[1]
        room = replace(room, talkers=np.tile(room.talkers, (2, 1)))
        responses = torch.cat([responses, after[..., :_TAPS]])
    # No two microphones are quite alike.
    spread = rng.uniform(0, 1.2)
    gains, phases = (
        torch.stack([colour(_TAPS // 2 + 1, spread, rng) for _ in room.mics]) for _ in range(2)
    )
    return room, torch.fft.irfft(torch.fft.rfft(responses) * torch.polar(gains, phases.log()))


def _reseated(change: str | None, n_talkers: int) -> list[int]:
    seats = list(range(n_talkers))
    if change == "bump":
        return [seat + max(n_talkers, 1) + 2 for seat in seats]
    if change == "traded" and n_talkers > 1:
        return [*seats[:-2], seats[-1], seats[-2]]
    return [*seats[:-1], n_talkers] if change == "moved" else seats


def _turns(conditions: Conditions, rng: np.random.Generator) -> Script:
    """All at once with some pauses, or turns with overlaps, silences and short replies."""
    seconds, talkers = conditions.n_samples / SAMPLE_RATE, range(conditions.n_talkers)
    script: Script = []
    if not conditions.takes_turns:
        longest = rng.choice([5, 100])
        for talker in talkers:
            start = max(rng.uniform(-1, 1), 0)
            while start < seconds - 0.5:
                script.append((talker, start, min(start + rng.uniform(1, longest), seconds)))
                start = script[-1][2] + rng.uniform(0.6, 2)
        return script
    free, waiting = [-1.0 for _ in talkers], list(rng.permutation(len(talkers)))
    longest = min(rng.uniform(3, 9), 2.2 * seconds / (len(talkers) + 1))
    overlap, pause, replies = rng.uniform(0, 2.2), log_uniform(rng, 0.3, 3), rng.uniform(-0.3, 0.7)
    start, odds = rng.uniform(0, 1.5), rng.dirichlet(np.full(len(talkers), 3.0))

    def speaks(talker: int, start: float, length: float) -> float:
        start = max(start, free[talker] + 0.6)
        if start < seconds - 0.4:
            script.append((talker, start, min(start + length, seconds)))
        free[talker] = start + length
        return start

    while talkers and start < seconds - 0.5:
        talker = int(waiting.pop() if waiting else rng.choice(len(talkers), p=odds))
        length = rng.uniform(0.2, 1) * longest
        start = speaks(talker, start, length)
        if rng.random() < replies and (other := int(rng.integers(len(talkers)))) != talker:
            speaks(other, start + rng.random() * length, rng.uniform(0.3, 1.0))
        start += length + max(rng.uniform(-overlap, pause), -0.6 * length)
    return script


def _with_interlude(
    script: Script, seconds: float, rng: np.random.Generator
) -> tuple[Script, tuple[float, float]]:
    """The turns from some turn on are put off, and the span that this frees."""
    at = rng.choice([0, rng.choice([start for _, start, _ in script])])
    length = rng.uniform(0.1, 0.3) * seconds
    moved = [(k, a + length * (a >= at), b + length * (a >= at)) for k, a, b in script]
    return [(k, a, min(b, seconds)) for k, a, b in moved if a < seconds - 0.5], (at, at + length)


def _swell(interlude: tuple[float, float], n_samples: int, rng: np.random.Generator) -> Tensor:
    """An intrusion's gain. After its interlude, it stops or goes on under the talk."""
    time, (start, end) = torch.arange(n_samples) / SAMPLE_RATE, interlude
    if not end:  # Most of a rumble lies under the band of speech.
        return torch.full_like(time, 10 ** (rng.uniform(0, 20) / 20))
    bed = 10 ** (rng.uniform(-20, -5) / 20) * (rng.random() < 0.6)
    swell = (3 * torch.minimum(time - start, end - time)).clamp(0, 1)
    return 10 ** (rng.uniform(-5, 8) / 20) * swell.clamp_min(bed)


def _samples_of(talker: int, script: Script) -> list[tuple[int, int]]:
    return [(int(a * SAMPLE_RATE), int(b * SAMPLE_RATE)) for k, a, b in script if k == talker]


def _voices(
    corpus: Corpus, script: Script, conditions: Conditions, rng: np.random.Generator
) -> list[Tensor]:
    """Enough speech for each talker's turns, with its long pauses shortened."""
    first = int(rng.integers(max(len(corpus.speech) - _LIKE_VOICES, 0) + 1))
    clips = corpus.speech[first : first + _LIKE_VOICES]
    speeds, voices = [rng.choice(SPEEDS)], []
    chosen = rng.permutation(len(clips))[: conditions.n_talkers]
    if not conditions.takes_turns and rng.random() < 0.15:
        chosen[1:2] = chosen[:1]  # Who talks over another is somebody else, however alike.
    for talker, index in enumerate(chosen):
        wanted = sum(stop - start for start, stop in _samples_of(talker, script))
        size = (int(1.4 * wanted) // _PAUSE_FRAME + 50) * _PAUSE_FRAME
        frames = draw_excerpts([clips[index]], 1, size, rng, speeds).view(-1, _PAUSE_FRAME)
        power = frames.square().mean(1)
        is_loud = (power >= 4e-3 * power.quantile(0.9)).numpy()
        voice = frames[widened(is_loud, _LONGEST_PAUSE // 2, _LONGEST_PAUSE // 2)].flatten()
        voice = voice.roll(int(rng.integers(len(voice)))).tile(wanted // len(voice) + 1)
        voice = pad(voice[:wanted], (0, 8192 - wanted % 8192))
        spectrum = torch.fft.rfft(voice)
        voices.append(torch.fft.irfft(spectrum * colour(len(spectrum), 2.0, rng)))
    return voices


def _faded(dry: Tensor) -> Tensor:
    steps = torch.arange(len(dry))
    return dry * (steps.minimum(len(dry) - steps) / _FADE).clamp_max(1)


def _stroll(room: Room, talker: int, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """A walk that may stop for seconds at a time."""
    path = walk(room, talker, n_samples + 3 * _TAPS, rng)
    goes = rng.random(len(path) // 128 + 1).repeat(128)[: len(path)] < rng.choice([0.5, 0.8, 1])
    progress = np.convolve(goes, np.full(32, 1 / 32), "same").cumsum()
    path = np.stack([np.interp(progress, np.arange(len(path)), axis) for axis in path.T], 1)
    return path + sway(n_samples + 3 * _TAPS, rng)


def _heard(
    dry: Tensor,
    meeting: Meeting,
    room: Room,
    seat: int,
    responses: Tensor,
    stroll: np.ndarray | None,
    rng: np.random.Generator,
) -> Tensor:
    """One turn at the microphones, with its reverberation, after ``_LEAD`` samples."""
    size = math.ceil((len(dry) + _TAPS + _LEAD) / 8192) * 8192
    speech = torch.fft.rfft(pad(dry, (_LEAD, 0)), size)
    if stroll is None and not meeting.lean and meeting.conditions.motion == "fixed":
        return torch.fft.irfft(speech * torch.fft.rfft(responses, size))
    offsets = room.talkers[seat] - room.mics
    if meeting.conditions.layout == "close" and seat < len(offsets):
        offsets[seat] = 0, 0, 1e3  # A clip-on microphone moves with its talker.
    path = sway(size, rng)
    if stroll is not None:
        path = stroll[: len(path)]
    else:  # They drift from one posture towards another, and stay clear of the microphones.
        lean = min(meeting.lean, np.linalg.norm(offsets, axis=1).min() / 3)
        first, shift = rng.normal(0, (lean, min(lean, 0.08)), (3, 2)).T * (1, 1, 0.3)
        path = path + first + shift * np.linspace(0, 1, len(path))[:, None]
    return torch.fft.irfft(heard_moving(speech, responses, offsets, path, rng))


def _noise(
    conditions: Conditions, corpus: Corpus, room: Room, response: Tensor, rng: np.random.Generator
) -> Tensor:
    """At about unit power. Its sources repeat every six seconds, which saves most of the time."""
    noise = noise_mix(conditions.noises, corpus, room, response, _NOISE_SAMPLES, rng)
    noise = noise.tile(conditions.n_samples // _NOISE_SAMPLES + 1)[:, : conditions.n_samples]
    return noise + self_noise(conditions.n_mics, conditions.n_samples, rng)


def _disturbed(mixture: Tensor, meeting: Meeting, at: int, rng: np.random.Generator) -> Tensor:
    channel = mixture[int(rng.integers(1, len(mixture)))]
    if meeting.change == "gain":
        channel[at:] *= 10 ** (rng.choice([-1, 1]) * rng.uniform(3, 14) / 20)
    elif meeting.change == "delay":
        channel[at:] = channel.roll(int(rng.choice([-1, 1]) * rng.integers(2, 90)))[at:]
    return mixture[:1].expand_as(mixture) if meeting.conditions.layout == "mono" else mixture
