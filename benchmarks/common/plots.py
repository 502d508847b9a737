"""The plots of the paper's experiment."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure


class Curve(NamedTuple):
    seconds: Sequence[float]
    gains: Sequence[float]


# Okabe and Ito's palette, which colour-blind readers can tell apart. Peers are grey.
COLOURS = {
    "FastIVA": "#E69F00",
    "AuxIVA": "#56B4E9",
    "FasterIVA": "#D55E00",
    "Hybrid": "#009E73",
    "pairwise": "#0072B2",
    "relative FasterIVA": "#009E73",
    "trained FasterIVA": "#0072B2",
}
# The recipes that run a fixed number of iterations are single points.
RECIPE_MARKERS = {"default": "oX", "default with the speech prior": "*"}


def is_ours(label: str) -> bool:
    return label.partition(",")[0] in COLOURS | RECIPE_MARKERS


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
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    _save(figure, path)


def gain_over_time(panels: dict[str, dict[str, Curve]], path: Path) -> None:
    """``panels[title][label]``; a label starts with the method's name, and then a comma."""
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        peer_styles = iter(("s--", "v", "^:", "D-."))
        recipe_markers = {name: iter(markers) for name, markers in RECIPE_MARKERS.items()}
        for label, (seconds, gains) in curves.items():
            name = label.partition(",")[0]
            if name in recipe_markers:
                style, colour, size = next(recipe_markers[name]), "black", 9
            elif name in COLOURS:
                style, colour, size = "o-", COLOURS[name], 4
            else:
                style, colour, size = next(peer_styles), "grey", 5
            milliseconds = np.multiply(seconds, 1e3)
            axes.semilogx(milliseconds, gains, style, label=label, color=colour, markersize=size)
        axes.set(title=title, xlabel="Wall time for 10 s of audio (ms)", ylabel="SDR gain (dB)")
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.15),
            ncols=2,
            fontsize=8.5,
            columnspacing=1,
            frameon=False,
        )
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
