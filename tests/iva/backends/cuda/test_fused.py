"""The kernels for the blind priors and for repair, against the same steps in torch."""

import pytest
import torch
from helpers import error, spectra

from torchiva import priors
from torchiva.iva.backends import make_engine
from torchiva.iva.core.weights import weigh
from torchiva.priors import Grid

SIZES = [(2, 2), (3, 2), (3, 3), (8, 8)]


def engines(n_mics, n_src):
    """Bins that fill no band, and a padded item."""
    mixture = spectra(n_mics, 523, 50, batch=(2,))
    grid = Grid.of(mixture, torch.tensor([50, 33]), 16000)
    rows = torch.randn(2, 523, n_src, n_mics, dtype=torch.complex64)
    return [make_engine(name, mixture, grid) for name in ("cuda", "reference")], rows, grid


@pytest.mark.parametrize(("n_mics", "n_src"), SIZES)
@pytest.mark.parametrize("is_relative", [False, True])
@pytest.mark.parametrize("prior", [priors.Gauss(), priors.Banded(700.0, 0.2)], ids=str)
def test_the_weights_are_those_of_the_prior(prior, is_relative, n_mics, n_src, host):
    both, rows, grid = engines(n_mics, n_src)
    prior = priors.Relative(prior) if is_relative else prior
    found, wanted = (grid.masked(weigh(prior, x, rows, grid, (), False).values) for x in both)
    assert error(found, wanted) < 1e-4
    assert (host.launches[-1].name == "relative") == (is_relative and n_src == n_mics)


@pytest.mark.parametrize(("n_mics", "n_src"), SIZES)
def test_repair_finds_the_same_order(n_mics, n_src, host):
    both, rows, grid = engines(n_mics, n_src)
    found, wanted = (engine.repair_order(rows, grid) for engine in both)
    assert (wanted != torch.arange(n_src)).any(-1).float().mean() > 0.2
    assert (found == wanted).float().mean() > 0.998  # Rounding may decide a tie.
