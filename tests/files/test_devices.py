"""The command on GPUs and clusters, as far as mocks can show it."""

import os
import threading
import time
import weakref
from pathlib import Path

import pytest
import torch
from command_line import RATE, clip, in_empty_folder, result_folders, save, separate, torchiva  # noqa: F401
from helpers import slow

from benchmarks.common.tracing import peak_bytes
from torchiva import Separator, priors
from torchiva.files import budget, execute, separators, writing
from torchiva.files.request import Options, Settings
from torchiva.frontend.reverb import regression
from torchiva.io.reading import AudioLayout
from torchiva.iva.recipes import default_iva
from torchiva.recording.conversation import TalkerSeparator

TORCHRUN = {"RANK": "0", "WORLD_SIZE": "2", "TORCHELASTIC_RUN_ID": "none"}


@pytest.fixture
def clips():
    return [save(f"in/{index}.wav", clip(index)) for index in range(4)]


def test_a_batch_that_ran_out_of_memory_is_freed_before_the_retry(clips, monkeypatch):
    forward, held = Separator.forward, weakref.WeakSet()

    def one_at_most(self, waveform, lengths, guide):
        if len(waveform) > 1 or held:
            workspace = torch.empty(1)
            held.add(workspace)
            raise torch.OutOfMemoryError("CUDA out of memory")
        return forward(self, waveform, lengths)

    monkeypatch.setattr(Separator, "forward", one_at_most)
    assert "4 separated" in separate("in").stdout


def test_a_dead_device_ends_the_run_under_torchrun_too(clips, monkeypatch):
    def dead(*_, **__):
        raise RuntimeError("CUDA error: unspecified launch failure")

    def dying(*_, **__):
        monkeypatch.setattr(torch, "ones", dead)
        dead()

    monkeypatch.setattr(Separator, "forward", dying)
    (line,) = separate("in", env=TORCHRUN, exit_code=1).stderr.splitlines()
    assert "has stopped working (CUDA error" in line


@pytest.mark.parametrize(
    ("n_mics", "seconds", "settings"),
    [
        (2, 2, Settings()),
        (2, 2, Settings(reverb="ignore")),
        (2, 2, Settings(hop_length=256)),
        (2, 6, Settings(prior="speech")),
        (4, 2, Settings()),
        slow(8, 4, Settings()),
    ],
)
def test_the_budget_covers_what_the_tensor_backend_takes(n_mics, seconds, settings, monkeypatch):
    monkeypatch.setattr(regression, "_PART_SIZE", 1)  # As in a batch that fills a card.
    iva = default_iva(prior=priors.speech() if settings.prior else None, backend="tensor")
    iva._stages = [type(s)(**vars(s) | {"n_iter": 1}) for s in iva.stages[2:]]
    separator = Separator(
        RATE, iva, hop_length=settings.hop_length, reverb=settings.reverb_in_effect
    )
    mixture = torch.randn(1, n_mics, seconds * RATE)
    with torch.no_grad():
        traced = peak_bytes(lambda: separator(mixture.clone(), [seconds * RATE - 1]))
    layout = AudioLayout(RATE, seconds * RATE, tuple(range(n_mics)))
    assert traced <= budget.item_bytes(layout, settings, Options(device="cuda")) <= 1.5 * traced


def test_chunks_of_a_long_recording_are_batched_only_off_the_cpu():
    hour = AudioLayout(RATE, 3600 * RATE, (0, 1)), Settings()
    assert budget.batch_size(*hour, Options(device="cuda"), free=16 * 2**30) > 1
    assert budget.batch_size(*hour, Options(device="cpu", memory=2**20)) == 1


def test_a_batch_fits_both_the_cards_free_memory_and_the_hosts(monkeypatch):
    def size(free_gib, memory):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free_gib * 2**30, 2**40))
        free = budget.free_bytes(torch.device("cuda", 0))
        return budget.batch_size(layout, settings, Options(device="cuda", memory=memory), free)

    layout, settings = AudioLayout(RATE, 10 * RATE, (0, 1)), Settings(blind=True)
    each = budget.item_bytes(layout, settings, Options(device="cuda"))
    assert 2**30 / 4 < size(1, 1024) * each < 2**30
    assert size(1, 1024) < size(4, 1024) < size(80, 1024) < size(80, 4096)
    assert size(80, 1024) * layout.n_samples * 2 * 4 < 2**30 / 3


@pytest.mark.parametrize("flags", [["--blind"], ["--turns", "turns.rttm"]])
def test_the_host_reads_and_writes_while_the_device_computes(flags, clips, monkeypatch):
    """Each step waits for one that could not happen meanwhile if they took turns."""
    names = "computing", "read", "computing again", "written"
    events, busy, late = {name: threading.Event() for name in names}, threading.Lock(), []
    prepare, publish, first = execute.prepare, execute.publish, iter([True])

    def wait_for(name):
        if not events[name].wait(10):
            late.append(name)

    def reading(*arguments):
        if next(first, False):
            return prepare(*arguments)
        wait_for("computing")
        prepared = prepare(*arguments)
        events["read"].set()
        return prepared

    def sleeping(separating):
        def device(*arguments):
            if not busy.acquire(blocking=False):
                late.append("the device's turn")
            is_first = not events["computing"].is_set()
            events["computing" if is_first else "computing again"].set()
            wait_for("read" if is_first else "written")
            result = separating(*arguments)
            busy.release()
            return result

        return device

    def writing(*arguments):
        wait_for("computing again")
        publish(*arguments)
        events["written"].set()

    lines = (f"SPEAKER {k} 1 0 0.25 <NA> <NA> ann <NA> <NA>\n" for k in range(4))
    Path("turns.rttm").write_text("".join(lines))
    monkeypatch.setattr(separators, "named_device", lambda _: torch.device("cpu"))
    monkeypatch.setattr(execute, "free_bytes", lambda _: 1)  # Room for one clip at a time.
    monkeypatch.setattr(execute, "prepare", reading)
    monkeypatch.setattr(execute, "separate_together", sleeping(execute.separate_together))
    monkeypatch.setattr(TalkerSeparator, "__call__", sleeping(TalkerSeparator.__call__))
    monkeypatch.setattr(execute, "publish", writing)
    assert "4 separated" in separate("in", "--device", "cuda", *flags).stdout
    assert not late


@pytest.mark.parametrize(("name", "expected"), [("cuda", 3), ("0", 0), ("2", 2), ("cuda:1", 1)])
def test_a_gpu_is_named_as_for_torch(name, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    monkeypatch.setattr(torch, "ones", lambda *_, **__: torch.zeros(1))
    assert separators.named_device(name) == torch.device("cuda", expected)


def test_apples_gpu_is_not_offered(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert "mps" not in torchiva("info").stdout


@pytest.mark.parametrize(
    ("variables", "n_gpus", "expected"),
    [
        ({"LOCAL_RANK": "1"}, 4, 1),
        ({}, 4, 2),
        ({}, 1, 0),
        ({"SLURM_PROCID": "6", "SLURM_LOCALID": "3"}, 4, 3),
        ({"SLURM_PROCID": "1", "SLURM_LOCALID": "0"}, 4, 2),
        ({"OMPI_COMM_WORLD_RANK": "6", "OMPI_COMM_WORLD_LOCAL_RANK": "3"}, 4, 3),
    ],
)
def test_each_rank_takes_its_own_gpu(variables, n_gpus, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", {"RANK": "6", "WORLD_SIZE": "8"} | variables)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
    monkeypatch.setattr(torch, "ones", lambda *_, **__: torch.zeros(1))
    assert separators.named_device("cuda") == torch.device("cuda", expected)


def test_torchruns_ranks_all_get_the_list_that_one_of_them_read(clips):
    for rank, text in (("1", "\n".join(map(str, clips))), ("0", "")):
        log = Path("launch/attempt_0", rank, "error.json")
        log.parent.mkdir(parents=True)
        env = TORCHRUN | {"RANK": rank, "TORCHELASTIC_ERROR_FILE": str(log)}
        assert "2 separated" in separate("--list", "-", input=text, env=env).stdout
    assert result_folders() == ["0", "1", "2", "3"]
    assert "give --list a file" in separate("--list", "-", env=TORCHRUN, exit_code=1).stderr


def test_another_machines_drafts_stay_until_they_are_long_idle(tmp_path, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(writing, "_machine", lambda: "other")
        with writing.workspace(tmp_path) as theirs:
            pass
    # As they look where locks are local to a machine: nobody here holds theirs.
    theirs.mkdir()
    paths = [theirs, theirs.with_suffix(".owner"), theirs / "0.part"]
    for path in paths:
        path.touch()
    for path in paths:
        with writing.workspace(tmp_path):
            assert theirs.exists()
        os.utime(path, (time.time() - 2 * 24 * 3600,) * 2)
    with writing.workspace(tmp_path):
        assert not theirs.exists()
