"""Draw the README's picture: python examples/draw_meeting.py torchiva-demo/meeting.wav OUT.png"""

import sys

import numpy as np
import soundfile
from matplotlib.figure import Figure

import torchiva


def main(recording: str, picture: str) -> None:
    samples, sample_rate = soundfile.read(recording)
    tracks, turns = torchiva.separate_talkers(samples.T, sample_rate)
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    axes, seconds = figure.subplots(), np.arange(len(samples)) / sample_rate
    for row, signal in enumerate([samples[:, 0], *tracks]):
        colour = f"C{row - 1}" if row else "0.35"
        axes.plot(seconds, 0.6 * signal / np.abs(samples).max() - row, color=colour, linewidth=0.4)
    names = ["One of two\nmicrophones", *sorted({turn.speaker for turn in turns})]
    axes.set_yticks(-np.arange(len(names)), names)
    axes.set(xlabel="Seconds", xlim=(0, seconds[-1]))
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(left=False)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
