"""The readable Algorithm 1 is what the docs show, and what every backend computes."""

import inspect
from pathlib import Path

import pytest
import torch
import transcription
from helpers import error, paper_stft, spectra

from torchiva import FasterIVA
from torchiva.iva.core.algorithm1 import faster_iva, inverse_sqrt


def test_the_docs_show_this_very_code():
    page = (Path(__file__).parents[3] / "docs" / "algorithms.md").read_text(encoding="utf-8")
    assert inspect.getsource(faster_iva) in page
    assert inspect.getsource(inverse_sqrt) in page


def test_it_matches_the_numpy_transcription():
    mixture = spectra(3, dtype=torch.complex128)
    expected = transcription.run(transcription.evd_step, mixture.numpy(), 10)
    assert error(faster_iva(mixture), expected) < 1e-8


@pytest.mark.parametrize("n_mics", [2, 3, 4, 8])
def test_every_backend_follows_it(n_mics, backend, device):
    mixture = spectra(n_mics, n_frames=300)
    actual = FasterIVA(5, backend=backend)(mixture.to(device))
    assert error(actual, faster_iva(mixture.to(torch.complex128), 5)) < 2e-3


@pytest.mark.parametrize("suite", ["paper2", "paper3"])
def test_every_backend_follows_it_on_real_scenes(scene, suite, backend, device):
    mixture = paper_stft(scene(suite).mixture)
    actual = FasterIVA(backend=backend)(mixture.to(device))
    assert error(actual, faster_iva(mixture.to(torch.complex128))) < 1e-2
