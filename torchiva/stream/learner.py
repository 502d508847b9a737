"""Decides what to remember, when to fit, and which filter to use."""

from collections import deque
from collections.abc import Iterable

import numpy as np
import torch

from ..frontend.activity import speech_bands
from ..frontend.channels import least_level
from ..iva.core.pauses import detect_activity
from .convolution import Convolver
from .far_end import EchoPath
from .history import Block
from .layout import Layout
from .model import Model
from .offline import OfflineSteps
from .path import FilterSet

# Sound is what rises so far over the floor of the last blocks. Short gaps in it are kept.
_OVER_FLOOR, _FLOOR_BLOCKS, _HANGOVER = 2.5, 32, 2
# Fits come after so many seconds of sound, and then whenever this share of the memory is new.
_EARLY_SECONDS, _NEW_SHARE = (0.5, 1.0, 1.5, 2.2, 3.2, 4.3, 5.4, 8.0, 12.0, 18.0), 0.65
# From this age, a filter in little doubt lasts so many times its age, or for a whole new memory.
_SETTLED_SECONDS, _LITTLE_DOUBT, _LASTS = 8.0, 0.25, 1.25
_FEWEST_SECONDS, _SECONDS_PER_TALKER = 1.0, 0.4  # A fit needs the longer of these.
# Page's cumulative sum of the decibels by which crosstalk exceeds this percentile of its past.
_USUAL, _DRIFT, _ALARM = 70, 1.2, 2.5
_MOST = 5.0  # No single block counts for more decibels.
_FEWEST_SCORES = 8  # A model is judged once it has so many.
# A rival's lead is a leaky sum of the decibels by which it has less crosstalk. Its first fits are
# poor, so it cannot fall far behind.
_LEAK, _MOST_BEHIND, _AHEAD, _CERTAIN = 0.93, -2.0, 1.0, 15.0
_HEAD_START = 4.0  # If an output is free: the rival then starts from excerpts of everyone.
_TRIAL_SECONDS = (6.5, 13.0)  # The longer one is for as long as the alarm holds.


class Learner:
    """Learns from consecutive blocks of the microphones and then the far end.

    Crosstalk rises when someone moves or joins in. A rival model then learns from the audio since,
    and from excerpts of the talkers before. Both are scored on each new block, the better one is
    used, and after a few seconds the other is dropped. So a false alarm costs only computing time.
    """

    def __init__(self, layout: Layout, steps: OfflineSteps, memory_seconds: float) -> None:
        self._layout, self._capacity = layout, layout.blocks(memory_seconds)
        seconds = max(_FEWEST_SECONDS, _SECONDS_PER_TALKER * steps.counts[0])
        self._fewest = min(layout.blocks(seconds), self._capacity)
        self._echo = EchoPath(layout, self._capacity) if layout.far_end else None
        mics = range(layout.n_outputs) if steps.own else [0] * steps.counts[0]
        self.model = Model(layout, steps, self._echo, layout.passing(mics))
        self._rival: Model | None = None
        self._convolver = Convolver(len(layout.mics), layout.block, layout.n_taps)
        self._microphone = np.zeros(layout.lead + layout.block, np.float32)
        self._bands: deque[np.ndarray] = deque(maxlen=_FLOOR_BLOCKS)
        self._levels: deque[float] = deque(maxlen=2 * _FLOOR_BLOCKS)
        self._n_quiet = self._n_deaf = self._rising_since = 0
        self._excess = self._lead = 0.0

    def filters(self) -> FilterSet:
        model = self._rival if self._rival and self._lead > _AHEAD else self.model
        echo = None if self._echo is None else self._echo.by_hop
        return FilterSet(
            model.by_hop, echo, model.keeps_rest, model.n_talkers, model.doubt, model.has_own
        )

    @property
    def has_dead_reference(self) -> bool:
        """Whether the last second of sound has reached only the other microphones."""
        return self._n_deaf >= self._layout.blocks(1) and not self.model.has_own

    def __call__(self, blocks: Iterable[tuple[int, np.ndarray]]) -> None:
        """Take numbered blocks, and then make the fits that are due."""
        for number, audio in blocks:
            self._hear(number, audio)
        if self._echo is not None:
            self._echo.fit_if_due()
        model = self._rival or self.model
        is_false_alarm = self._rival is not None and self._lead < 0 and not self._excess
        if model.age >= model.due and not is_false_alarm:
            self._fit(model)

    def _hear(self, number: int, audio: np.ndarray) -> None:
        mics = audio if self._echo is None else self._echo.hear(number, audio)
        self._convolver.push(mics)
        self._microphone = np.concatenate([self._microphone[mics.shape[1] :], mics[0]])
        if len(mics) == 1 or not self._holds_sound(mics):
            return
        peaks = np.abs(mics).max(1)
        self._n_deaf = (self._n_deaf + 1) * bool(peaks[0] < least_level(peaks))
        scores, microphone = [], self._microphone[: mics.shape[1]]
        for model in filter(None, (self.model, self._rival)):
            outputs = self._convolver.output(model.by_block).astype(float)
            model.add(Block(number, audio, np.square(outputs).sum(1)))
            if model.is_fitted and not self._n_quiet:
                is_calm = self._is_settled(model) and not self._excess and self._rival is None
                scores.append(model.score(outputs, microphone, mics, is_calm))
        if scores:
            self._watch(number, scores, float(np.linalg.norm(microphone.astype(float))))
        if self._rival is not None:
            self._judge(self._rival)
        elif self._excess > _ALARM:
            self._rival = self.model.after_change(self._rising_since)
            self._lead = _HEAD_START * (self.model.n_talkers < self._layout.n_outputs)

    def _holds_sound(self, mics: np.ndarray) -> bool:
        bands = speech_bands(mics.astype(float), self._layout.sample_rate).sum(0).numpy()
        if not bands.any():
            return False
        self._bands.append(bands)
        power = torch.from_numpy(np.concatenate(self._bands, 1))
        active, _ = detect_activity(power, _OVER_FLOOR, valid=power > 0, offset=1e-9 * bands.mean())
        self._n_quiet = 0 if active[0, -bands.shape[1] :].any() else self._n_quiet + 1
        return self._n_quiet <= _HANGOVER

    def _watch(self, number: int, scores: list[float], level: float) -> None:
        """Take the model's score for a block, and the rival's if it has one."""
        self._levels.append(level)
        if len(self.model.scores) < _FEWEST_SCORES or not level:
            return
        # A faint block is mostly reverberation and noise, which no filter separates.
        weight = level / max(float(np.median(self._levels)), level)
        usual = float(np.percentile(self.model.scores, _USUAL)) + _DRIFT
        rise, gain = weight * np.clip(scores[0] - np.array([usual, scores[-1]]), -_MOST, _MOST)
        self._rising_since = self._rising_since if self._excess else number
        self._excess = min(max(self._excess + rise, 0), 2 * _ALARM)
        if len(scores) == 2:
            self._lead = max(_LEAK * self._lead + gain, _MOST_BEHIND)

    def _judge(self, rival: Model) -> None:
        is_due, is_overdue = (rival.age >= self._layout.blocks(s) for s in _TRIAL_SECONDS)
        if self._lead > (_AHEAD if is_due else _CERTAIN):
            self.model, self._rival, self._excess = rival, None, 0.0
        elif is_overdue or (is_due and not self._excess):
            self._rival, self._excess = None, 0.0

    def _is_settled(self, model: Model) -> bool:
        is_old = model.age >= self._layout.blocks(_SETTLED_SECONDS)
        is_whole = model.n_talkers == self._layout.n_outputs
        return is_old and is_whole and model.doubt.share < _LITTLE_DOUBT

    def _fit(self, model: Model) -> None:
        early = [n for n in map(self._layout.blocks, _EARLY_SECONDS) if n > model.age]
        later = model.age + max(round(_NEW_SHARE * min(model.age, self._capacity)), 2)
        if self._is_settled(model):
            early, later = [], model.age + min(round(_LASTS * model.age), self._capacity)
        model.history.trim(self._capacity)
        try:
            model.fit(self._fewest)
        finally:  # A fit that fails waits for its next turn. One that a fork cuts off stays due.
            model.due = min([*early, later])
