"""The regression's gradients on the kernel, against autograd on tensors in double precision."""

from dataclasses import replace

import pytest
import torch
from helpers import VIEWS, error, spectra, wide

from torchiva.frontend.reverb.regression import Regression

JOBS = {
    "wpe": Regression(4, 2, 3, 1e-2, 1e-2, 0.3),
    "given power": Regression(4, 1, 1, 1e-2, 1e-2, 0.3, side_is_power=True),
    "crosstalk": Regression(5, 0, 2, 1e-2, 1e-3, one_target=True),
    "projection": Regression(6, -1, 0, 1e-2, one_target=True, split=True),
    "weighted split": Regression(3, -1, 2, 1e-2, 0.1, one_target=True, split=True),
    "part of the residual": Regression(
        6, -1, 0, 1e-2, one_target=True, split=True, residual_gain=0.3
    ),
    "few taps": Regression(4, 2, 2, 1e-2, 1e-2, 0.3, few_taps=2, low_bins=16),
}
FRAMES, TAPS = torch.tensor([90, 71]), torch.tensor([3, 2])
BUILDS = ["native-avx512", "native-avx2", "native-baseline", "cuda"]
on_every_kernel = pytest.mark.parametrize("every_build", BUILDS, indirect=True)
on_both_kernels = pytest.mark.parametrize("backend", ["native", "cuda"], indirect=True)


def gradients(job, mixture, side, backend, of="result"):
    inputs = [x.detach().requires_grad_() for x in (mixture, side) if x is not None]
    side = None if side is None else inputs[1]
    counts = FRAMES.to(mixture.device), TAPS.to(mixture.device)
    output = getattr(job.fit(inputs[0], *counts, backend, side=side), of)
    seeded = torch.Generator().manual_seed(1)
    direction = torch.randn(output.shape, dtype=torch.complex64, generator=seeded).to(output)
    return output, *torch.autograd.grad(output, inputs, direction)


@on_every_kernel
@pytest.mark.parametrize("of", ["result", "filters"])
@pytest.mark.parametrize("name", JOBS)
def test_it_is_autograds(name, of, every_build, device):
    job, mixture = JOBS[name], 7 * spectra(3, 19, 90, batch=(2,)).to(device)
    side = torch.rand(2, 19, 90).to(device) if name in ("wpe", "given power") else None
    mixture[1, ..., 71:] = torch.nan
    expected = gradients(job, wide(mixture), None if side is None else wide(side), "tensor", of)
    actual = gradients(job, mixture, side, every_build, of)
    assert max(map(error, actual, expected)) < 2e-4
    assert not any(grad[1, ..., 71:].any() for grad in actual[1:])


@on_both_kernels
@pytest.mark.parametrize("view", VIEWS)
def test_any_layout_gives_the_same_bits(view, backend, device):
    mixture, job = VIEWS[view](spectra(3, 19, 90, batch=(2,)).to(device)), JOBS["wpe"]
    plain = mixture.resolve_conj().resolve_neg().contiguous()
    side = torch.rand(2, 90, 19).to(device).mT
    actual = gradients(job, mixture, side, backend)
    assert all(map(torch.equal, actual, gradients(job, plain, side.contiguous(), backend)))


@on_both_kernels
@pytest.mark.parametrize("level", [1e-25, 1e25])
def test_the_level_does_not_matter(level, backend, device):
    mixture = spectra(3, 19, 90, batch=(2,)).to(device)
    scaled, plain = (gradients(JOBS["wpe"], x, None, backend) for x in (level * mixture, mixture))
    assert error(scaled[1], plain[1]) < 1e-4


@on_both_kernels
def test_backward_runs_no_tensor_fit(backend, device, monkeypatch):
    silent = torch.zeros(2, 3, 19, 90, dtype=torch.complex64, device=device)
    gradients(JOBS["wpe"], silent, None, backend)  # The device's self-check does run one.
    monkeypatch.delattr(Regression, "_fit_part")
    for job in JOBS.values():
        for of in ("result", "filters"):
            assert gradients(job, silent, None, backend, of)[1].isfinite().all()


def test_a_split_shares_out_so_much_of_the_residual():
    job, mixture = JOBS["projection"], wide(spectra(3, 19, 90, batch=(2,)))
    whole, part, residual = (
        x(mixture, FRAMES, TAPS, "tensor")
        for x in (job, JOBS["part of the residual"], replace(job, split=False))
    )
    assert error((whole - part).sum(1, keepdim=True), 0.7 * residual) < 1e-9


def test_few_taps_are_for_a_first_fit_and_the_high_bins():
    job, mixture = JOBS["few taps"], wide(spectra(3, 19, 90, batch=(2,)))
    once, few = replace(job, n_iter=1, few_taps=0), TAPS.clamp_max(2)
    draft = once(mixture, FRAMES, few, "tensor")
    power = draft.abs().square().sum(1)
    second = replace(once, side_is_power=True).fit(mixture, FRAMES, TAPS, "tensor", power).result
    expected = torch.cat([second[:, :, :16], draft[:, :, 16:]], 2)
    assert error(job(mixture, FRAMES, TAPS, "tensor"), expected) < 1e-9
