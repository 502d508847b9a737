"""``torchiva train``, on a tiny network and the demo's voices."""

import copy
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from command_line import demo_audio, in_empty_folder, save, torchiva  # noqa: F401
from torch import nn

import torchiva as library
from torchiva import priors
from torchiva.frontend.denoise.networks import DENOISER_FILE, Networks
from torchiva.recording.talkers.fusion import FUSION_FILE
from torchiva.recording.talkers.linker import LINKER_FILE
from torchiva.recording.talkers.tracker import TRACKER_FILE
from torchiva.recording.talkers.voices import VOICE_FILE
from torchiva.training import checkpoint

OUTPUT = Path("prior.safetensors")
CHECKPOINT = Path("prior.safetensors.checkpoint")
TINY = ["train", "speech", "--init", "tiny", "--talkers-per-step", "2"]

# The real command, with short rounds on two talkers and a short validation.
QUICKER = """
from torchiva.recording.training import fusing, linking, tracking
from torchiva.training import batches, examples, mixtures, prior_tasks
from torchiva.training.task import Task
changes = [
    (linking, "_BLOCKS", {96: 1.0}),
    (linking, "_RARE_BLOCKS", 96),
    (tracking, "_BLOCKS", {64: 1.0}),
    (Task, "steps_per_round", 2),
    (Task, "scenes_per_round", 1),
    (Task, "rounds_ahead", 0),
    (Task, "validation_scenes", 1),
    (fusing.FusionTask, "scenes_per_round", 1),
    (prior_tasks.PriorTask, "steps_per_round", 2),
    (prior_tasks.PriorTask, "validation_scenes", 1),
    (examples, "_SIZES", {(1, 2): 1.0}),
    (examples, "_SAMPLES", {32768: 1.0}),
    (mixtures, "_TALKERS", {2: 1.0}),
    (mixtures, "_SPARE_MICS", {0: 1.0}),
    (mixtures, "_QUIET_SHARE", 0),
    (mixtures, "N_SAMPLES", 32768),
    (batches, "_SAMPLES", {32768: 1.0}),
]
"""
CHILD = f"""{QUICKER}
for change in changes:
    setattr(*change)
from torchiva.cli import main
main()
"""
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


@pytest.fixture(autouse=True)
def speech(in_empty_folder, monkeypatch):  # noqa: F811
    for index in range(8):
        voice = demo_audio()[2 + index % 2, 12000 * index :][:32000]
        save(f"speech/{index // 3}/{index}.flac", voice)
    priors.save(priors.Neural(n_bands=8, width=4, channels=2, joint=True), "tiny")
    Path("child.py").write_text(CHILD)
    exec(QUICKER, names := {})
    for change in names["changes"]:
        monkeypatch.setattr(*change)
    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(n_threads)


def train(*arguments, exit_code=0):
    result = torchiva(*TINY, "--steps", 2, *arguments)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_it_writes_a_prior_that_separate_takes():
    said = train("--steps", 4, "--validate-every", 2)
    assert "step 2/4: loss" in said
    assert said.count("validation gain") == 2
    assert OUTPUT.read_bytes() != Path("tiny").read_bytes()
    save("meeting.wav", demo_audio()[:2])
    assert torchiva("separate", "meeting.wav", "-o", "out", "--prior", OUTPUT).exit_code == 0


def test_python_trains_what_the_command_trains_and_names_arguments():
    train("--seed", 3, "--learning-rate", 0.01)
    lines, state = [], torch.get_rng_state()
    options = {"init": Path("tiny"), "talkers_per_step": 2, "steps": 2, "seed": np.int64(3)}
    library.train("speech", "mine", learning_rate=0.01, log=lines.append, **options)
    torch.testing.assert_close(priors.load("mine").state_dict(), priors.load(OUTPUT).state_dict())
    assert "validation gain" in lines[-2]
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match=r"`learning_rate` 0.01, .* with `overwrite`"):
        library.train(["speech"], OUTPUT, **options)


@pytest.mark.parametrize(
    "option",
    [{"model": "wpe"}, {"steps": 0}, {"init": "nothing"}, {"device": "abacus"}, {"noises": "tiny"}],
)
def test_python_refuses_a_bad_option(option):
    with pytest.raises(ValueError, match=str(*option.values())):
        library.train("speech", OUTPUT, **option)


class OwnPrior(nn.Module):
    """Tied to its bins, with dropout, statistics, tied weights, a frozen one, and no matrix."""

    frame_seconds = 0.032

    def __init__(self, width=4):
        super().__init__()
        first, last = nn.Conv1d(257, width, 1, bias=False), nn.Conv1d(width, 257, 1)
        self.net = nn.Sequential(first, nn.BatchNorm1d(width), nn.Dropout(0.2), last)
        self.tied, self.floor = first, nn.Parameter(torch.tensor(0.1), requires_grad=False)

    def forward(self, estimates):
        power = estimates.abs().square() + self.floor
        return self.net(power.log().flatten(0, 1)).view_as(power).sigmoid() / power.sqrt()


def train_own(prior, output="own", steps=2, **options):
    library.train("speech", output, model=prior, steps=steps, talkers_per_step=2, **options)
    return prior.state_dict()


def test_a_users_prior_trains_in_place_and_resumes_to_the_same_weights():
    prior = OwnPrior()
    first = copy.deepcopy(prior)
    unbroken = train_own(prior, "unbroken", steps=3)
    torch.testing.assert_close(safetensors.torch.load_file("unbroken"), dict(unbroken))
    changed = {name for name, x in first.state_dict().items() if not x.equal(unbroken[name])}
    assert unbroken.keys() - changed == {"floor"}
    assert not prior.training
    train_own(first, steps=1)
    # A new process would build it with other random weights.
    torch.testing.assert_close(train_own(OwnPrior(), steps=3), unbroken, rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"a run with `init` your OwnPrior"):
        train_own(OwnPrior(width=5), steps=4)


def test_a_neural_prior_given_as_a_module_trains_as_from_its_file():
    train()
    train_own(priors.load("tiny"))
    assert Path("own").read_bytes() == OUTPUT.read_bytes()


def test_a_module_needs_parameters_and_takes_no_init():
    with pytest.raises(ValueError, match="no parameters"):
        train_own(priors.Laplace())
    with pytest.raises(ValueError, match="leave out `init`"):
        train_own(OwnPrior(), init="tiny")


def test_it_writes_a_denoiser_that_separate_takes_and_resumes_to_the_same_weights(corpus):
    DENOISER_FILE.save(Networks(channels=2, width=4), Path("tiny"))
    folders = (
        "--noises",
        corpus.noise[0].path.parent,
        "--responses",
        corpus.responses[0].path.parent,
    )
    # Both runs take their first step at the same rate, which is that of the warm-up.
    assert "over the linear output" in train("--model", "denoiser", *folders, "--steps", 1)
    assert "going on from step 1" in train("--model", "denoiser", *folders, "--steps", 3)
    train("--model", "denoiser", *folders, "--steps", 3, "-o", "unbroken")
    trained = Path("denoiser.safetensors").read_bytes()
    assert trained == Path("unbroken").read_bytes() != Path("tiny").read_bytes()
    assert "the noise 1 files" in train("--model", "denoiser", "--steps", 4, exit_code=1)
    assert "a torchiva denoiser, not a prior" in train(exit_code=1)
    save("meeting.wav", demo_audio()[:2])
    assert torchiva("separate", "meeting.wav", "-o", "out", "--denoiser", "unbroken").exit_code == 0


@pytest.mark.parametrize(
    ("model", "file", "report"),
    [
        ("embedder", VOICE_FILE, "equal error rate"),
        ("tracker", TRACKER_FILE, "validation loss"),
        ("linker", LINKER_FILE, "validation loss"),
        ("fusion", FUSION_FILE, "over fixed filters"),
    ],
)
def test_the_models_of_conversations_train_from_the_shipped_ones(model, file, report):
    assert report in train("--model", model, "--init", "speech", "--steps", 1)
    pairs = zip(
        file.load(f"{model}.safetensors").parameters(), file.load().parameters(), strict=True
    )
    changes = [float((new - old).abs().max()) for new, old in pairs]
    assert 0 < min(changes) <= max(changes) < 1e-3


def test_a_prior_trains_in_recorded_noise_and_responses_must_have_two_channels(corpus):
    train("--noises", corpus.noise[0].path.parent, "-o", "noisy")
    train()
    assert Path("noisy").read_bytes() != OUTPUT.read_bytes()
    said = train("--responses", "speech", "-o", "other", exit_code=1)
    assert "fewer than 2 channels" in said
    assert "holds 0 usable" in said


def test_the_seed_decides_the_result():
    def result(name, seed):
        assert torchiva("train", "speech", "-o", name, "--steps", 1, "--seed", seed).exit_code == 0
        return Path(name).read_bytes()

    assert result("a", 1) == result("b", 1) != result("c", 2)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_a_killed_run_goes_on_to_the_same_weights():
    command = [sys.executable, "child.py", *TINY, "--steps", "16"]
    with subprocess.Popen(command, env=ONE_THREAD) as child:
        while not CHECKPOINT.exists() and child.poll() is None:
            time.sleep(0.01)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    assert "going on from step 2\n" in train("--steps", 16)
    train("--steps", 16, "-o", "unbroken")
    assert OUTPUT.read_bytes() == Path("unbroken").read_bytes()


@pytest.mark.slow
def test_two_torchrun_processes_train_one_prior_on_different_mixtures():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} child.py".split()
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    train("--steps", 2)
    for suffix in ("", ".checkpoint"):
        Path(f"alone{suffix}").write_bytes(Path(f"{OUTPUT}{suffix}").read_bytes())
    result = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, *TINY, "--steps", "4"],
        env=ONE_THREAD | {"GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("going on from step 2") == 1
    train("--steps", 4, "-o", "alone")
    # Without the second process's gradients, or with the same mixtures, the two would be equal.
    together, alone = (next(priors.load(name).parameters()) for name in (OUTPUT, "alone"))
    assert 1e-6 < (together - alone).abs().max() < 1e-2


def test_a_finished_run_is_left_as_it_is():
    train()
    before = OUTPUT.read_bytes()
    assert "going on from step 2" in train()
    assert "--seed 0, and this one has 1" in train("--seed", 1, exit_code=1)
    assert "has had 2 steps" in train("--steps", 1, exit_code=1)
    save("speech/more.wav", demo_audio()[2])
    assert "the speech 8 files" in train(exit_code=1)
    CHECKPOINT.write_bytes(CHECKPOINT.read_bytes()[:-1])
    assert "damaged" in train(exit_code=1)
    CHECKPOINT.unlink()
    assert "no checkpoint" in train(exit_code=1)
    assert OUTPUT.read_bytes() == before
    train("--overwrite")
    assert OUTPUT.read_bytes() != before


def test_a_second_run_on_the_same_output_is_refused():
    with checkpoint.locked(OUTPUT):
        assert "Another run" in train(exit_code=1)


def test_unusable_files_are_named_and_skipped():
    Path("speech/broken.wav").write_bytes(b"not audio")
    save("speech/blip.wav", demo_audio()[2, :100])
    said = train()
    assert "broken.wav" in said
    assert "blip.wav: shorter" in said
    Path("speech/0/0.flac").unlink()
    assert "7 usable audio files" in train(exit_code=1)


def test_silent_speech_is_refused_before_any_step():
    for path in Path("speech").glob("[12]/*"):
        save(path, np.zeros(32000))
    assert "silent" in train(exit_code=1)
    assert not CHECKPOINT.exists()


@pytest.mark.parametrize(
    ("option", "value", "exit_code"),
    [
        ("--device", "abacus", 1),
        ("--init", "nothing", 2),
        ("--init", "child.py", 1),
        ("--learning-rate", "nan", 2),
    ],
)
def test_a_bad_option_is_named(option, value, exit_code):
    assert option in train(option, value, exit_code=exit_code)


def test_help_needs_no_torch():
    code = "import sys, torchiva.cli.train; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
