"""A separating filter, with the audio that it is learnt from."""

from collections import deque
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..iva.close_mics import nearest_microphones
from ..recording.following import voices_of
from .convolution import convolved, partitions
from .crosstalk import crosstalk
from .doubt import Doubt
from .far_end import EchoPath
from .history import AudioHistory, Block, heard
from .layout import LONGEST_FILTER, Layout
from .offline import OfflineSteps
from .ordering import outputs_for
from .wiener import WienerHopf

# A path is from a microphone to an output.
_ITERATIONS_PER_PATH, _FEWEST_ITERATIONS, _MOST_ITERATIONS = 2.5, 16, 30
# Filters grow from so many seconds, by a tap per so many samples times the root of the microphones.
_SHORTEST_FILTER, _SAMPLES_PER_TAP = 0.128, 8
_ARRAY_FILTER = 0.256  # Spare microphones make up for taps.
_SMALL_REST = 0.05  # Of the microphone's power.
# The most earlier sound taken per talker, and the age at which a model has settled.
_EXCERPT_SECONDS, _SETTLED_SECONDS = 5.0, 6.0
# So many of the latest crosstalk scores are kept, from this age on.
_N_SCORES, _FIRST_SCORE_SECONDS = 80, 3.2
_DOUBT_SECONDS = 2.0  # Younger filters are poor in any room, and say nothing of the next.
# While an output is free, the others should pass as little else as they can.
_LOADING, _WAITING_LOADING = 1e-5, 1e-2


class Change(NamedTuple):
    """What a model keeps for its first seconds, from before someone moved or joined in.

    Attributes:
        taps: The filter then. It sets the order of the outputs, as early fits are too poor to.
        excerpts: Of each output's talker alone.
        voices: Their embeddings, ``(outputs, size)``, if there was more than one talker.
    """

    taps: np.ndarray
    excerpts: list[list[Block]]
    voices: Tensor | None
    n_talkers: int


class Targets(NamedTuple):
    """Remembered ``mics`` at unit power, and their ``tracks``, which go to the ``outputs``.

    Attributes:
        powers: Of every output in every block, at the audio's own level.
        own: Each track's microphone, if they have one each.
    """

    history: AudioHistory
    mics: Tensor
    tracks: Tensor
    outputs: list[int]
    powers: np.ndarray
    own: np.ndarray | None


class Model:
    """Fits a causal filter to what the offline steps make of its history.

    Attributes:
        taps: The filter ``(outputs, mics, taps)``. ``by_hop`` and ``by_block`` are its partitions.
        scores: Its crosstalk in recent blocks, each from before it had learnt from that block.
        age: The blocks that it has heard since the start, or since a change.
        due: The age at which to fit it again.
        has_own: Whether it gives each talker at a microphone of their own.
    """

    doubt, has_own = Doubt(), False

    def __init__(
        self,
        layout: Layout,
        steps: OfflineSteps,
        echo: EchoPath | None,
        taps: np.ndarray,
        change: Change | None = None,
    ) -> None:
        self._layout, self._steps, self._echo, self._change = layout, steps, echo, change
        self.history = AudioHistory([])
        self.age = self.due = self.n_talkers = 0
        self.is_fitted = self.keeps_rest = False
        self.has_own = bool(steps.own)
        self.scores: deque[float] = deque(maxlen=_N_SCORES)
        self.use(taps)

    def add(self, block: Block) -> None:
        self.history.blocks.append(block)
        self.age += 1

    def score(
        self, outputs: np.ndarray, microphone: np.ndarray, mics: np.ndarray, is_calm: bool
    ) -> float:
        """The crosstalk in its ``outputs`` for a new block, which also renew its doubt."""
        if self.has_own:
            microphone, self.doubt = outputs.sum(0), Doubt()
        elif self._steps.suits_speech_models and self.age > self._layout.blocks(_DOUBT_SECONDS):
            may_lean = self._steps.keeps_all and len(mics) == len(outputs) == 2
            signals = np.vstack([outputs, microphone, *(mics if may_lean else ())])
            self.doubt = self.doubt.after(signals, self._layout, is_calm)
        score = crosstalk(outputs, microphone, self._layout.sample_rate)
        if self.age > self._layout.blocks(_FIRST_SCORE_SECONDS):
            self.scores.append(score)
        return score

    def use(self, taps: np.ndarray) -> None:
        self.taps = taps
        self.by_hop = partitions(taps, self._layout.hop)
        self.by_block = partitions(taps, self._layout.block)

    def after_change(self, first: int) -> "Model":
        """A new model for the blocks from number ``first`` on."""
        past = AudioHistory([block for block in self.history.blocks if block.number < first])
        new, most = self.history.blocks[len(past) :], self._layout.blocks(_EXCERPT_SECONDS)
        excerpts, voices = past.excerpts(most) if past else [], None
        if past and self.n_talkers > 1 and self._steps.suits_speech_models:
            past.trim(most)
            outputs = convolved(self.taps, self._unit(past)[0], self._layout.lead)
            voices = voices_of(outputs, self._layout.sample_rate)
        change = Change(self.taps, excerpts, voices, self.n_talkers)
        rival = Model(self._layout, self._steps, self._echo, self.taps, change)
        rival.n_talkers, rival.keeps_rest = self.n_talkers, self.keeps_rest
        rival.doubt, rival.has_own = self.doubt._replace(waiting=()), self.has_own
        for block in new:
            rival.add(block)
        return rival

    def fit(self, fewest: int) -> None:
        """Fit again, unless there are under ``fewest`` blocks."""
        targets = self._choose_targets(fewest)
        if targets is None:
            return
        _, mics, tracks, outputs, powers, own = targets
        taps, has_talker = self._imitate(targets), heard(powers)
        self.has_own = own is not None
        keeps_all = self._steps.keeps_all and not self.has_own
        # What the tracks leave goes to any of them that has no talker yet, ready for one.
        takers = [k for k in outputs if not has_talker[k]] or outputs * (len(tracks) == len(mics))
        if keeps_all and takers:
            rest = -taps.sum(0)
            rest[0, self._layout.lead] += 1
            taps[takers] += rest / len(takers)
        is_small = (mics[0] - tracks.sum(0)).norm() ** 2 < _SMALL_REST * mics[0].norm() ** 2
        self.keeps_rest = keeps_all and not takers and bool(is_small)
        self.is_fitted, self.n_talkers = True, int(has_talker.sum())
        self.use(taps)
        if self._change is None or self.age > self._layout.blocks(_SETTLED_SECONDS):
            targets.history.relabel(powers)
            self.history, self._change = targets.history, None

    def _choose_targets(self, fewest: int) -> Targets | None:
        """After a change, excerpts hold the outputs of those who have not been heard since."""
        change, new = self._change, self.history
        if change is None or not any(change.excerpts):
            return self._targets(new) if len(new) >= fewest else None
        whole = new.after(change.excerpts)
        if len(whole) >= fewest and change.n_talkers < self._steps.count(self._unit(whole)[0]):
            return self._targets(whole)  # A newcomer may have the free output.
        if len(new) < fewest:
            return None
        # Someone has moved, and their excerpts would keep an output at the old place.
        targets = self._targets(new)
        absent = [*filter(None, compress(change.excerpts, ~heard(targets.powers)))]
        return self._targets(new.after(absent)) if absent else targets

    def _targets(self, history: AudioHistory) -> Targets:
        mics, level = self._unit(history)
        change = self._change
        taps, voices = (self.taps, None) if change is None else (change.taps, change.voices)
        before = convolved(taps, mics, self._layout.lead)
        is_known = change is None and self.n_talkers == len(taps)
        # The few seconds since a change may hold only one talker, who tells nothing of that.
        has_own = (self.has_own and change is not None) or self._steps.are_own(mics)
        tracks = self._steps(mics, before if is_known and not has_own else None, has_own)
        own = nearest_microphones(tracks.numpy(), mics.numpy()) if has_own else None
        if own is not None and len(taps) == len(mics) and len({*own}) == len(own):
            outputs = own.tolist()
        else:
            outputs = outputs_for(tracks, before, voices, self._layout.sample_rate)
        powers = np.zeros((len(taps), len(history)))
        powers[outputs] = tracks.square().unflatten(1, (len(history), -1)).sum(-1).numpy()
        return Targets(history, mics, tracks, outputs, powers * level**2, own)

    def _imitate(self, targets: Targets) -> np.ndarray:
        """The filter that comes nearest to the tracks. Less audio bears fewer taps."""
        layout, n_tracks = self._layout, len(targets.tracks)
        n_mics, n_samples = targets.mics.shape
        seconds = n_samples / layout.sample_rate / (_SAMPLES_PER_TAP * n_mics**0.5)
        longest = LONGEST_FILTER if n_mics < n_tracks + 2 else _ARRAY_FILTER
        seconds = min(max(seconds, _SHORTEST_FILTER), longest)
        lead = min(layout.lead, round(seconds / 2 * layout.sample_rate))
        size, first = layout.samples(seconds + lead / layout.sample_rate), layout.lead - lead

        # At a talker's own microphone, only what to take away is fitted.
        passed = np.zeros((n_tracks, n_mics), np.float32)
        if targets.own is not None:
            passed[range(n_tracks), targets.own] = 1
        wanted = targets.tracks - torch.from_numpy(passed) @ targets.mics
        start = torch.from_numpy(self.taps[targets.outputs, :, first:])
        start[..., lead] -= torch.from_numpy(passed)
        start *= self.is_fitted and self.has_own == (targets.own is not None)
        n_iter = min(round(_ITERATIONS_PER_PATH * n_mics * max(n_tracks, 2)), _MOST_ITERATIONS)
        loading = _LOADING if heard(targets.powers)[targets.outputs].all() else _WAITING_LOADING
        equations = WienerHopf(targets.mics, wanted, size, lead, loading, layout.sample_rate)
        start = pad(start, (0, size - start.shape[-1]))
        found = equations.solve(start, max(n_iter, _FEWEST_ITERATIONS))
        # The history holds no offset, so nothing else keeps the filter from passing one.
        found -= found.sum(-1, keepdim=True) * found.new_tensor(np.hanning(size) * 2 / (size - 1))
        taps = np.zeros((layout.n_outputs, n_mics, first + size), np.float32)
        taps[targets.outputs, :, first:] = found.numpy()
        taps[targets.outputs, :, layout.lead] += passed
        return taps

    def _unit(self, history: AudioHistory) -> tuple[Tensor, float]:
        """The microphones without the far end, at unit power, and their level."""
        audio = history.audio() if self._echo is None else self._echo.cancel(history.audio())
        level = float(np.linalg.norm(audio)) / audio.size**0.5 + np.finfo(float).tiny
        return torch.from_numpy((audio / level).astype(np.float32)), level
