"""The plots of the paper's experiment."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

Curve = tuple[Sequence[float], np.ndarray]  # seconds, and the gain reached in them

# Okabe and Ito's palette, which colour-blind readers can tell apart. Peers are grey.
COLOURS = {
    "FastIVA": "#E69F00",
    "AuxIVA": "#56B4E9",
    "FasterIVA": "#D55E00",
    "Hybrid": "#009E73",
    "pairwise": "#0072B2",
    "default": "#000000",
}


def gain_over_iterations(
    gains: dict[int, dict[str, np.ndarray]], iterations: Sequence[int], path: Path
) -> None:
    """``gains[n_src][method]`` is (scenes, iterations, 3). Draws means and quartiles."""
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    for row, (n_src, by_method) in zip(figure.subplots(2, 2), gains.items(), strict=True):
        for index, (axes, measure) in enumerate(zip(row, ("SDR", "SIR"), strict=True)):
            for place, (name, values) in enumerate(by_method.items()):
                scores, colour = values[..., index], COLOURS[name]
                beside = np.multiply(iterations, 1.022 ** (place - len(by_method) // 2))
                quartiles = np.percentile(scores, [25, 75], axis=0)
                axes.vlines(beside, *quartiles, color=colour, alpha=0.35, linewidth=2)
                axes.plot(beside, scores.mean(axis=0), "o-", color=colour, markersize=3, label=name)
            axes.set(xscale="log", xlabel="Iterations", ylabel=f"{measure} gain (dB)")
            axes.set_title(f"{n_src} sources, {len(scores)} scenes")
            axes.set_xticks(iterations, [str(n_iter) for n_iter in iterations])
            axes.minorticks_off()
    _save(figure, path)


def gain_over_time(curves: dict[int, dict[str, Curve]], path: Path) -> None:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for axes, (n_src, by_method) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        peer_styles = iter(("s--", "^:", "D-."))
        for name, (seconds, gains) in by_method.items():
            style = "o-" if name in COLOURS else next(peer_styles)
            look = {"color": COLOURS.get(name, "grey"), "markersize": 4 if len(gains) > 1 else 8}
            axes.semilogx(np.multiply(seconds, 1e3), gains, style, label=name, **look)
        axes.set(xlabel="Wall time for 10 s of audio (ms)", ylabel="SDR gain (dB)")
        axes.set_title(f"{n_src} sources")
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)
