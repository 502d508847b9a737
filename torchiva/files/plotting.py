"""Draw a recording before and after separation, with the cost curve."""

import io
import threading
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from ..longform.chunking import Chunk
from .audio import AudioLayout
from .manifest import source_name

_FRAME_SECONDS = 0.032
_HIGHEST_HZ = 8000
_RANGE_DB = 60
_ONE_AT_A_TIME = threading.Lock()  # Matplotlib's fonts are shared between figures.


def draw(title: str, chunk: Chunk, layout: AudioLayout, costs: list[np.ndarray]) -> bytes:
    """A PNG image of the reference microphone and each source, on one colour scale."""
    rate = layout.sample_rate
    signals = np.vstack([chunk.mixture[layout.ref_mic], chunk.sources])
    labels = [f"Before: channel {layout.channels[layout.ref_mic]}"]
    labels += [f"After: {source_name(index)}" for index in range(len(chunk.sources))]
    start, end = chunk.start / rate, (chunk.start + signals.shape[1]) / rate
    if signals.shape[1] < layout.n_samples:
        title += f", {start:.0f} to {end:.0f} s of {layout.seconds:.0f} s"
    levels, top_hz = _levels(signals, rate)

    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(10, 2 * len(signals) + 2.2), layout="constrained")
        figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
        above, below = figure.subfigures(2, squeeze=False, height_ratios=(len(signals), 1)).flat
        panels = above.subplots(len(signals), sharex=True)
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
        _draw_costs(below, costs)
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=110)
    return png.getvalue()


def _draw_costs(figure: SubFigure, costs: list[np.ndarray]) -> None:
    """A panel for each stage: their priors differ, so their costs share no scale."""
    done = 0
    panels = figure.subplots(1, len(costs), squeeze=False)[0]
    for stage, (panel, cost) in enumerate(zip(panels, costs, strict=True), start=1):
        panel.plot(done + np.arange(1, len(cost) + 1), cost, marker=".")
        title = f"Cost in stage {stage}" if len(costs) > 1 else "Cost"
        panel.set_title(title, loc="left", fontsize="medium")
        panel.set_xlabel("Iteration")
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.grid(alpha=0.3)
        done += len(cost)


def _levels(signals: np.ndarray, sample_rate: int) -> tuple[np.ndarray, float]:
    """(signals, freq, frames) in dB below the loudest cells, up to the top of the speech band."""
    n_fft = max(16, round(_FRAME_SECONDS * sample_rate))
    window = torch.hann_window(n_fft)
    spectra = torch.stft(
        torch.from_numpy(signals), n_fft, window=window, pad_mode="constant", return_complex=True
    )
    top_hz = min(_HIGHEST_HZ, sample_rate / 2)
    magnitude = spectra[:, : round(top_hz / sample_rate * n_fft) + 1].abs().numpy()
    relative = magnitude / (np.quantile(magnitude[0], 0.995) or 1)
    return 20 * np.log10(np.maximum(relative, 10 ** (-_RANGE_DB / 20))), top_hz
