"""Separates a long recording into a fixed number of sources, keeping each talker on one of them."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch

from ..audio.signal import Signal
from ..choices import OWN
from ..layers import IVA
from ..linalg import best_match
from ..prepare.close_mics import own_microphones
from ..prepare.tones import without_steady_part
from ..talkers.diarization import Diarization, diarize
from ..waveform import Separator
from .guided import GuidedIVA
from .presets import with_tones
from .segments import LEAD_BLOCKS, Chunk, Excerpts, Segment, cross_faded, energy_shares, padded

WHOLE_SECONDS = 30
_CHUNK_SECONDS = 12  # Short enough to follow a talker who moves.
_EXCERPT_SECONDS = 2.5
_FADE_BLOCKS = 8
_SELDOM = 0.05


def is_long(n_samples: int, sample_rate: float) -> bool:
    return n_samples > WHOLE_SECONDS * sample_rate


def largest_chunk(n_samples: int, sample_rate: float, n_src: int) -> int:
    """About the most samples of a recording that are separated at once."""
    if not is_long(n_samples, sample_rate):
        return n_samples
    return round((_CHUNK_SECONDS + 2 + (n_src - 1) * _EXCERPT_SECONDS) * sample_rate)


def separate_in_chunks(
    signal: Signal,
    iva: IVA,
    separator_for: Callable[[IVA], Separator],
    device: torch.device,
    batch_size: int = 1,
) -> Iterator[Chunk]:
    """Consecutive chunks of ``iva``'s sources, ``batch_size`` of them separated at once."""
    found, n_src = diarize(signal), iva.n_src or signal.n_channels
    block, clean = found.block, without_steady_part(signal)
    starts = [start // block for start, _ in signal.spans(_CHUNK_SECONDS)]
    presence = _shared_out(found, n_src, starts)
    excerpts, mics = Excerpts(presence > 0), None
    if iva.ref_mic == OWN:
        shares = energy_shares(clean, excerpts, range(n_src), block)
        owned, order = own_microphones(torch.from_numpy(shares)).sort()
        mics, presence = owned.tolist(), presence[order.numpy()]
        excerpts = Excerpts(presence > 0)
    wanted = round(_EXCERPT_SECONDS * signal.sample_rate / block)

    @torch.no_grad()
    def separate(segments: list[Segment]) -> list[np.ndarray]:
        guide = padded([presence[:, segment.blocks] / 255 for segment in segments], device)
        separator = separator_for(GuidedIVA(iva, guide, mics))
        mixtures = [segment.read(clean, block) for segment in segments]
        sizes = [mixture.shape[1] for mixture in mixtures]
        lengths = torch.tensor(sizes, device=device) if len(set(sizes)) > 1 else None
        batch = separator(padded(mixtures, device), lengths).cpu()
        results = []
        for segment, mixture, sources in zip(segments, mixtures, batch, strict=True):
            raw = signal.read(*(edge * block for edge in segment.spans[-1]))
            own = slice(mixture.shape[1] - raw.shape[1], mixture.shape[1])
            steady = torch.from_numpy(raw - mixture[:, own])
            results.append(with_tones(separator, sources[:, own], steady).numpy())
        return results

    def results() -> Iterator[tuple[Segment, np.ndarray]]:
        edges = [*starts, presence.shape[1]]
        for first in range(0, len(starts), batch_size):
            segments = [
                excerpts.segment(start, stop, [*range(n_src)], wanted, LEAD_BLOCKS + _FADE_BLOCKS)
                for start, stop in pairwise(edges[first : first + batch_size + 1])
            ]
            try:
                batch = separate(segments)
            except (torch.OutOfMemoryError, MemoryError):
                if len(segments) == 1:
                    raise
                batch = []
            yield from zip(segments, batch or (separate([one])[0] for one in segments), strict=True)

    spare = [] if mics else np.flatnonzero(~presence.any(1)).tolist()
    return cross_faded(_continued(results(), spare, block), signal, block, _FADE_BLOCKS)


def _shared_out(found: Diarization, n_src: int, starts: list[int]) -> np.ndarray:
    """The presence of each output's talkers, ``(n_src, blocks)``.

    Where there are more places than outputs, those share one that are seldom heard in the same
    chunk and lie near each other, as a talker's places before and after a move do.
    """
    n_places, n_blocks = found.presence.shape
    outputs = np.zeros((n_src, n_blocks), np.uint8)
    talk = np.add.reduceat(found.presence > 0, starts, axis=1, dtype=np.int16)
    members: list[list[int]] = []
    # The outputs go to the first that are heard at length.
    for place in np.argsort((talk > talk.max(initial=0) / 8).argmax(1), kind="stable").tolist():
        clashes = [
            np.minimum(talk[place], talk[m].sum(0)).sum() / talk[place].sum() for m in members
        ]
        if len(members) < n_src and (n_places <= n_src or min(clashes, default=1) > _SELDOM):
            members.append([])
            output = len(members) - 1
        else:
            nearness = [found.likeness[place, m].max() for m in members]
            output = int(np.argmin(np.array(clashes) - 0.3 * np.array(nearness)))
        members[output].append(place)
        np.maximum(outputs[output], found.presence[place], out=outputs[output])
    return outputs


def _continued(
    results: Iterator[tuple[Segment, np.ndarray]], spare: list[int], block: int
) -> Iterator[tuple[Segment, np.ndarray]]:
    """Orders the outputs that have no known talker, by where the chunks overlap."""
    tail = None
    for segment, sources in results:
        first = segment.spans[-1][0]
        if tail is not None and len(spare) > 1:
            head = sources[spare, : (segment.start - first) * block]
            scores = tail[:, -head.shape[1] :].astype(float) @ head.T
            order = best_match(torch.from_numpy(scores / (np.abs(scores).max() + 1e-300)))
            sources[spare] = sources[spare][order.argmax(-1).numpy()]
        tail = sources[spare, : (segment.stop - first) * block]
        yield segment, sources
