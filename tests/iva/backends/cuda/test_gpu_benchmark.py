"""`python -m benchmarks.gpu` runs from start to finish, on the host build."""

from functools import partial

from benchmarks import gpu
from benchmarks.common import timing
from benchmarks.common.inputs import random_spectrum


def test_it_times_both_backends_even_without_the_peer(host_builds, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCHIVA_BENCH_CACHE", str(host_builds))
    monkeypatch.setenv("TORCHIVA_PEER_DIR", str(tmp_path))
    monkeypatch.setattr(gpu, "random_spectrum", partial(random_spectrum, n_frames=8))
    monkeypatch.setattr(gpu, "N_SAMPLES", 8000)
    monkeypatch.setattr(timing, "LEAST_SECONDS", 0)
    gpu.main(["--device", "cpu", "--mics", "2", "--batches", "1", "--repeats", "1", "--no-tests"])
    printed = capsys.readouterr().out
    assert "without the peer" in printed
    rows = [line.split(" | ") for line in printed.splitlines()[-3:]]
    assert all(float(cell) > 0 for row in rows for cell in row[3:5])
