"""The linker's examples and loss."""

import sys
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, normalize, one_hot

from ...io.signal import Signal
from ...training.simulation.awkward import KINDS, SHARED, draw_awkward
from ...training.simulation.conversations import Meeting, converse, draw_meeting
from ...training.simulation.corpus import Corpus
from ...training.simulation.rooms import log_uniform, seeded
from ...training.simulation.scenes import Conditions, Scene, choose, draw_conditions
from ...training.task import Task
from ..talkers.direct_sound import BLOCK
from ..talkers.linker import LINKER_FILE, OVERLAP, Relations, relations_of
from ..talkers.tracker import TRACKER_FILE
from ..talkers.tracklets import Tracklet, analysed_channels, channel_gains, tracklets_in, windows_of
from ..talkers.voices import RATE, VOICE_FILE, cosines
from .tracking import true_paths
from .voices import split_voices

_BLOCKS = {128: 0.12, 160: 0.18, 256: 0.2, 480: 0.3, 704: 0.2}
_RARE_BLOCKS = 480
_FEWER_TALKERS = 0.2
_RESEATED, _MOVE_BLOCKS = 0.25, 20
_ALIKE = {False: 0.15, True: 0.4}  # By whether they mostly talk at once.
_LIVELINESS = {1.0: 0.6, 3.0: 0.4}  # How much more a voice changes in lively talk.
_NEAR = 0.25  # A tracklet is a talker's where it is so near their path.


class LinkedScene(NamedTuple):
    """``shares`` of each tracklet's blocks are each talker's, ``(P, K)``."""

    relations: Relations
    shares: Tensor
    starts: Tensor


@torch.no_grad()
def labelled_tracklets(meeting: Meeting, scene: Scene) -> list[tuple[Tracklet, Tensor]]:
    """What the shipped tracker and voice model find, each with the talkers' shares in it."""
    signal, tracker, found = Signal.of(scene.mixture.numpy(), RATE), TRACKER_FILE.shared(), []
    signal = signal.channels(analysed_channels(signal.n_channels))
    for make in windows_of(signal, channel_gains(signal)):
        first, own, window = make()
        paths = true_paths(window, scene, first, meeting.n_walkers)
        for tracklet, path in tracklets_in([(first, own, window)], tracker, VOICE_FILE.shared())[0]:
            theirs = paths[:, tracklet.path.start - first : tracklet.path.stop - first]
            near = window.nearness[torch.from_numpy(path), theirs].where(theirs >= 0, -1)
            # Alone in a turn, a talker gives a tracklet its voice even if its direction is off.
            least = torch.where((theirs >= 0).sum(0) > 1, 0, _NEAR - 0.15)[None]
            shares = one_hot(torch.cat([near, least]).argmax(0), len(near) + 1).float().mean(0)
            found.append((tracklet, shares[:-1]))
    return found


def _draw_rare(corpus: Corpus, rng: np.random.Generator) -> list[LinkedScene]:
    """What that mix has too little of: a crowd alone, and a full table or a lone walker."""
    noise = choose({"babble": 0.6, "point": 0.4 * bool(corpus.noise)}, rng)
    layout = choose({"mono": 0.5, "array": 0.5}, rng)
    crowd = Meeting(Conditions(0, 2, _RARE_BLOCKS // 2 * BLOCK, 0, layout, noises=(noise,)))
    n_talkers = min(choose({1: 0.4, 4: 0.15, 5: 0.15, 6: 0.15, 8: 0.15}, rng), len(corpus.speech))
    drawn = draw_conditions(
        corpus, n_talkers, choose({2: 2, 4: 2, 8: 1}, rng), _RARE_BLOCKS * BLOCK, rng
    )
    motion, snr_db = choose({"fixed": 1, "sway": 1}, rng), rng.uniform(10, 35)
    people = replace(drawn, layout="array", motion=motion, snr_db=snr_db, takes_turns=True)
    table = Meeting(people, n_walkers=1 if n_talkers == 1 else 0)
    return _linked(crowd, corpus, rng) + _linked(table, corpus, rng)


def _draw_walkers(corpus: Corpus, rng: np.random.Generator) -> list[LinkedScene]:
    """Two who talk at once, of whom one walks or both do."""
    n_mics, size = choose({2: 3, 4: 4, 8: 1}, rng), _RARE_BLOCKS // 2 * BLOCK
    drawn = draw_conditions(corpus, 2, n_mics, size, rng)
    people = replace(drawn, layout="array", motion="sway", snr_db=rng.uniform(10, 35))
    return _linked(Meeting(people, choose({1: 1, 2: 2}, rng)), corpus, rng)


def _linked(meeting: Meeting, corpus: Corpus, rng: np.random.Generator) -> list[LinkedScene]:
    """None if the tracker hears nobody."""
    if not (found := labelled_tracklets(meeting, converse(meeting, corpus, rng))):
        return []
    tracklets, shares = zip(*found, strict=True)
    voices = cosines([tracklet.voices for tracklet in tracklets])
    starts = torch.tensor([float(tracklet.path.start) for tracklet in tracklets])
    return [LinkedScene(relations_of(tracklets, voices), torch.stack(shares), starts)]


def _varied(scene: LinkedScene, rng: np.random.Generator) -> LinkedScene:
    """Some of its tracklets or talkers, with other seating, and voices that differ more or less."""
    (traits, pairs, blocks), shares, starts = scene
    generator, people = seeded(rng), shares
    is_kept = rng.random(len(traits)) < rng.uniform(0.6, 1.2)
    is_together = pairs[..., OVERLAP].count_nonzero() > 2 * len(traits)
    if shares.shape[1] > 1 and rng.random() < _FEWER_TALKERS:
        is_kept &= shares.numpy()[:, rng.random(shares.shape[1]) < 0.5].sum(1) < 0.3
    elif shares.shape[1] > 1 and not is_together and rng.random() < _RESEATED:
        people, is_left = _reseated(shares, starts + blocks / 2, rng)
        is_kept &= is_left

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator)

    # Each embedding is its seat's mean and a remainder, so that people can be moved and mixed.
    values, vectors = torch.linalg.eigh(pairs[..., 0])
    vectors, sizes = vectors * values.relu().sqrt(), (shares.T * blocks)
    means = sizes @ vectors / (sizes.sum(1, keepdim=True) + 1)
    alike = min(rng.uniform(0.2, 1.3), 1) * (rng.random() < _ALIKE[bool(is_together)])
    vectors += people @ means.lerp(means[:1], alike) - shares @ means
    # A live voice changes more than a read one: from word to word, and with mood and posture.
    nearby = (-(starts - starts.unsqueeze(1)).abs() / log_uniform(rng, 20, 150)).exp()
    slow = nearby @ noise(len(starts), 16) / nearby.norm(dim=1, keepdim=True)
    drift = rng.uniform(0, 0.08) * noise(*slow.shape) + max(rng.uniform(-0.15, 0.15), 0) * slow
    drift *= choose(_LIVELINESS, rng)
    common = torch.full((len(starts), 1), rng.uniform(0, 0.8) ** 2)
    vectors = normalize(torch.cat([vectors, drift, common], 1))

    kept = np.flatnonzero(is_kept) if is_kept.any() else np.arange(1)
    pairs = torch.cat([(vectors @ vectors.T).unsqueeze(-1), pairs[..., 1:]], -1)[kept][:, kept]
    jitter = noise(*pairs.shape) * rng.uniform(0, 0.03)
    traits = traits + 0.1 * noise(*traits.shape) + 0.15 * noise(traits.shape[1])
    relations = Relations(traits[kept], pairs + jitter + jitter.transpose(0, 1), blocks[kept])
    return LinkedScene(relations, people[kept], starts[kept])


def _reseated(shares: Tensor, times: Tensor, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
    """The shares if two trade seats or one takes another's, and which tracklets are left."""
    first, second = rng.choice(shares.shape[1], 2, replace=False).tolist()
    since = times - times.max() * rng.uniform(0.25, 0.75)
    people, is_left = shares.clone(), since.abs() > _MOVE_BLOCKS
    people[:, [first, second]] = shares[:, [second, first]]
    people = people.where(since.unsqueeze(1) > 0, shares)
    if rng.random() < 0.5:
        is_left &= people[:, second] < 0.3
    return people, is_left.numpy()


class LinkerTask(Task):
    file = LINKER_FILE
    steps_per_round = 30
    rounds_behind = sys.maxsize  # Its examples are so small that all are kept.

    def draw(self, corpus: Corpus, n_scenes: int, rng: np.random.Generator) -> list[LinkedScene]:
        """Of the everyday mix."""
        scenes: list[LinkedScene] = []
        while len(scenes) < n_scenes:
            scenes += _linked(draw_meeting(corpus, choose(_BLOCKS, rng) * BLOCK, rng), corpus, rng)
        return scenes

    def draw_round(self, rng: np.random.Generator) -> list[LinkedScene]:
        _, strangers = split_voices(self.corpus)
        for_rare, *for_walkers, for_awkward = rng.spawn(4)
        scenes = _draw_rare(strangers, for_rare) + self.draw(strangers, self.scenes_per_round, rng)
        for stream in for_walkers:
            scenes += _draw_walkers(strangers, stream)
        for kind in [*SHARED, *for_awkward.choice(KINDS, self.scenes_per_round).tolist()]:
            meeting = draw_awkward(kind, strangers, _RARE_BLOCKS * BLOCK, for_awkward)
            scenes += _linked(meeting, strangers, for_awkward)
        return scenes

    def batch(self, pool: list[LinkedScene], rng: np.random.Generator) -> list[LinkedScene]:
        chosen = rng.integers(len(pool), size=self.settings.talkers_per_step)
        return [_varied(pool[index], rng) for index in chosen]

    def loss(self, batch: list[LinkedScene]) -> Tensor:
        """The cross-entropy of each member's two answers. Long tracklets count for more."""
        losses = []
        for (relations, shares, _), member in product(batch, self.model.members):
            same, talker = member(relations)
            sizes, spoken = relations.blocks.sqrt(), shares.sum(1)
            owners = shares.square() / shares.square().sum(1, keepdim=True).clamp_min(1e-6)
            weights = (sizes * spoken).outer(sizes * spoken).fill_diagonal_(0)
            wanted = (owners.unsqueeze(1) * owners).sum(-1)
            links = binary_cross_entropy_with_logits(same, wanted, weights, reduction="sum")
            is_talker = (2 * spoken - 0.4).clamp(0, 1)
            talkers = binary_cross_entropy_with_logits(talker, is_talker, sizes / sizes.mean())
            losses.append(links / (weights.sum() + 30) + 0.5 * talkers)
        return 10 * torch.stack(losses).mean()
