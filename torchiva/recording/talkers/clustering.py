"""Groups tracklets into talkers by average linkage, a section of the recording at a time."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .linker import Linker, far_apart, relations_of, seat_mates, steadiness_of
from .sharing import Remark
from .tracklets import Tracklet
from .turns import Trajectory
from .voices import cosines

_SECTION = 72  # Tracklets.
_EXAMPLES = 5  # So many of a group's longest tracklets meet later ones, and as many of its last.
_SPARE_GROUPS = 8  # Groups kept beyond the most talkers, before the smallest is dissolved.
_DOUBT = 0.35  # A probability that is so far from 0 and 1 is a close call.
_LEAST_TO_DOUBT = 3  # A join is doubtful only if both groups have so many times the least size.
_SURELY_NEW = 0.8  # Short of that probability, a talker may be one of the others.
_FAINT_BLOCKS = 24  # Of sure speech, from a talker under the noise. Noise alone reaches a quarter.
_SURE = np.array([0.78, 5.2])  # Somebody's speech must reach one of these, or nobody talks.
# The log odds for each unit of cosine over that of like voices, and when they are half as much.
_VOICE_WEIGHT, _OTHER_VOICE, _VOICE_BLOCKS = 18.0, 0.65, 24


@dataclass
class Group:
    """What one talker said, and a few of their tracklets."""

    remarks: list[Remark]
    examples: list[Tracklet]
    n_blocks: int
    certainty: np.ndarray
    """The sum over all blocks."""

    @property
    def paths(self) -> list[Trajectory]:
        return [one.path for one in self.remarks]


@dataclass
class Clustering:
    """Takes tracklets in order of time. Its memory grows only by their paths.

    There are ``fewest`` to ``most`` talkers, each of whom is heard for ``least_blocks``.
    """

    linker: Linker
    fewest: int
    most: int
    least_blocks: float
    groups: list[Group] = field(default_factory=list)
    _waiting: list[Tracklet] = field(default_factory=list)
    # Between groups: weighted sums of the linker's probabilities, of ones and of voices' cosines.
    # Then the first two again, for the pairs that are far apart.
    _sums: np.ndarray = field(default_factory=lambda: np.zeros((5, 0, 0)))

    @property
    def links(self) -> np.ndarray:
        """The probability that two groups are one talker, with zeros on the diagonal."""
        return self._sums[0] / (self._sums[1] + 1e-9) * (1 - np.eye(len(self.groups)))

    def add(self, tracklets: list[Tracklet]) -> None:
        if len(self._waiting) >= _SECTION:
            self._link()
            self._merge()
            self._join_moved()
            while len(self.groups) > self.most + _SPARE_GROUPS:
                self._dissolve(int(self._sizes.argmin()))
        self._waiting += tracklets

    def finish(self) -> tuple[bool, bool]:
        """Leave one group for each talker, most heard first.

        Returns:
            Whether their number is in doubt, and whether there seem to be more than ``most``.
        """
        self._link()
        is_doubtful, is_capped = self._merge(), False
        is_doubtful |= self._join_moved()
        while len(self.groups) > self.fewest:
            sizes, novelty = self._sizes, self._novelty
            is_minor = (novelty < 0.5) | (novelty * sizes < self.least_blocks)
            is_minor[sizes.argmax()] = False
            if is_minor.any():
                worst = int(np.where(is_minor, sizes, np.inf).argmin())
                is_doubtful |= bool(novelty[worst] * sizes[worst] > _DOUBT * self.least_blocks)
            elif len(sizes) > self.most:
                links = self.links / sizes * (sizes[:, None] >= sizes)
                worst, is_capped = int((links.max(0) + 1e-9 / sizes).argmax()), True
            else:
                is_doubtful |= bool(novelty.min() < _SURELY_NEW)
                break
            self._dissolve(worst)
        order = np.argsort(-self._sizes, kind="stable")
        if not any((group.certainty > _SURE * group.n_blocks).any() for group in self.groups):
            order = order[:0]  # A crowd can pass for one faint talker.
        self.groups, self._sums = [self.groups[k] for k in order], self._sums[:, order][..., order]
        self._note_confusions()
        return is_doubtful, is_capped

    def _note_confusions(self) -> None:
        """Links across two groups against those within them, with a sure pair added to each."""
        sums, counts = self._sums[3], self._sums[4] + _VOICE_BLOCKS**2
        own_sums, own_counts = sums.diagonal() + _VOICE_BLOCKS**2, counts.diagonal()
        within = np.add.outer(own_sums, own_sums) / np.add.outer(own_counts, own_counts)
        across = sums / counts * (1 - np.eye(len(sums)))
        shares = across / (across + within)
        for group, confusion in zip(self.groups, shares.max(1, initial=0).tolist(), strict=True):
            paths = (path._replace(confusion=confusion) for path in group.paths)
            group.remarks = [x._replace(path=y) for x, y in zip(group.remarks, paths, strict=True)]

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([group.n_blocks for group in self.groups])

    @property
    def _novelty(self) -> np.ndarray:
        """The probability that each is none of the larger groups, although it be unsure which."""
        rank = np.argsort(np.argsort(-self._sizes, kind="stable"))
        return (1 - (self.links * (rank < rank[:, None])).sum(1)).clip(0)

    def _link(self) -> None:
        """Make a group of each waiting tracklet that is a talker's."""
        new, self._waiting = self._waiting, []
        if not new:
            return
        owners = [k for k, group in enumerate(self.groups) for _ in group.examples]
        tracklets = [one for group in self.groups for one in group.examples] + new
        relations = relations_of(tracklets, voices := cosines([one.voices for one in tracklets]))
        same, talker = (logits.sigmoid() for logits in self.linker(relations))
        n_old, blocks = len(owners), relations.blocks.numpy()
        # Who mostly talks under others can pass for noise, but not from a seat that has spoken.
        is_talker = (talker > 0.5) | (torch.arange(len(talker)) < n_old)
        is_talker |= (seat_mates(relations, same) & is_talker).any(1)
        is_talker |= _faint_talkers(tracklets, same, is_talker)
        steadiness = steadiness_of(relations, same).tolist()
        for k, one in enumerate(new, n_old):
            owners.append(len(self.groups) if is_talker[k] else -1)
            if is_talker[k]:
                path, size = one.path._replace(steadiness=steadiness[k]), int(blocks[k])
                said = Remark(path, one.voices, one.is_plain)
                self.groups.append(Group([said], [one], size, size * one.certainty))
        members, weights = np.arange(len(self.groups))[:, None] == owners, np.outer(blocks, blocks)
        weights[:n_old, :n_old] = 0  # These pairs have been counted.
        more = len(self.groups) - self._sums.shape[1]
        self._sums = np.pad(self._sums, ((0, 0), (0, more), (0, more)))
        is_far = far_apart(relations)
        terms = np.stack([same, np.ones_like(same), voices, same * is_far, is_far])
        self._sums += members @ (terms * weights) @ members.T

    def _merge(self) -> bool:
        """Join the likest groups while they are likely one talker. Was any a close call?"""
        is_doubtful = False
        while len(self.groups) > self.fewest:
            links, is_large = self.links, self._sizes >= self.least_blocks
            if is_large.sum() <= self.fewest:
                links[np.outer(is_large, is_large)] = 0
            first, second = divmod(int(links.argmax()), len(links))
            if links[first, second] <= 0.5:
                break
            is_large = self._sizes[[first, second]] >= _LEAST_TO_DOUBT * self.least_blocks
            is_doubtful |= bool(is_large.all() and links[first, second] < 1 - _DOUBT)
            self._join(first, second)
        return is_doubtful

    def _join_moved(self) -> bool:
        """Join groups of which one ends before the other begins, if their voices say so.

        The linker has learnt on short scenes, and makes too little of a voice heard at length.
        """
        while len(self.groups) > self.fewest:
            starts = ([path.start for path in group.paths] for group in self.groups)
            first, last = np.array([np.quantile(own, [0.1, 0.9]) for own in starts]).T
            means = self._sums[2] / (self._sums[1] + 1e-9)
            voices = means / np.sqrt(np.outer(means.diagonal(), means.diagonal()).clip(1e-9))
            heard = np.minimum.outer(self._sizes, self._sizes)
            odds = np.log((self.links + 1e-9) / (1 - self.links + 1e-9))
            odds += (
                _VOICE_WEIGHT * (voices - _OTHER_VOICE).clip(0) * heard / (heard + _VOICE_BLOCKS)
            )
            odds[(last[:, None] >= first) | (heard < _VOICE_BLOCKS)] = -np.inf
            if odds.max() <= 0:
                return bool(odds.max() > np.log(_DOUBT / (1 - _DOUBT)))
            self._join(*divmod(int(odds.argmax()), len(odds)))
        return False

    def _dissolve(self, group: int) -> None:
        """Give it to the likest of the others, so that its speech is not lost."""
        links = self.links[group] + 1e-9 * self._sizes
        links[group] = -1
        self._join(int(links.argmax()), group)

    def _join(self, first: int, second: int) -> None:
        kept, other = self.groups[first], self.groups[second]
        kept.remarks += other.remarks
        kept.n_blocks += other.n_blocks
        kept.certainty += other.certainty
        by_length = sorted(kept.examples + other.examples, key=lambda x: -len(x.path.directions))
        latest = sorted(by_length[_EXAMPLES:], key=lambda one: -one.path.start)
        kept.examples = by_length[:_EXAMPLES] + latest[:_EXAMPLES]
        self._sums[:, first] += self._sums[:, second]
        self._sums[:, :, first] += self._sums[:, :, second]
        self._sums = np.delete(np.delete(self._sums, second, 1), second, 2)
        del self.groups[second]


def _faint_talkers(tracklets: list[Tracklet], same: Tensor, is_talker: Tensor) -> Tensor:
    """Those that pass for noise one by one, but together hold speech while nobody else talks."""
    starts, stops = torch.tensor([(one.path.start, one.path.stop) for one in tracklets]).T
    overlaps = (
        torch.minimum(stops[:, None], stops) - torch.maximum(starts[:, None], starts)
    ).relu()
    is_alone = 4 * (overlaps * is_talker).sum(1) < stops - starts
    speech = torch.tensor([one.certainty[0] for one in tracklets]).square() * (stops - starts)
    mates = ((same > 0.5) | torch.eye(len(same), dtype=torch.bool)) & ~is_talker
    return (mates * (speech * is_alone)).sum(1) > _FAINT_BLOCKS
