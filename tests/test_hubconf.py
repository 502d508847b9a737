"""``torch.hub`` loads the trained front end from a checkout that nobody has installed."""

import shutil
import subprocess
import sys
from pathlib import Path

import soundfile
import torch
from helpers import error

from torchiva.cli.demo import RECORDING

ROOT = Path(__file__).parents[1]
CHILD = """
import sys, torch

absent = "av click pyroomacoustics scipy silero_vad soundfile soxr threadpoolctl torchaudio tqdm"
sys.modules.update(dict.fromkeys(absent.split()))
layer = torch.hub.load("checkout", "fasteriva", 16000, n_src=2, source="local")
assert "checkout" in sys.modules["torchiva"].__file__
torch.save(layer(torch.load("mixture.pt")), "sources.pt")
"""


def test_it_separates_without_the_kernel_or_the_tools_packages(tmp_path):
    built = shutil.ignore_patterns("*.so")
    shutil.copytree(ROOT / "torchiva", tmp_path / "checkout" / "torchiva", ignore=built)
    shutil.copy(ROOT / "hubconf.py", tmp_path / "checkout")
    mixture, talkers = torch.from_numpy(soundfile.read(RECORDING, dtype="float32")[0].T).split(2)
    torch.save(mixture, tmp_path / "mixture.pt")
    subprocess.run([sys.executable, "-c", CHILD], cwd=tmp_path, check=True)
    sources = torch.load(tmp_path / "sources.pt")
    assert min(error(sources, talkers), error(sources.flip(0), talkers)) < 0.3
