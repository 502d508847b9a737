"""Compares the device's kernels with the tensor backend, before anyone relies on them.

They have not yet run on a GPU, so each device must first show that they agree there.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from ..core.loop import LoopResult, Plan
from ..priors import Gauss
from ..priors.grid import DEFAULT_SAMPLE_RATE, Grid
from ..stage import Stage

Solve = Callable[[Tensor, Grid, Plan, str, None, bool], LoopResult]

_TOLERANCE = 1e-2
_PASSED: set[tuple[torch.device, int]] = set()


def require_agreement(solve: Solve, device: torch.device, n_mics: int) -> None:
    """Raise unless ``"cuda"`` and ``"tensor"`` give the same sources and gradient. Runs once."""
    if (device, n_mics) in _PASSED:
        return
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "backend='cuda' compiles and checks itself on first use, which a CUDA graph cannot "
            "capture. Call the layer once before capturing."
        )
    # Another thread is outside the caller's grad mode, autocast and checkpoint.
    with ThreadPoolExecutor(1) as pool:
        errors = pool.submit(_differences, solve, device, n_mics).result()
    if not all(error < _TOLERANCE for error in errors):
        raise RuntimeError(
            f"backend='cuda' failed its self-check on {device} with {n_mics} microphones: its "
            f"sources differ from those of backend='tensor' by {errors[0]:.1e} and its gradient by "
            f"{errors[1]:.1e}. Use backend='tensor', and report this."
        )
    _PASSED.add((device, n_mics))


def _differences(solve: Solve, device: torch.device, n_mics: int) -> list[float]:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(2, *shape, dtype=torch.complex64, device="cpu", generator=generator).to(
            device
        )

    # Sizes that fill no warp, band or chunk, and sources that are easy to tell apart.
    sources = normal(n_mics, 37, 203) * normal(n_mics, 1, 203).abs().square()
    mixture, grad = (sources + 0.3 * sources.roll(1, 1)).requires_grad_(), normal(n_mics, 37, 203)
    grid = Grid.of(mixture, torch.tensor([203, 170], device=device), DEFAULT_SAMPLE_RATE)
    stages = [Stage(rule, 1) for rule in ("evd", "pairwise", "fixed_point")]
    stages += [Stage("ip2", 1, Gauss(), normalize=True), Stage("ip", 1, _weights_for_each_bin)]
    plan = Plan(stages, n_mics, 1, "whitened", False, False, None)

    def run(backend: str) -> tuple[Tensor, Tensor]:
        found = solve(mixture, grid, plan, backend, None, False).sources
        return found.detach(), torch.autograd.grad(found, mixture, grad)[0]

    pairs = zip(run("cuda"), run("tensor"), strict=True)
    return [float((actual - expected).norm() / expected.norm()) for actual, expected in pairs]


def _weights_for_each_bin(estimates: Tensor) -> Tensor:
    power = torch.view_as_real(estimates).square().sum(-1)
    return 1 / (power + power.mean(-2, keepdim=True) + 0.1)
