"""The device's regressions and assignments, against the same steps in torch."""

import pytest
import torch
from helpers import error, spectra, wide

from torchiva.frontend.reverb.regression import Regression
from torchiva.iva.backends import cuda
from torchiva.iva.backends.cuda import regression as on_device
from torchiva.iva.backends.native.batch import address, strided
from torchiva.iva.backends.native.interface import FitArgs, RegressionArgs

JOB = {"most_taps": 3, "delay": 1, "n_iter": 2, "loading": 1e-2, "floor": 0.1}
FRAMES, TAPS = torch.tensor([150, 97]), torch.tensor([3, 2])


def launched(name, mixture, grad=None):
    """The result of "regress", or the mixture's gradient from "regress_backward"."""
    batch, job = cuda.RegressionBatch(mixture, FRAMES, None), RegressionArgs(address(TAPS), **JOB)
    found = torch.full_like(mixture, torch.nan)
    if grad is None:
        filters = mixture.new_empty(*mixture.shape[:-1], 3 * mixture.shape[1])
        batch.call(name, job, FitArgs(strided(found), strided(filters)))
    else:
        batch.call(name, job, FitArgs(strided(grad)), strided(found), strided(None))
    return found


@pytest.mark.parametrize("n_channels", [1, 2, 9])
def test_blocks_that_take_several_bins_in_turn(n_channels, host, monkeypatch):
    monkeypatch.setattr(on_device, "_MOST_BLOCKS", 3)
    mixture, grad = (spectra(n_channels, 5, 150, batch=(2,)) for _ in range(2))
    exact = wide(mixture).requires_grad_()
    expected = Regression(**JOB)(exact, FRAMES, TAPS, "tensor")
    assert error(launched("regress", mixture), expected) < 1e-4
    expected = torch.autograd.grad(expected, exact, wide(grad))[0]
    assert error(launched("regress_backward", mixture, grad), expected) < 2e-4
    assert [each[:2] for each in host.launches] == [("regress", 3), ("regress_backward", 3)]


@pytest.mark.parametrize("name", ["regress", "regress_backward"])
def test_the_workspace_is_no_larger_than_needed(name, host, monkeypatch):
    size = cuda.RegressionBatch._workspace_bytes
    monkeypatch.setattr(
        cuda.RegressionBatch, "_workspace_bytes", lambda *args, **how: size(*args, **how) - 64
    )
    mixture = spectra(3, 5, 150, batch=(2,))
    with pytest.raises(MemoryError, match=name):
        launched(name, mixture, mixture if "backward" in name else None)
