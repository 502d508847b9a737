"""Separate one recording from Python: python examples/separate_file.py RECORDING FOLDER"""

import sys
from pathlib import Path

import soundfile

import torchiva


def main(recording: Path, folder: Path) -> None:
    samples, sample_rate = soundfile.read(recording, always_2d=True)
    sources = torchiva.separate(samples.T, sample_rate)  # soundfile puts the channels last.
    folder.mkdir(parents=True, exist_ok=True)
    for number, source in enumerate(sources, start=1):
        soundfile.write(folder / f"source_{number}.wav", source, sample_rate, subtype="FLOAT")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
