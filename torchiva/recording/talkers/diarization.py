"""Who spoke when, by each talker's direct sound and voice."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from numbers import Real

import torch

from ...base.checks import check_count
from ...base.choices import talker_range
from ...base.names import public
from ...io.signal import Signal
from ...priors.placement import on_device
from ..findings import Finding
from ..threads import BYTES_PER_SAMPLE, map_on_threads, threads_for
from .clustering import Clustering
from .direct_sound import BLOCK
from .linker import LINKER_FILE
from .sharing import by_voice
from .tracker import TRACKER_FILE
from .tracklets import (
    WINDOW_SAMPLES,
    Place,
    Tracklet,
    analysed_channels,
    channel_gains,
    tracklets_in,
    windows_of,
)
from .turns import Diarization, from_trajectories
from .voices import RATE, VOICE_FILE, Embedder, embed, on_host

GIVE_COUNT = "if you know it, give it, as in `n_src=2`"
_LEAST_SHARE = 1 / 6  # Who talks for so much of a clip is a talker, however short it is.
_DEVICE_WINDOWS = 4  # A minute of audio, whose evidence the host holds at once.


@public("torchiva.steps")
@dataclass(frozen=True)
class Diarizer:
    """Finds who spoke when, wherever they go. It reads the recording twice.

    In its place, any ``diarizer(signal, n_talkers)`` may give ``(speaker, start, end)`` turns.

    Args:
        most_talkers: The most that it finds.
        least_seconds: Who says less in a minute is taken for one of the others. In a longer
            recording it rises with the square root of the length, and in a clip it is at most a
            sixth of that.
        shortest_pause: The seconds of silence from which a talker counts as absent.
        embedder: A speaker-embedding model, which turns a tensor ``(samples,)`` at 16 kHz into a
            vector. None is the shipped one.
        device: Where the tracker and the shipped voice model run, in batches. None is the CPU,
            without batches, or a pipeline's GPU.
    """

    most_talkers: int = 8
    least_seconds: float = 1.0
    shortest_pause: float = 0.6
    embedder: Embedder | None = None
    device: torch.device | str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_count("most_talkers", self.most_talkers)
        for name in ("least_seconds", "shortest_pause"):
            if not (isinstance(value := getattr(self, name), Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number from 0 up, not {value!r}.")
        if self.embedder is not None and not callable(self.embedder):
            raise TypeError(f"embedder must be a function of a waveform, not {self.embedder!r}.")

    def __call__(
        self, signal: Signal, n_talkers: int | tuple[int, int] | None = None
    ) -> Diarization:
        """The talkers, most heard first. ``n_talkers`` may be the fewest and the most."""
        fewest, most = talker_range(n_talkers) or (1, self.most_talkers)
        if most > self.most_talkers:
            raise ValueError(
                f"At most {self.most_talkers} talkers can be found, not the {most} of `n_src`. "
                "For more, pass torchiva.Pipeline a steps.Diarizer with a greater most_talkers."
            )
        signal = signal.channels(analysed_channels(signal.n_channels))
        least = self.least_seconds * max(signal.seconds / 60, 1) ** 0.5
        least = min(least, _LEAST_SHARE * signal.seconds) * RATE / BLOCK
        with on_host():
            clustering = Clustering(LINKER_FILE.shared(), fewest, most, least)
            tracker, voices, size = TRACKER_FILE.shared(), VOICE_FILE.shared(), 1
            if self.device is not None:
                device, size = torch.device(self.device), _DEVICE_WINDOWS
                tracker, voices = on_device(tracker, device), on_device(voices, device)

            def track(batch: list[Callable[[], Place]]) -> list[list[Tracklet]]:
                with on_host():
                    places = [make() for make in batch]
                    heard = tracklets_in(places, tracker, voices, embedders_of(self)[1:])
                    return [[tracklet for tracklet, _ in own] for own in heard]

            # Nothing says that another's embedder may be called from two threads at once.
            n_bytes = BYTES_PER_SAMPLE * signal.n_channels * WINDOW_SAMPLES * size
            n_threads = threads_for(n_bytes) if self.embedder is None else 1
            windows = windows_of(signal, channel_gains(signal))
            batches = iter(lambda: [*islice(windows, size)], [])
            for tracklets in chain.from_iterable(map_on_threads(track, batches, n_threads)):
                clustering.add(tracklets)
            is_doubtful, is_capped = clustering.finish()
            groups = [group.remarks for group in clustering.groups]
            talkers, is_shared = by_voice(groups, fewest, most, least)

        paths, findings = [[one.path for one in own] for own in talkers], []
        paths.sort(key=lambda own: -sum(len(path.directions) for path in own))
        if is_capped and fewest < most:
            message = f"the count has reached its cap of {most}, and there seem to be more talkers"
            findings.append(Finding("count", message, "some of them share a track"))
        elif (is_doubtful or is_shared) and fewest < most:
            message = f"the count of {len(paths)} talker{'s' * (len(paths) != 1)} is uncertain"
            findings.append(Finding("count", message, GIVE_COUNT))
        found = from_trajectories(paths, signal, self.shortest_pause)
        return replace(found, findings=findings)


def embedders_of(diarizer: object) -> list[Embedder]:
    """The shipped model always runs, because it sets the scale for another's cosines."""
    other = diarizer.embedder if isinstance(diarizer, Diarizer) else None
    return [embed] if other is None else [embed, other]
