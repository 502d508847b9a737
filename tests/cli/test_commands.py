"""The commands and their options."""

import os
import re
import subprocess
import sys
from pathlib import Path

import fast_bss_eval
import numpy as np
import pytest
import soundfile
import torch
from command_line import (  # noqa: F401
    RATE,
    assert_adds_up,
    clip,
    demo_audio,
    in_empty_folder,
    report,
    save,
    separate,
    sources,
    torchiva,
    written,
)

import torchiva as library
from torchiva.cli import main
from torchiva.iva.backends import native


def test_help_and_refusals_import_no_torch():
    save("mono.wav", clip()[0])
    script = (
        "import sys; from torchiva.cli import main\n"
        "for name in ['', *main.commands]: main([*name.split(), '--help'], standalone_mode=False)\n"
        "try: main(['separate', 'mono.wav', '-o', 'out', '--blind'])\n"
        "except SystemExit: print('torch' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "--mono-files" in run.stdout
    assert run.stdout.endswith("False\n")


@pytest.mark.parametrize(
    ("name", "first"), [("separate", "--output"), ("live", "--sample-rate"), ("train", "--output")]
)
def test_help_shows_each_flag_once_under_a_heading(name, first):
    sections = re.findall(r"(?m)^\w[\w ]*:\n((?:  .*\n)+)", torchiva(name, "--help").stdout)
    *groups, others = (re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text) for text in sections)
    options = [option for option in main.commands[name].params if option.opts[0][0] == "-"]
    assert sorted(flag for group in groups for flag in group) == sorted(o.opts[-1] for o in options)
    assert (groups[0][0], others) == (first, ["--help"])
    assert max(map(len, groups)) <= 8
    assert all(option.help for option in options)


def test_help_cuts_no_commands_summary_short():
    assert "..." not in torchiva("--help").stdout.partition("Commands:")[2]


def test_loading_the_networks_imports_no_compiler():
    script = (
        "import gc, sys, torchiva; torchiva.Pipeline\n"
        "files = [x for x in gc.get_objects() if type(x).__name__ == 'NetworkFile']\n"
        "print(len([x.load() for x in files]), {'torch._dynamo', 'sympy'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "5 set()\n"


def test_a_finished_job_imports_no_torch():
    save("a.wav")
    assert torchiva("separate", "a.wav", "-o", "out", "--blind").exit_code == 0
    script = (
        "import sys; from torchiva.cli import main\n"
        "main(['separate', 'a.wav', '-o', 'out', '--blind'], standalone_mode=False)\n"
        "print('torch' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.endswith("already done)\nFalse\n")


@pytest.mark.parametrize(("flag", "status"), [("--version", 0), ("--unknown", 2)])
def test_the_quick_exit_keeps_the_status_the_output_and_the_exit_handlers(flag, status):
    script = (
        "import atexit; from torchiva.cli import main\n"
        "try: main()\n"
        "finally: atexit.register(print, 'handled', end='')"
    )
    command, buffered = [sys.executable, "-c", script, flag], os.environ | {"PYTHONUNBUFFERED": ""}
    run = subprocess.run(command, capture_output=True, text=True, env=buffered)
    assert run.returncode == status
    assert run.stdout.endswith("handled")


def test_blind_sources_are_the_librarys():
    x = clip(n_samples=32000)
    save("talk.wav", x, subtype="FLOAT")
    assert torchiva("separate", "talk.wav", "-o", "out", "--blind").exit_code == 0
    np.testing.assert_allclose(sources("out/talk"), library.separate(x, RATE), atol=1e-4)
    assert report() == [
        {
            "version": 1,
            "inputs": [str(Path("talk.wav").absolute())],
            "status": "ok",
            "outputs": ["talk/source_1.wav", "talk/source_2.wav"],
            "plot": None,
            "sample_rate": RATE,
            "n_samples": 32000,
            "settings": {"method": "default", "ref_mic": 0, "reverb": "keep", "noise": "keep"}
            | {"blind": True}
            | dict.fromkeys(["noise_limit", "denoiser"])
            | dict.fromkeys(["n_iter", "n_src", "channels", "n_fft", "hop_length", "prior"]),
            "warnings": [],
        }
    ]


@pytest.mark.parametrize(
    ("method", "layer", "options"),
    [
        ("fasteriva", "FasterIVA", {}),
        ("fasteriva-pairwise", "FasterIVA", {"update": "pairwise"}),
        ("fastiva", "FastIVA", {}),
        ("auxiva", "AuxIVA", {}),
        ("auxiva-ip2", "AuxIVA", {"update": "ip2"}),
        ("hybrid", "HybridIVA", {}),
    ],
)
def test_methods_give_their_layers_output_loudest_first(method, layer, options):
    save("a.wav", subtype="FLOAT")
    separate("a.wav", "--method", method, "--n-iter", 6, "--hop-length", 128, "--ref-mic", 1)
    iva = getattr(library, layer)(6, ref_mic=1, **options)
    expected = library.separate(clip(), RATE, iva, n_fft=256, hop_length=128)
    expected = expected[np.argsort(-expected.std(axis=1))]
    np.testing.assert_allclose(sources("out/a"), expected, atol=1e-4)


def test_channels_ref_mic_and_n_src():
    x = np.vstack([clip(0), clip(3)])
    save("a.wav", x)
    separate("a.wav", "--channels", "1-2,0", "--ref-mic", 2)
    assert len(sources("out/a")) == 3
    assert_adds_up("out/a", x[2])
    separate("a.wav", "--channels", "3,1", "--overwrite")
    assert len(sources("out/a")) == 2
    assert_adds_up("out/a", x[3])
    separate("a.wav", "--n-src", 1, "--overwrite")
    assert len(sources("out/a")) == 1


def test_priors_by_name_and_by_file():
    save("a.wav", clip(n_samples=16000), subtype="FLOAT")
    prior = library.priors.speech()
    library.priors.save(prior, "mine.safetensors")
    expected = library.separate(clip(n_samples=16000), RATE, prior=prior)
    for name in ("speech", "mine.safetensors"):
        run = torchiva("separate", "a.wav", "-o", "out", "--blind", "--prior", name, "--overwrite")
        assert run.exit_code == 0
        np.testing.assert_allclose(sources("out/a"), expected, atol=1e-4)

    with torch.no_grad():
        next(prior.parameters()).mul_(2)
    library.priors.save(prior, "mine.safetensors")
    run = torchiva("separate", "a.wav", "-o", "out", "--blind", "--prior", "mine.safetensors")
    assert "another --prior" in run.stderr


@pytest.mark.parametrize(
    ("options", "exit_code", "cause"),
    [
        ("--channels 0", 2, "two or more"),
        ("--channels 0,0,1", 2, "each once"),
        ("--channels left,right", 2, "write 0,2"),
        ("--channels 1,2", 1, "channels are 0 to 1"),
        ("--channels 0,1 --ref-mic 2", 2, "not among"),
        ("--ref-mic 2", 1, "channels are 0 to 1"),
        ("--n-src 3", 1, "more than the 2"),
        ("--n-src many", 2, "or auto"),
        ("--ref-mic mine", 2, "or own"),
        ("--turns a.wav --n-src 2", 2, "leave out --n-src"),
        ("--method default", 2, "--n-iter needs a --method"),
        ("--hop-length 999", 1, "hop"),
        ("--device cuda:99", 1, "--device cuda:99"),
        ("--device toaster", 1, "--device toaster"),
        ("--prior speach", 2, "neither"),
        ("--prior a.wav", 1, "a.wav"),
        ("-o a.wav", 2, "is a file"),
    ],
)
def test_bad_options_are_named(options, exit_code, cause):
    save("a.wav")
    assert cause in separate("a.wav", *options.split(), exit_code=exit_code).stderr
    assert not written()


def test_plot_is_added_to_finished_results():
    image = pytest.importorskip("matplotlib.image")
    save("$a^$ 会议.wav")
    separate(".")
    before = written()
    assert separate(".", "--plot").stderr == ""
    assert written() == before
    (line,) = report()
    assert image.imread(Path("out", line["plot"]))[..., :3].std() > 0.2


def test_demo_prints_the_true_gain():
    run = torchiva("demo")
    mixture = soundfile.read("torchiva-demo/mixture.wav")[0].T
    voices = torch.tensor(demo_audio()[2:]).double()
    after = fast_bss_eval.si_sdr(voices, torch.tensor(sources("torchiva-demo")).double()).mean()
    before = fast_bss_eval.si_sdr(voices, torch.tensor(mixture[[0, 0]])).mean()
    printed = float(re.search(r"Gain +(\S+) dB", run.stdout)[1])
    assert printed == pytest.approx(float(after - before), abs=0.06)
    assert printed > 8
    assert torchiva("demo").exit_code == 0


def test_demo_keeps_a_users_files():
    mine = save("mine/mixture.wav").read_bytes()
    run = torchiva("demo", "-o", "mine")
    assert (run.exit_code, Path("mine/mixture.wav").read_bytes()) == (1, mine)
    assert "--overwrite" in run.stderr


def test_demo_keeps_a_users_meeting_beside_an_earlier_demo():
    torchiva("demo")
    mine = save("torchiva-demo/meeting.wav").read_bytes()
    assert torchiva("demo").exit_code == 1
    assert Path("torchiva-demo/meeting.wav").read_bytes() == mine


def test_info_shows_the_kernel():
    assert native.status() in torchiva("info").stdout
