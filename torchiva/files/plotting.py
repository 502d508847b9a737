"""Draw a recording before and after separation, and who spoke when."""

import io
import threading
import warnings

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..audio.reading import AudioLayout
from ..linalg.basics import CPU_FLOAT
from ..pipeline.segments import Chunk
from ..talkers.diarization import Turn, runs

_FRAME_SECONDS = 0.032
_HIGHEST_HZ = 8000
_RANGE_DB = 60
_BLOCK_SECONDS, _SHOWN_SECONDS = 0.25, 30
_ONE_AT_A_TIME = threading.Lock()  # Matplotlib's fonts are shared between figures.


class Picture:
    """Takes in a recording's chunks, and keeps the half minute that best shows all talkers."""

    def __init__(self, title: str, layout: AudioLayout) -> None:
        self._title, self._layout = title, layout
        self._block = max(round(_BLOCK_SECONDS * layout.sample_rate), 1)
        self._shown: list[Chunk] = []
        self._recent: list[Chunk] = []
        self._energy = np.zeros((0, 0))

    def add(self, chunk: Chunk) -> None:
        end = chunk.start + chunk.mixture.shape[1]
        first = end - _SHOWN_SECONDS * self._layout.sample_rate
        self._recent = [*(earlier for earlier in self._recent if earlier.start >= first), chunk]
        parts = zip(*((part.mixture, part.sources) for part in self._recent), strict=True)
        joined = Chunk(self._recent[0].start, *(np.hstack(part) for part in parts))
        is_whole = joined.mixture.shape[1] == self._layout.n_samples
        self._shown = [joined if is_whole else max([*self._shown, joined], key=_how_telling)]
        if not self._energy.size:
            self._energy = np.zeros((len(chunk.sources), self._layout.n_samples // self._block + 1))
        first, skipped = divmod(chunk.start, self._block)
        blocks = (skipped + np.arange(chunk.sources.shape[1])) // self._block
        for energy, source in zip(self._energy, chunk.sources, strict=True):
            energy[first : first + blocks[-1] + 1] += np.bincount(blocks, source.astype(float) ** 2)

    def draw(self, names: list[str], order: list[int], turns: list[Turn] | None) -> bytes:
        """A PNG image. ``names`` are the files of the rows in ``order``."""
        (chunk,), layout, title = self._shown, self._layout, self._title
        rate = layout.sample_rate
        signals = np.vstack([chunk.mixture[layout.ref_mic], chunk.sources[order]])
        labels = [f"Before: channel {layout.channels[layout.ref_mic]}"]
        labels += [f"After: {name}" for name in names]
        start, end = chunk.start / rate, (chunk.start + signals.shape[1]) / rate
        if signals.shape[1] < layout.n_samples:
            title += f", {start:.0f} to {end:.0f} s of {layout.seconds:.0f} s"
        levels, top_hz = _levels(signals, rate)

        with _ONE_AT_A_TIME, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            heights = 2 * len(signals), 1.1 + 0.3 * len(names)
            figure = Figure(figsize=(10, sum(heights) + 0.3), layout="constrained")
            figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
            above, below = figure.subfigures(2, squeeze=False, height_ratios=heights).flat
            panels = above.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
            for panel, level, label in zip(panels, levels, labels, strict=True):
                image = panel.imshow(
                    level,
                    origin="lower",
                    aspect="auto",
                    extent=(start, end, 0, top_hz / 1000),
                    vmin=-_RANGE_DB,
                    vmax=0,
                    cmap="magma",
                )
                panel.set_title(label, loc="left", fontsize="medium")
                panel.set_ylabel("Frequency (kHz)")
            panels[-1].set_xlabel("Time (s)")
            above.colorbar(image, ax=panels, label="Level (dB)", aspect=40, pad=0.01, extend="max")
            stems = [name.removesuffix(".wav") for name in names]
            turns = self._turns_by_level(stems, order) if turns is None else turns
            _draw_turns(below.subplots(), stems, turns, layout.seconds)
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=110)
        return png.getvalue()

    def _turns_by_level(self, names: list[str], order: list[int]) -> list[Turn]:
        """Where each source is within 15 dB of its own loud moments, and of the others."""
        energy, scale = self._energy[order], self._block / self._layout.sample_rate
        loud = np.maximum(np.quantile(energy, 0.98, axis=1, keepdims=True), energy.max(0))
        return [
            Turn(name, start * scale, stop * scale)
            for name, row in zip(names, energy > 0.03 * loud, strict=True)
            for start, stop in runs(row).tolist()
        ]


def _how_telling(chunk: Chunk) -> tuple[int, float]:
    levels = chunk.sources.std(axis=1)
    weakest = levels[levels > 0].min(initial=np.inf) if levels.any() else 0
    return int(np.count_nonzero(levels)), float(weakest) * chunk.sources.shape[1] ** 0.5


def _draw_turns(panel: Axes, names: list[str], turns: list[Turn], seconds: float) -> None:
    for row, name in enumerate(names):
        spans = [(turn.start, turn.end - turn.start) for turn in turns if turn.speaker == name]
        panel.broken_barh(spans, (row - 0.35, 0.7), color=f"C{row}", linewidth=0)
    panel.set_yticks(range(len(names)), names)
    panel.set(xlim=(0, seconds), ylim=(max(len(names), 1) - 0.5, -0.5), xlabel="Time (s)")
    panel.set_title("Who spoke when", loc="left", fontsize="medium")


def _levels(signals: np.ndarray, sample_rate: int) -> tuple[np.ndarray, float]:
    """(signals, freq, frames) in dB below the loudest cells, up to the top of the speech band."""
    n_fft = max(16, round(_FRAME_SECONDS * sample_rate))
    window = torch.hann_window(n_fft, **CPU_FLOAT)
    spectra = torch.stft(
        torch.from_numpy(signals), n_fft, window=window, pad_mode="constant", return_complex=True
    )
    top_hz = min(_HIGHEST_HZ, sample_rate / 2)
    magnitude = spectra[:, : round(top_hz / sample_rate * n_fft) + 1].abs().numpy()
    relative = magnitude / (np.quantile(magnitude[0], 0.995) or 1)
    return 20 * np.log10(np.maximum(relative, 10 ** (-_RANGE_DB / 20))), top_hz
