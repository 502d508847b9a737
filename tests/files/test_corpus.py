"""Many recordings: their names, their batches, and runs that are repeated, cut short or shared."""

import errno
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from command_line import (  # noqa: F401
    QUICK,
    RATE,
    assert_adds_up,
    clip,
    in_empty_folder,
    report,
    result_folders,
    save,
    separate,
    sources,
    written,
)
from hypothesis import given
from hypothesis import strategies as st
from torch.distributed import TCPStore

from torchiva.cli import ranks
from torchiva.files.execute import make_batches
from torchiva.files.plan import Job
from torchiva.files.request import Options, Recording, Settings
from torchiva.io.reading import AudioLayout


def corpus(n_clips):
    for index in range(n_clips):
        save(f"in/{index:03d}.wav", clip(index))


def assert_complete(n_clips):
    """Each clip has one line and its own results, and no draft is left."""
    lines = sorted(report(), key=lambda line: line["inputs"])
    assert [line["outputs"][0] for line in lines] == [
        f"{i:03d}/source_1.wav" for i in range(n_clips)
    ]
    for index in range(n_clips):
        assert_adds_up(f"out/{index:03d}", clip(index)[0])
    assert set(os.listdir("out/.torchiva")) <= {"report.lock"}


def test_awkward_and_colliding_names_each_get_their_own_results():
    names = ["a.wav", "a.flac", "a_wav.wav", "x/b.wav", "y/b.wav", "x.wav", "v1.2 café.final.wav"]
    if not Path(str(Path.cwd()).swapcase()).exists():
        names += ["c.wav", "C.wav", os.fsdecode(b"caf\xe9.wav")]
    for index, name in enumerate(names):
        save(Path("in", name), clip(index))
    separate("in")
    folders = {line["inputs"][0]: Path("out", line["outputs"][0]).parent for line in report()}
    for index, name in enumerate(names):
        with (folders[os.path.abspath(f"in/{name}")] / "source_1.wav").open("rb") as file:
            assert file.read(4) == b"RIFF"
        if name.isprintable():
            assert_adds_up(folders[os.path.abspath(f"in/{name}")], clip(index)[0])
    assert len({str(folder).lower() for folder in folders.values()}) == len(names)
    assert {"a_flac", "x/b", "y/b", "x", "v1.2 café.final"} <= set(result_folders())
    assert f"{len(names)} already done" in separate("in").stdout


def test_a_job_is_recognised_in_another_locale():
    save("in/café.wav")
    separate("in")
    lines = report()
    command = [sys.executable, "-m", "torchiva", "separate", "in", "-o", "out", "--blind", *QUICK]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert b"already done" in subprocess.check_output(command, env=ascii_only)
    assert report() == lines


def test_equal_names_given_one_by_one():
    save("day1/a.wav", clip(1))
    save("day2/a.wav", clip(2))
    separate("day1/a.wav", "day2/a.wav", "day1/../day2/a.wav")
    assert result_folders() == ["day1/a", "day2/a"]
    assert_adds_up("out/day2/a", clip(2)[0])
    assert "already done" in separate("day2/a.wav").stdout


@pytest.mark.parametrize("later", ["in", "in/a.flac"])
def test_a_later_namesake_leaves_earlier_results_alone(later):
    save("in/a.wav")
    separate("in")
    before = written()
    save("in/a.flac", clip(1))
    separate(later, "--overwrite")
    assert before.items() <= written().items()
    assert result_folders() == ["a", "a_flac"]


@pytest.mark.parametrize("output", ["in/out", "in"])
def test_results_inside_the_input_folder_are_not_inputs(output):
    corpus(2)
    Path("in/loop").symlink_to(".")
    separate("in", "-o", output)
    assert "2 already done" in separate("in", "-o", output).stdout
    assert "2 separated" in separate("in").stdout


def test_batches_of_unequal_clips_give_what_each_gives_alone():
    for index, (n_samples, rate) in enumerate([(4000, RATE), (3700, RATE), (4000, 8000)]):
        save(f"in/{index}.wav", clip(index, n_samples), rate)
    separate("in")
    for index in range(3):
        separate(f"in/{index}.wav", "-o", "alone")
        np.testing.assert_allclose(sources(f"out/{index}"), sources(f"alone/{index}"), atol=1e-3)


@given(
    st.lists(st.tuples(st.sampled_from([8000, 16000]), st.integers(2, 3), st.integers(1, 40))),
    st.sampled_from([50, 1000]),
)
def test_batches_hold_like_clips_within_the_budget(shapes, memory):
    recording = Recording((Path("a.wav"),), Path("a"))
    jobs = [
        Job(
            recording,
            AudioLayout(rate, rate * seconds, tuple(range(n_mics))),
            Path(str(index)),
            "keep",
        )
        for index, (rate, n_mics, seconds) in enumerate(shapes * 3)
    ]
    batches = make_batches(jobs, Settings(blind=True), Options(device="cuda", memory=memory))
    assert sorted(job.folder for b in batches for job in b.jobs) == sorted(j.folder for j in jobs)
    for batch in batches:
        layouts = [job.layout for job in batch.jobs]
        seconds = [layout.seconds for layout in layouts]
        assert len({(layout.sample_rate, layout.channels) for layout in layouts}) == 1
        assert max(seconds) <= 1.25 * min(seconds)
        assert len(layouts) == 1 or (batch.n_bytes <= memory * 2**20 and max(seconds) <= 30)
    if memory == 1000 and any(seconds < 20 for *_, seconds in shapes):
        assert len(batches) < len(jobs)


def test_a_finished_job_is_not_redone_even_after_a_move():
    corpus(3)
    separate("in")
    before, lines = written(), report()
    separate("in")
    separate("in", "--overwrite", "--memory", 64)
    assert report() == lines
    shutil.copytree("in", "moved", copy_function=shutil.copy)
    separate("moved")
    assert written() == before
    assert [Path(line["inputs"][0]).parent.name for line in report()] == ["moved"] * 3


@pytest.mark.parametrize(
    ("arguments", "cause", "index"),
    [
        (["a.wav", "--n-iter", 3], "another --n-iter", 0),
        (["other/a.wav"], "the results of a.wav", 1),
        (["a.wav"], "an earlier version", 2),
    ],
)
def test_other_results_are_replaced_only_on_request(arguments, cause, index):
    save("a.wav")
    separate("a.wav")
    Path("out/a/notes.txt").write_text("mine")
    before, (line,) = written(), report()
    save(arguments[0], clip(index))
    message = separate(*arguments, exit_code=1).stderr
    assert cause in message
    assert "--overwrite" in message
    assert written() == before
    assert line in report()

    separate(*arguments, "--overwrite")
    assert not before.items() & written().items()
    assert_adds_up("out/a", clip(index)[0])
    assert Path("out/a/notes.txt").read_text() == "mine"
    assert [line["inputs"] for line in report()] == [[os.path.abspath(arguments[0])]]


def test_deleted_results_come_back_and_edited_ones_stay():
    save("a.wav")
    separate("a.wav")
    os.remove("out/a/source_2.wav")
    separate("a.wav")
    assert_adds_up("out/a", clip()[0])
    edited = Path("out/a/source_1.wav")
    edited.write_text("edited")
    os.utime(edited, (time.time() + 5,) * 2)
    separate("a.wav")
    assert edited.read_text() == "edited"
    separate("a.wav", "--overwrite")
    assert_adds_up("out/a", clip()[0])


def test_foreign_files_and_inputs_are_never_lost():
    save("a.wav")
    mine = save("out/a/source_1.wav", clip(1))
    Path("link.wav").symlink_to(mine)
    content = mine.read_bytes()
    assert "unknown origin" in separate("a.wav", exit_code=1).stderr
    for name in (mine, "link.wav"):
        assert "replace the input" in separate("a.wav", name, "--overwrite", exit_code=1).stderr
    assert mine.read_bytes() == content

    for foreign in ('{"mine": 1}\n', '{"version": 2}\n'):
        Path("out/report.jsonl").write_text(foreign)
        assert "report.jsonl" in separate("a.wav", "--overwrite", exit_code=1).stderr
        assert Path("out/report.jsonl").read_text() == foreign


@pytest.mark.parametrize("n_bytes", [0, 5, 60, -1, -40])
def test_a_report_cut_short_is_mended_without_redoing_anything(n_bytes):
    corpus(2)
    separate("in")
    before, path = written(), Path("out/report.jsonl")
    path.write_bytes(path.read_bytes()[:n_bytes])
    corpus(3)
    assert "2 already done, 1 separated" in separate("in").stdout
    assert before.items() <= written().items()
    assert_complete(3)


@pytest.mark.parametrize("step", ["fsync", "rename", "replace"])
@pytest.mark.parametrize("n_allowed", [1, 3, 5, 8])
def test_a_disk_that_fills_while_results_are_replaced(step, n_allowed, monkeypatch):
    corpus(9)
    separate("in", "--ref-mic", 1)
    calls, real = itertools.count(), getattr(os, step)

    def filling(*arguments):
        if next(calls) >= n_allowed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(os, step, filling)
        patch.setattr(Path, step, filling, raising=False)
        (line,) = separate("in", "--overwrite", exit_code=1).stderr.splitlines()
    assert "No space left" in line
    assert {file.stat().st_size for file in written()} == {58 + 4 * 4000}
    separate("in", "--overwrite")
    assert_complete(9)


def test_ranks_do_each_file_once_whatever_their_number():
    corpus(7)
    assert "2 separated" in separate("in", env={"RANK": "1", "WORLD_SIZE": "3"}).stdout
    before = written()
    runs = [separate("in", env={"RANK": rank, "WORLD_SIZE": "2"}) for rank in "10"]
    assert sum(run.stdout.count(" -> ") for run in runs) == 5
    assert before.items() <= written().items()
    assert_complete(7)


def test_under_torchrun_a_bad_file_fails_its_rank_once_the_others_have_finished(monkeypatch):
    save("in/a.wav", clip()[0])
    save("in/b.wav")
    env = {"RANK": "0", "WORLD_SIZE": "2", "TORCHELASTIC_RUN_ID": "none"}
    assert "1 failed" in separate("in", env=env, exit_code=1).stdout
    store = TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)  # As torchrun's.
    env |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(store.port)}
    env |= {"TORCHELASTIC_USE_AGENT_STORE": "True"}
    waits = []
    other_rank = SimpleNamespace(
        sleep=lambda _: waits.append(separate("in", env=env | {"RANK": "1"}))
    )
    monkeypatch.setattr(ranks, "time", other_rank)
    for count in (1, 2):
        separate("in", env=env, exit_code=1)
        assert (len(waits), result_folders()) == (count, ["b"])


SLOW = (*QUICK, "--blind", "--n-iter", "30", "--memory", "1")


def start(*launcher):
    command = [sys.executable, *launcher, "-m", "torchiva", "separate", "in", "-o", "out", *SLOW]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        # A shell's background job ignores Ctrl-C, and its children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def assert_resumes(n_clips):
    before = written()
    assert 0 < len(before) < 2 * n_clips
    assert f"{len(before) // 2} already done" in separate("in", *SLOW).stdout
    assert before.items() <= written().items()
    assert_complete(n_clips)


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_the_same_command_finishes_an_interrupted_run(signal_number):
    corpus(20)
    with start() as process:
        process.stdout.readline()
        process.send_signal(signal_number)
        _, errors = process.communicate(timeout=60)
    if signal_number == signal.SIGINT:
        assert (process.returncode, len(errors.splitlines())) == (130, 1)
    assert_resumes(20)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds torchrun's ranks in /proc")
def test_two_ranks_under_torchrun_of_which_one_is_killed():
    corpus(24)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = ["--master-addr", "127.0.0.1", "--master-port", str(free.getsockname()[1])]
    with start("-m", "torch.distributed.run", "--nproc-per-node", "2", *address) as torchrun:
        first = torchrun.stdout.readline()
        children = Path(f"/proc/{torchrun.pid}/task/{torchrun.pid}/children").read_text().split()
        os.kill(int(children[0]), signal.SIGKILL)
        rest = torchrun.stdout.read()
    assert (len(children), torchrun.returncode) == (2, 1)
    done = [line.split() for line in (first + rest).splitlines() if " -> " in line]
    assert all(f"{int(Path(name).stem) % 2}/2]" == rank for _, rank, name, *_ in done)
    assert_resumes(24)
