"""`python -m benchmarks.gpu` runs from start to finish, on the host build."""

import os
import subprocess
import sys
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from benchmarks import gpu
from benchmarks.common import gpu_checks
from benchmarks.common.gpu_timings import Timing
from benchmarks.common.isolation import Child, Failure
from torchiva.iva.backends.tensor import OuterProductEngine

NEEDED = "torch torchgen functorch numpy safetensors"
TORCHS_OWN = "typing_extensions sympy mpmath filelock networkx jinja2 markupsafe fsspec"


@pytest.mark.slow
def test_it_needs_no_other_package_and_no_peer(host_builds, tmp_path):
    for spec in filter(None, map(find_spec, f"{NEEDED} {TORCHS_OWN}".split())):
        source = Path(spec.origin).parent if spec.submodule_search_locations else Path(spec.origin)
        (tmp_path / source.name).symlink_to(source)
    env = {"PYTHONPATH": tmp_path, "TORCHIVA_BENCH_CACHE": host_builds}
    only = "check FasterIVA: .*tensor|forward, (cuda|PyPI)|no prior, tensor"
    options = ["--device=cpu", "--mics=2", "--batch=1", "--seconds=0.5", f"--only={only}"]
    subprocess.run(
        [sys.executable, "-S", "-m", "benchmarks.gpu", *options, "--output", tmp_path / "gpu.md"],
        cwd=Path(gpu.__file__).parents[1],
        env=os.environ | env | {"TORCHIVA_PEER_DIR": tmp_path},
        check=True,
    )
    lines = (tmp_path / "gpu.md").read_text().splitlines()
    check, layer, recipe, peer = (line for line in lines if line.startswith("- "))
    assert "gradient off by" in check
    assert all("ms a clip" in line for line in (layer, recipe))
    assert "holds no torchiva" in peer


def test_a_check_notices_a_wrong_gradient(monkeypatch):
    apply = OuterProductEngine.apply
    monkeypatch.setattr(OuterProductEngine, "apply", lambda self, w: apply(self, w.detach()))
    with pytest.raises(AssertionError, match=r"result off by \de-0[5-9], gradient"):
        gpu_checks.agrees("FasterIVA", 2, "tensor", torch.device("cpu"))


def test_the_targets_compare_the_right_way_round():
    case = "time FasterIVA(10): 2 mics, forward"
    times = {f"{case}, cuda": 2, f"{case}, PyPI": 30, "time the floor": 0.5}
    times["time separate: no prior, cuda"] = 4
    table = gpu.targets({name: Timing(ms, 1) for name, ms in times.items()}, [2], 10)
    reached = [line.split(" | ")[-1].strip(" |") for line in table.splitlines()[2:]]
    assert reached == ["15.00", "-", "-", "-", "4.00", "2500.00", "-"]


@pytest.mark.parametrize(
    ("call", "probe", "message", "is_replaced"),
    [
        (partial(int, "x"), int, "ValueError", False),
        (partial(int, "x"), partial(int, "dead"), "ValueError", True),
        (partial(os._exit, 7), int, "status 7", True),
        (partial(time.sleep, 60), int, "took over", True),
    ],
)
def test_one_failure_does_not_stop_the_rest(call, probe, message, is_replaced):
    child = Child(probe)
    try:
        before = child(os.getpid, 60)
        with pytest.raises(Failure, match=message):
            child(call, 0.01 if message == "took over" else 60)
        assert (child(os.getpid, 60) != before) == is_replaced
    finally:
        child.close()
