"""What ``backend="cuda"`` asks of a GPU, measured without one: ``python -m benchmarks.cuda``.

Launches and traffic come from the host build, and registers from NVRTC. Only NVRTC is timed.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch

from benchmarks.common import timing
from benchmarks.common.cuda_host import SECTOR_BYTES, HostDevice, on_the_host
from benchmarks.common.cuda_log import Resources, reserved_gigabytes, resources
from benchmarks.common.inputs import random_spectrum
from benchmarks.common.tracing import Trace
from torchiva import FasterIVA, priors, separate
from torchiva.iva.backends import native
from torchiva.iva.backends.cuda.compiler import compile_kernels


def work(device: HostDevice, call: Callable[[], object]) -> str:
    device.launches.clear()
    with Trace() as trace:
        call()
    return f"{len(device.launches)} + {trace.launching()}"


def compiled(n_mics: int | None, capability: int) -> tuple[dict[str, Resources], float]:
    """What each kernel of a program uses, and the processor's seconds to compile it."""
    start = time.process_time()
    log = compile_kernels(n_mics, capability)[1]
    return resources(log), time.process_time() - start


def column(n_mics: int, capability: int) -> dict[str, object]:
    X = random_spectrum(1, n_mics)
    x = torch.randn(n_mics, 160000, generator=torch.Generator().manual_seed(0))
    layer, rows = FasterIVA(10, backend="cuda"), dict[str, object]()
    # As on a GPU, the CPU kernel must take no step, or that step would go uncounted.
    with on_the_host() as device, mock.patch.object(native, "declines", return_value="no"):
        timing.run(layer, X[..., :2, :9], backward=True)  # These two have the self-checks.
        separate(x[:, :24000], 16000, backend="cuda")
        for backend in ("cuda", "tensor"):
            call = partial(separate, x, 16000, backend=backend)
            rows[f"`separate` on `{backend}`: launches + operations"] = work(device, call)
            rows[f"... with the speech prior, on `{backend}`"] = work(
                device, partial(call, prior=priors.speech())
            )
        trained = X.clone().requires_grad_()
        rows["`FasterIVA(10)` with backward"] = work(
            device, lambda: torch.autograd.grad(layer(trained), trained, X)
        )
        device.counting = True
        rows["`FasterIVA(10)` forward"] = work(device, partial(layer, X))
    touched, requested, needed = (
        sum(getattr(each.traffic, name) for each in device.launches)
        for name in ("touched", "requested", "needed")
    )
    rows["... bytes moved, over the input's"] = f"{touched * SECTOR_BYTES / X.nbytes:.0f}"
    rows["... sectors read, over the fewest possible"] = requested / needed
    rows["... blocks of the covariances' launch"] = next(
        each.n_blocks for each in device.launches if each.name == "covariances"
    )

    used, seconds = compiled(n_mics, capability)
    of_regressions, more_seconds = compiled(None, capability)
    used |= of_regressions
    rows["Seconds to compile: separation + regressions"] = f"{seconds:.0f} + {more_seconds:.0f}"
    for name in ("update", "update_backward"):
        rows[f"`{name}`: registers, bytes of stack"] = f"{used[name].registers}, {used[name].stack}"
    forward = (each for name, each in used.items() if "backward" not in name)
    rows["GB of stack on an A100: inference, training"] = ", ".join(
        f"{reserved_gigabytes(kernels):.2f}" for kernels in (forward, used.values())
    )
    return rows | {"Most bytes spilled by any kernel": max(each.spilled for each in used.values())}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cuda", description=__doc__)
    parser.add_argument("--mics", nargs="+", type=int, default=[2, 3, 4, 8])
    parser.add_argument("--capability", type=int, default=80, help="default: 80, for sm_80")
    args = parser.parse_args()
    columns = [column(n_mics, args.capability) for n_mics in args.mics]
    rows = [[name, *(each[name] for each in columns)] for name in columns[0]]
    timing.print_table(f"One clip of 10 s, sm_{args.capability}", ["Microphones", *args.mics], rows)


if __name__ == "__main__":
    main()
