"""Frames of noise alone are found, left out of the fit, and still filtered."""

import numpy as np
import pytest
import torch
from helpers import error, spectra

from torchiva import AuxIVA, priors
from torchiva.frontend.framing import per_sample
from torchiva.iva.core.pauses import (
    band_layout,
    classify_frames,
    find_pauses,
    frames_to_fit,
    noise_floor,
)
from torchiva.priors.grid import Grid


def with_pause(level=1.0):
    """Forty frames of talk, then thirty of noise alone."""
    talk = torch.randn(1, 2, 513, 70, dtype=torch.complex64) * (torch.arange(70) < 40)
    return level * (talk + 0.03 * torch.randn_like(talk))


def pauses(mixture, lengths=None):
    return find_pauses(mixture, Grid.of(mixture, lengths, 16000))[0].flatten().tolist()


@pytest.mark.parametrize("level", [1e-9, 1.0, 32768.0])
def test_a_pause_is_found_at_any_level(level):
    assert pauses(with_pause(level)) == [False] * 40 + [True] * 30


def test_steady_sound_and_silence_are_no_pauses():
    steady = torch.randn(1, 2, 513, 70, dtype=torch.complex64)
    assert not any(pauses(steady) + pauses(0 * steady))


@pytest.mark.parametrize("padding", [0.0, 1e-3, torch.nan])
def test_padding_does_not_affect_the_floor(padding):
    mixture = with_pause()
    padded = torch.cat([mixture, torch.full_like(mixture, padding)], -1)
    assert pauses(padded, torch.tensor([70])) == pauses(mixture) + [False] * 70


def test_the_filters_ignore_the_pause_and_apply_to_it(backend, device):
    talk = spectra(2, 513, 60)
    mixture = torch.cat([talk, 1e-4 * talk.abs().mean() * torch.randn_like(talk)], -1).to(device)

    def solve(signal, **options):
        return AuxIVA(5, "ip2", prior=priors.Gauss(), backend=backend, **options).solve(signal)

    solution, expected = solve(mixture, skip_pauses=True), solve(mixture[..., :60]).apply(mixture)
    assert error(solution.sources, expected) < 1e-2
    assert error(solution.sources[..., 60:], expected[..., 60:]) < 1e-2


def test_a_small_share_of_pauses_stays():
    mixture = with_pause()[..., :46]
    assert any(pauses(mixture))
    assert frames_to_fit(mixture, Grid.of(mixture, None, 16000)).all()


def test_one_mask_leaves_out_pauses_and_padding():
    padded = torch.cat([with_pause(), with_pause()], -1)
    mask = frames_to_fit(padded, Grid.of(padded, torch.tensor([70]), 16000))
    assert mask.flatten().tolist() == [True] * 40 + [False] * 100


def test_the_decision_needs_only_the_band_powers():
    mixture = with_pause()
    grid = Grid.of(mixture, None, 16000)
    width, count = band_layout(grid)
    power = mixture[:, :, : width * count].abs().square().unflatten(2, (count, width))
    found, _ = classify_frames(power.mean((1, 3)).unsqueeze(1), grid)
    assert found.flatten().tolist() == pauses(mixture)


def test_the_floor_is_a_percentile_of_the_valid_frames():
    power = torch.randperm(101).double()
    assert noise_floor(power).item() == pytest.approx(10)
    assert noise_floor(power, percentile=0).item() == 0
    assert noise_floor(power, valid=power > 50).item() == 56


@pytest.mark.parametrize(("n_blocks", "n_samples"), [(1, 8), (7, 7 * 64), (7, 7 * 45), (7, 100)])
def test_values_of_blocks_are_linear_between_their_centres(n_blocks, n_samples):
    values = torch.rand(1, n_blocks)
    centres = (np.arange(n_blocks) + 0.5) * n_samples / n_blocks
    expected = np.interp(np.arange(n_samples) + 0.5, centres, values[0])
    np.testing.assert_allclose(per_sample(values, n_samples)[0], expected, atol=1e-6)
