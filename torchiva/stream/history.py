"""The audio that filters are learnt from, and which of it to forget."""

from typing import NamedTuple

import numpy as np

from ..base.runs import bridged

# Shares of a block's power from which a talker is present in it, leads it, and is alone in it.
_PRESENT, _LEADS, _ALONE = 0.2, 0.35, 0.85
_FAINT = 0.03  # Of the mean block's power. Fainter sound may be only reverberation and crosstalk.
_SHORTEST_RUN = 3  # In blocks. Briefer gaps are bridged, and briefer solos dropped.
_LOUDEST = 3.0  # Times the loud blocks' amplitude. Beyond it, a block counts ever less.
_FADE = 0.15  # Of a block.


class Block(NamedTuple):
    """``audio`` is ``(channels, samples)``, and ``powers`` are the outputs' in it."""

    number: int
    audio: np.ndarray
    powers: np.ndarray


class AudioHistory:
    """Blocks that hold sound, oldest first."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks

    def __len__(self) -> int:
        return len(self.blocks)

    def audio(self) -> np.ndarray:
        """The blocks end to end, centred and in float64, with a fade wherever some are missing."""
        audio = np.stack([block.audio for block in self.blocks], 1, dtype=float)
        n_blocks, size = audio.shape[1:]
        audio -= np.median(audio.mean(2, keepdims=True), 1, keepdims=True)
        levels = np.sqrt(np.einsum("cbn,cbn->b", audio, audio))
        most = _LOUDEST * np.percentile(levels, 80, method="lower")
        for k in np.flatnonzero(levels > most):
            audio[:, k] *= (most / levels[k]) ** 2
        ramp = np.sin(np.linspace(0, np.pi / 2, round(_FADE * size))) ** 2
        joints = np.flatnonzero(np.diff([block.number for block in self.blocks]) != 1)
        audio[:, [0, *joints + 1], : len(ramp)] *= ramp
        audio[:, [*joints, n_blocks - 1], -len(ramp) :] *= ramp[::-1]
        return audio.reshape(len(audio), -1)

    def after(self, excerpts: list[list[Block]]) -> "AudioHistory":
        """These blocks, after the older ``excerpts``."""
        older = {block.number: block for excerpt in excerpts for block in excerpt}
        return AudioHistory([older[number] for number in sorted(older)] + self.blocks)

    def relabel(self, powers: np.ndarray) -> None:
        """Take the outputs' ``powers`` ``(outputs, blocks)`` from a new fit."""
        self.blocks = [b._replace(powers=p) for b, p in zip(self.blocks, powers.T, strict=True)]

    def trim(self, capacity: int) -> None:
        """Keep each talker's latest blocks, so that one who falls silent is not forgotten."""
        if len(self) <= capacity:
            return
        present = [bridged(row, _SHORTEST_RUN) for row in self._shares() > _PRESENT]
        rows = np.array([*present, np.ones(len(self), bool)])
        ages = np.where(rows, _from_the_end(rows), len(self)).min(0)
        self.blocks = [self.blocks[k] for k in sorted(np.argsort(ages, kind="stable")[:capacity])]

    def excerpts(self, most: int) -> list[list[Block]]:
        """For each output, up to ``most`` of the latest blocks that hold its talker alone."""
        found = []
        for row in self._shares() > _ALONE:
            alone = bridged(~bridged(~row, _SHORTEST_RUN), _SHORTEST_RUN)
            found.append([self.blocks[k] for k in np.flatnonzero(alone)[-most:]])
        return found

    def _shares(self) -> np.ndarray:
        return shares(np.stack([block.powers for block in self.blocks], 1))


def shares(powers: np.ndarray) -> np.ndarray:
    """Each output's share of each block, ``(outputs, blocks)``. Faint blocks are nobody's."""
    total = powers.sum(0)
    return powers / (total + _FAINT * np.percentile(total, 70) + np.finfo(float).tiny)


def heard(powers: np.ndarray) -> np.ndarray:
    """Whether each output holds a talker of its own."""
    return (shares(powers) > _LEADS).sum(1) >= 2


def _from_the_end(mask: np.ndarray) -> np.ndarray:
    """How many values are true from each place on."""
    return mask[..., ::-1].cumsum(-1)[..., ::-1]
