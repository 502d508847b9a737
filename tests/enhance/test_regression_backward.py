"""The regression's gradients on the kernel, against autograd on tensors in double precision."""

import pytest
import torch
from helpers import VIEWS, error, spectra, wide

from torchiva.enhance.regression import Regression

JOBS = {
    "wpe": Regression(4, 2, 3, 1e-2, 1e-2, 0.3),
    "given power": Regression(4, 1, 1, 1e-2, 1e-2, 0.3, side_is_power=True),
    "crosstalk": Regression(5, 0, 2, 1e-2, 1e-3, one_target=True),
    "projection": Regression(6, -1, 0, 1e-2, one_target=True, split=True),
    "weighted split": Regression(3, -1, 2, 1e-2, 0.1, one_target=True, split=True),
}
FRAMES, TAPS = torch.tensor([90, 71]), torch.tensor([3, 2])


def gradients(job, mixture, side, backend, of="result"):
    inputs = [x.detach().requires_grad_() for x in (mixture, side) if x is not None]
    side = None if side is None else inputs[1]
    output = getattr(job.fit(inputs[0], FRAMES, TAPS, backend, side=side), of)
    seeded = torch.Generator().manual_seed(1)
    direction = torch.randn(output.shape, dtype=torch.complex64, generator=seeded).to(output)
    return output, *torch.autograd.grad(output, inputs, direction)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("of", ["result", "filters"])
@pytest.mark.parametrize("name", JOBS)
def test_it_is_autograds(name, of):
    job, mixture = JOBS[name], 7 * spectra(3, 19, 90, batch=(2,))
    side = torch.rand(2, 19, 90) if name in ("wpe", "given power") else None
    mixture[1, ..., 71:] = torch.nan
    expected = gradients(job, wide(mixture), None if side is None else wide(side), "tensor", of)
    actual = gradients(job, mixture, side, "native", of)
    assert max(map(error, actual, expected)) < 2e-4
    assert not any(grad[1, ..., 71:].any() for grad in actual[1:])


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("view", VIEWS)
def test_any_layout_gives_the_same_bits(view):
    mixture, job = VIEWS[view](spectra(3, 19, 90, batch=(2,))), JOBS["wpe"]
    plain = mixture.resolve_conj().resolve_neg().contiguous()
    side = torch.rand(2, 90, 19).mT
    actual = gradients(job, mixture, side, "native")
    assert all(map(torch.equal, actual, gradients(job, plain, side.contiguous(), "native")))


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("level", [1e-25, 1e25])
def test_the_level_does_not_matter(level):
    mixture = spectra(3, 19, 90, batch=(2,))
    scaled, plain = (gradients(JOBS["wpe"], x, None, "native") for x in (level * mixture, mixture))
    assert error(scaled[1], plain[1]) < 1e-4


@pytest.mark.usefixtures("kernel")
def test_backward_runs_no_tensor_fit(monkeypatch):
    monkeypatch.delattr(Regression, "_fit")
    silent = torch.zeros(2, 3, 19, 90, dtype=torch.complex64)
    for job in JOBS.values():
        for of in ("result", "filters"):
            assert gradients(job, silent, None, "native", of)[1].isfinite().all()
