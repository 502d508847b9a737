"""Compares the device's kernels with the tensor backend, before anyone relies on them.

They have not yet run on a GPU, so each device must first show that they agree there.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...linalg import identity_like
from ...priors import Banded, Gauss, Relative
from ...priors.grid import DEFAULT_SAMPLE_RATE, Grid
from ..core import loop
from ..core.engine import Engine
from ..core.stage import Stage
from ..core.weights import weigh

MakeEngine = Callable[[str, Tensor, Grid], Engine]

_TOLERANCE = 1e-2
_PASSED: set[tuple[torch.device, int | None, bool]] = set()
_THREAD = threading.local()


def require_agreement(make_engine: MakeEngine, mixture: Tensor, backward: bool) -> None:
    """Raise unless ``"cuda"`` and ``"tensor"`` agree for a ``mixture`` like this. Runs once.

    Gradients are compared only for ``backward``, so that inference never runs their kernels.
    """
    device, n_mics = mixture.device, mixture.shape[-3]
    _require(partial(_separation, make_engine, device, n_mics), device, n_mics, backward)


def require_regression_agreement(regression: Any, device: torch.device, backward: bool) -> None:
    """The same for the class ``Regression``, which lies above this layer."""
    _require(partial(_regressions, regression, device), device, None, backward)


def _require(
    run: Callable[[str, bool], dict[str, Tensor]],
    device: torch.device,
    n_mics: int | None,
    backward: bool,
) -> None:
    if (device, n_mics, backward) in _PASSED or hasattr(_THREAD, "is_checking"):
        return
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "backend='cuda' compiles and checks itself on first use, which a CUDA graph cannot "
            "capture. Make the same call once before capturing."
        )
    # Another thread is outside the caller's grad mode, autocast and checkpoint.
    with ThreadPoolExecutor(1, initializer=_start_checking) as pool:
        actual, expected = (
            pool.submit(run, backend, backward).result() for backend in ("cuda", "tensor")
        )
    if device.type == "cuda":  # That thread's stream need not be the caller's.
        torch.cuda.synchronize(device)
    for name, wanted in expected.items():
        error = float((actual[name] - wanted).norm() / wanted.norm())
        if not error < _TOLERANCE:
            case = f"with {n_mics} microphones" if n_mics else "for the regressions"
            raise RuntimeError(
                f"backend='cuda' failed its self-check on {device} {case}: it differs from "
                f"backend='tensor' by {error:.1e} in {name}. Use backend='tensor', and report this."
            )
    _PASSED.add((device, n_mics, backward))


def _start_checking() -> None:
    _THREAD.is_checking = True  # A regression's check comes back here through its public call.
    # The caller may be autograd's one thread for the device, as in a reentrant checkpoint. Backward
    # must then not wait for that thread.
    torch.autograd.set_multithreading_enabled(False)


def _separation(
    make_engine: MakeEngine, device: torch.device, n_mics: int, backend: str, backward: bool
) -> dict[str, Tensor]:
    normal = _normal_values(device)
    # Sizes that fill no warp, band or chunk, and sources that are easy to tell apart.
    sources = normal(n_mics, 37, 203) * normal(n_mics, 1, 203).abs().square()
    sources[..., 100] = 0
    mixture = (sources + 0.3 * sources.roll(1, 1)).requires_grad_(backward)
    grid = Grid.of(mixture, torch.tensor([203, 170], device=device), DEFAULT_SAMPLE_RATE)
    stages = [Stage(rule, 1) for rule in ("evd", "pairwise", "fixed_point")]
    stages += [Stage("ip2", 1, Gauss(), normalize=True), Stage("ip", 1, _weights_for_each_bin)]
    plan = loop.Plan(stages, n_mics, 1, "whitened", False, False, None)
    engine = make_engine(backend, mixture, grid)
    # Iterations mend each other's errors, so one update is also compared on its own.
    start = normal(37, n_mics, n_mics) + 3 * torch.eye(n_mics, device=device)
    updated = engine.update(start, normal(n_mics, 1, 203).abs(), None, "ip", normalize=False)
    found = loop.run(lambda _: engine, grid, plan, None, False).sources

    # The sources hardly depend on the sums that need a block's barriers. The whitening shows the
    # input's level, and the silent frame's weight shows the mean power, which sets the floor.
    rows = normal(37, n_mics, n_mics).requires_grad_(backward)
    floored = weigh(Gauss(), engine, rows, grid, (), False).values[..., 100]
    whitening = engine.invert(rows, 0)[0]
    results = {"the whitening": whitening, "the weights": floored, "the sources": found}
    results["an update"] = updated
    with torch.no_grad():
        banded = weigh(Relative(Banded()), engine, rows, grid, (), False).values
        results["relative weights"] = grid.masked(banded)
        # The microphones nearly are the sources, so the right order is beyond doubt.
        swapped = identity_like(rows).repeat(2, 37, 1, 1)
        swapped[:, 1::3] = swapped[:, 1::3].roll(1, -2)
        results["the repair"] = engine.repair_order(swapped, grid) + 1.0
    if backward:
        grad = normal(n_mics, 37, 203)
        (results["the weights' gradient"],) = torch.autograd.grad(floored.sum(), rows)
        (results["the sources' gradient"],) = torch.autograd.grad(found, mixture, grad)
    return {name: values.detach() for name, values in results.items()}


def _regressions(
    regression: Any, device: torch.device, backend: str, backward: bool
) -> dict[str, Tensor]:
    normal = _normal_values(device)
    spectra, side = normal(3, 5, 150), normal(5, 150).abs()
    inputs = [x.requires_grad_(backward) for x in (spectra + 0.5 * spectra.roll(2, -1), side)]
    frames, taps = torch.tensor([[150, 131], [4, 3]], device=device)
    jobs = {
        "the prediction": regression(4, 2, 2, 1e-3, 1e-1, 0.3),
        "the split": regression(4, -1, 0, 1e-2, one_target=True, split=True),
    }
    results: dict[str, Tensor] = {}
    for name, job in jobs.items():
        found = job.fit(inputs[0], frames, taps, backend, inputs[1] if job.n_iter else None)
        results |= {name: found.result, f"{name}'s filters": found.filters}
        if backward:
            grads = [normal(*x.shape[1:]) for x in found]
            wanted = inputs if job.n_iter else inputs[:1]
            for index, grad in enumerate(torch.autograd.grad(found, wanted, grads)):
                results[f"{name}'s gradient by input {index}"] = grad
    return {name: values.detach() for name, values in results.items()}


def _normal_values(device: torch.device) -> Callable[..., Tensor]:
    """Draws two items of a shape, alike on every device, and leaves torch's generator alone."""
    generator = torch.Generator().manual_seed(0)
    draw = partial(torch.randn, dtype=torch.complex64, device="cpu", generator=generator)
    return lambda *shape: draw(2, *shape).to(device)


def _weights_for_each_bin(estimates: Tensor) -> Tensor:
    power = torch.view_as_real(estimates).square().sum(-1)
    return 1 / (power + power.mean(-2, keepdim=True) + 0.1)
