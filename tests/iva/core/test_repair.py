"""Repair puts rows back where a known shuffle took them from."""

import pytest
import torch
from helpers import slow

from torchiva.iva.backends import make_engine
from torchiva.iva.core.repair import repair
from torchiva.priors.grid import Grid


def talkers(n_src, n_bins, n_frames=120):
    """Separate sources (1, N, F, T) whose activity drifts from the lowest bin to the highest."""
    low, high = torch.rand(2, n_src, 1, n_frames).pow(6)
    level = torch.lerp(low, (low + 2 * high) / 3, torch.linspace(0, 1, n_bins).unsqueeze(-1))
    return (level.sqrt() * torch.randn(n_src, n_bins, n_frames, dtype=torch.complex64))[None]


def repaired(X, order, backend="tensor", lengths=None, sample_rate=16000):
    """Which source each output holds in each bin (F, N), after rows in ``order`` are repaired."""
    grid = Grid.of(X, lengths, sample_rate)
    engine = make_engine(backend, X, grid)
    rows = engine.colouring.take_along_dim(order[None, :, :, None], dim=2)
    result = repair(engine, rows, grid)
    return (result.unsqueeze(3) - engine.colouring.unsqueeze(2)).abs().sum(-1).argmin(-1)[0]


def in_order(n_src, n_bins):
    return torch.arange(n_src).repeat(n_bins, 1)


def scattered(n_src, n_bins):
    order = in_order(n_src, n_bins)
    order[::3] = torch.rand(len(order[::3]), n_src).argsort()
    return order


@pytest.mark.parametrize("n_src", [2, 3, 4, slow(6)])
def test_scattered_bins_go_back_and_sources_keep_their_numbers(backend, n_src):
    result = repaired(talkers(n_src, 513), scattered(n_src, 513), backend)
    assert torch.equal(result, in_order(n_src, 513))


@pytest.mark.parametrize("cut", [60, 200, 256, 400])
@pytest.mark.parametrize("n_src", [2, 3])
def test_a_swapped_region_goes_back(n_src, cut):
    order = in_order(n_src, 513)
    order[cut:] = order[cut:].roll(1, dims=-1)
    result = repaired(talkers(n_src, 513), order)
    assert (result == result[0]).all()


@pytest.mark.parametrize(
    ("n_bins", "sample_rate"),
    [(33, 16000), (129, 8000), (257, 16000), (1537, 48000), (2049, 16000)],
)
def test_any_grid(n_bins, sample_rate):
    result = repaired(talkers(2, n_bins), scattered(2, n_bins), sample_rate=sample_rate)
    assert (result == result[0]).all()


def test_padding_has_no_say(backend):
    X, order = talkers(3, 257), scattered(3, 257)
    misleading = 100 * talkers(3, 257, 300)
    padded = repaired(torch.cat([X, misleading], -1), order, backend, torch.tensor([120]))
    assert torch.equal(padded, repaired(X, order, backend))


@pytest.mark.parametrize(("n_src", "live"), [(2, 0), (2, 1), (8, 0), (8, 1)])
def test_nothing_moves_without_evidence(backend, n_src, live):
    X, order = talkers(n_src, 257), in_order(n_src, 257)
    X[:, live:] = 0
    # At this rate a band has 16 bins, so the kernel does not leave the repair to Python.
    assert torch.equal(repaired(X, order, backend, sample_rate=2000), order)
