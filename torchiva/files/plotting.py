"""Draw a recording before and after separation, and who spoke when."""

import io
import threading
import warnings

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base.choices import OWN
from ..linalg.basics import CPU_FLOAT
from ..recording.preparation import Prepared
from ..recording.result import Result
from ..recording.talkers.turns import Turn

_FRAME_SECONDS = 0.032
_HIGHEST_HZ = 8000
_RANGE_DB = 60
_SHOWN_SECONDS = 30
_ONE_AT_A_TIME = threading.Lock()  # Matplotlib's fonts are shared between figures.


def draw(title: str, recording: Prepared, result: Result) -> bytes:
    """A PNG image of the half minute that best shows all talkers, and of all turns."""
    whole, names, rate = recording.whole, result.speakers, result.sample_rate
    firsts = range(0, max(int(whole.seconds) - _SHOWN_SECONDS, 0) + 1, _SHOWN_SECONDS // 3)
    start = max(firsts, key=lambda first: _how_telling(result, first))
    end = min(start + _SHOWN_SECONDS, whole.seconds)
    span = round(start * rate), round(end * rate)
    row = 0 if recording.ref_mic == OWN else int(recording.ref_mic)
    signals = np.vstack([whole.read(*span)[row], result.tracks.read(*span)])
    labels = [f"Before: channel {recording.layout.channels[row]}"]
    labels += [f"After: {name}.wav" for name in names]
    if signals.shape[1] < whole.n_samples:
        title += f", {start:.0f} to {end:.0f} s of {whole.seconds:.0f} s"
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
        _draw_turns(below.subplots(), names, result.turns, whole.seconds)
        figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    return png.getvalue()


def _how_telling(result: Result, first: float) -> float:
    seconds = dict.fromkeys(result.speakers, 0.0)
    for speaker, start, end in result.turns:
        seconds[speaker] += max(min(end, first + _SHOWN_SECONDS) - max(start, first), 0)
    return sum(np.log(0.1 + value) for value in seconds.values())


def _draw_turns(panel: Axes, names: list[str], turns: list[Turn], seconds: float) -> None:
    for row, name in enumerate(names):
        spans = [(turn.start, turn.end - turn.start) for turn in turns if turn.speaker == name]
        panel.broken_barh(spans, (row - 0.35, 0.7), color=f"C{row}", linewidth=0)
    panel.set_yticks(range(len(names)), names)
    panel.set(xlim=(0, seconds), ylim=(max(len(names), 1) - 0.5, -0.5), xlabel="Time (s)")
    panel.set_title("Who spoke when", loc="left", fontsize="medium")


def _levels(signals: np.ndarray, sample_rate: float) -> tuple[np.ndarray, float]:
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
