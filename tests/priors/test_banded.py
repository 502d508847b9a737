"""The banded prior, against its formula and on the inputs that it must ignore."""

import numpy as np
import pytest
import torch

from torchiva.priors import Banded
from torchiva.priors.grid import Grid


def weights(power, sample_rate=16000, lengths=None, **options):
    bins = power.new_empty(len(power), 1, 16 * power.shape[2] - 15, power.shape[3])
    return Banded(**options).weigh(power, Grid.of(bins, lengths, sample_rate), ())[0]


def test_weights_follow_the_formula():
    power = torch.rand(1, 1, 33, 400, dtype=torch.float64).pow(4) * 5
    amplitude, hertz = power[0, 0].sqrt().numpy(), 250 * (np.arange(33) + 0.5)
    say = np.exp(4 * np.corrcoef(amplitude) - np.abs(hertz[:, None] - hertz) / 700)[:, :32]
    nearby = say @ amplitude[:32] / say.sum(axis=1, keepdims=True)
    overall = np.average(amplitude[:32], axis=0, weights=1 / (hertz[:32] + 200))
    expected = 1 / ((0.8 * nearby + 0.2 * overall) ** 2 + 0.005)
    np.testing.assert_allclose(
        weights(power, width_hz=700, broadband=0.2)[0, 0], expected, rtol=0.02
    )


def test_bands_above_8_khz_have_no_say():
    power = torch.rand(1, 2, 97, 50)
    hissing = torch.cat([power[:, :, :32], 100 * torch.rand(1, 2, 65, 50)], dim=2)
    torch.testing.assert_close(weights(hissing, 48000)[:, :, :32], weights(power, 48000)[:, :, :32])


def test_padded_frames_have_no_say():
    power = torch.rand(1, 2, 33, 50).pow(4)
    padded = weights(torch.nn.functional.pad(power, (0, 70)), lengths=torch.tensor([50]))
    torch.testing.assert_close(padded[..., :50], weights(power))


@pytest.mark.parametrize("level", [0.0, 1.0])
@pytest.mark.parametrize(("n_bands", "sample_rate"), [(1, 16000), (2, 192000), (33, 100)])
def test_steady_input_on_odd_grids_has_finite_weights_and_gradients(level, n_bands, sample_rate):
    power = torch.full((1, 2, n_bands, 20), level, requires_grad=True)
    result = weights(power, sample_rate)
    torch.testing.assert_close(
        result, torch.full_like(power, 1 / (level + 0.005)), rtol=1e-3, atol=0
    )
    assert torch.autograd.grad(result.sum(), power)[0].isfinite().all()


@pytest.mark.parametrize("options", [{"width_hz": 0}, {"broadband": 1.5}, {"broadband": np.nan}])
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Banded(**options)
