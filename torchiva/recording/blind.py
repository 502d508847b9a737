"""Linear sources of any sound. A clip is one segment, and longer audio goes in matched chunks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..base.choices import OWN, talker_range
from ..frontend.framing import block_samples
from ..io.signal import Signal
from ..linalg import best_match
from .configuration import Configuration, denoiser_of, device_of, front_end_of, layer_of, treble_of
from .preparation import Prepared
from .segments import UNCUT, Segment, padded


class BlindSeparator:
    """Separates the segments of one recording. Several threads may call it at once."""

    def __init__(self, config: Configuration, recording: Prepared) -> None:
        self.config, self.recording, signal = config, recording, recording.clean
        self.n_tracks = (talker_range(config.n_src) or (signal.n_channels,))[0]
        self.active = np.ones((self.n_tracks, recording.alive.shape[1]), bool)
        self.treble = treble_of(config, signal.sample_rate, signal.seconds)
        # Then each track is known by its microphone, and none needs matching.
        self._has_own = recording.ref_mic == OWN and self.n_tracks == signal.n_channels
        self._block = block_samples(signal.sample_rate)

    @property
    def only_segment(self) -> Segment | None:
        """That of a clip, which can share a batch with other clips."""
        alive, longest = self.recording.alive, (self.config.segmenter or UNCUT).whole_seconds
        if not alive.all() or self.recording.clean.seconds > longest:
            return None
        n_mics, n_blocks = alive.shape
        return Segment(0, n_blocks, [*range(self.n_tracks)], [(0, n_blocks)], [*range(n_mics)])

    def kind(self, segment: Segment) -> tuple[Any, ...]:
        """Segments of one kind can be separated in a batch, even those of several recordings."""
        reference = self.recording.reference_among(segment.mics)
        return len(segment.mics), reference, self.n_tracks, self.treble

    def __call__(self, segments: list[Segment]) -> list[np.ndarray]:
        """All tracks over all the spans of each. The segments are of one `kind`."""
        if len(segments[0].mics) == 1:
            return [*map(self._as_heard, segments)]
        return separate_together([(self, segment) for segment in segments])

    def read(self, segment: Segment, signal: Signal) -> np.ndarray:
        """The segment's microphones in ``signal``, up to the recording's end."""
        beyond = max(segment.spans[-1][1] * self._block - signal.n_samples, 0)
        return segment.read(signal)[:, : len(segment.blocks) * self._block - beyond]

    def placed(self, segment: Segment, sources: np.ndarray) -> np.ndarray:
        """As tracks. A microphone that is missing leaves its own as it is, or else one empty."""
        if len(sources) == self.n_tracks:
            return sources
        if not self._has_own:
            return np.pad(sources, ((0, self.n_tracks - len(sources)), (0, 0)))
        tracks = self.read(replace(segment, mics=[]), self.recording.signal)
        tracks[segment.mics] = sources
        return tracks

    def _as_heard(self, segment: Segment) -> np.ndarray:
        heard = self.read(segment, self.recording.signal)
        if self._has_own:
            return self.placed(segment, heard)
        return heard.repeat(self.n_tracks, 0) / self.n_tracks

    def in_order(
        self, results: Iterable[tuple[Segment, np.ndarray]]
    ) -> Iterator[tuple[Segment, np.ndarray]]:
        """Each segment's tracks over its last span, in the order of the segment before."""
        earlier = None
        for segment, tracks in results:
            if len(segment.mics) > 1 and not self._has_own:
                if earlier is not None:
                    tracks = tracks[_order(earlier, (segment, tracks), self._block)]
                earlier = segment, tracks.copy()  # The stitcher changes what it is given.
            yield segment, tracks[:, segment.n_excerpt_blocks * self._block :]


@torch.no_grad()
def separate_together(parts: Sequence[tuple[BlindSeparator, Segment]]) -> list[np.ndarray]:
    """The tracks of segments of one kind and rate, each with the separator of its recording."""
    separator, segment = parts[0]
    config, recording, n_mics = separator.config, separator.recording, len(segment.mics)
    iva = layer_of(config, min(separator.n_tracks, n_mics), recording.reference_among(segment.mics))
    options: dict[str, Any] = {"treble": separator.treble}
    if (denoiser := denoiser_of(config, blind=True)) is not None:
        options |= {"noise": "remove", "denoiser": denoiser}
    front_end = front_end_of(config, recording.clean.sample_rate, iva, **options)
    fewest = front_end.fewest_samples(n_mics)
    if (size := min(one.recording.clean.n_samples for one, _ in parts)) < fewest:
        raise ValueError(
            f"too short: {size} samples, and {n_mics} channels need {fewest}; "
            "separation works well from a few seconds on"
        )

    audio = [one.read(segment, one.recording.clean) for one, segment in parts]
    batch = front_end(*padded(audio, device_of(config), fewest)).cpu()
    results = []
    for (one, segment), clean, sources in zip(parts, audio, batch, strict=True):
        sources = sources[:, : clean.shape[1]]
        if one.recording.has_tones:
            steady = one.read(segment, one.recording.signal) - clean
            sources = front_end.with_tones(sources, torch.from_numpy(steady))
        results.append(one.placed(segment, sources.numpy()))
    return results


def _order(
    earlier: tuple[Segment, np.ndarray], later: tuple[Segment, np.ndarray], block: int
) -> np.ndarray:
    """The rows of the ``later`` tracks that continue the ``earlier``, by the blocks in both."""
    _, *places = np.intersect1d(earlier[0].blocks, later[0].blocks, return_indices=True)
    shared = []
    for (_, tracks), blocks in zip((earlier, later), places, strict=True):
        whole = np.pad(tracks, ((0, 0), (0, -tracks.shape[1] % block)))
        samples = whole.reshape(len(tracks), -1, block)[:, blocks].reshape(len(tracks), -1)
        samples = samples.astype(float)
        # By their cosines, a source that pauses is still known by the noise that its filter passes.
        shared.append(samples / (np.linalg.norm(samples, axis=1, keepdims=True) + 1e-300))
    return best_match(torch.from_numpy(shared[0] @ shared[1].T)).argmax(-1).numpy()
